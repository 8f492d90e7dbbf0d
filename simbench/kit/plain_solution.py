"""Fitting a method that gives a plain NumPyro model, and finding its quantities."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from simbench import inference
from simbench.arrays import Floats, Ints
from simbench.estimates import Estimate
from simbench.forecast import Forecast
from simbench.inference.engines.binding import bound
from simbench.inference.engines.runtime import jax_settings
from simbench.kit.plain_model import OnDraws, PlainModel, Visits
from simbench.kit.sites import predictable, rates_at
from simbench.kit.solution import Solution
from simbench.kit.submodels import Regression
from simbench.kit.totals import centred_on
from simbench.surveys.repeated_count import RepeatedCount

_FIELD_DRAWS, _STUDY_DRAWS, _MOST_VALUES = 4000, 1000, 20_000_000


def arguments_of(data: RepeatedCount, regressions: Mapping[str, Regression]) -> dict[str, Any]:
    predictors = {
        name: each.predictor(
            data.visit.ravel() if _is_per_visit(each) else np.arange(len(data.count))
        )
        for name, each in regressions.items()
    }
    return {"data": Visits.of(data.count), "predictors": predictors}


def solve_plainly(
    model: PlainModel,
    data: RepeatedCount,
    regressions: Mapping[str, Regression],
    fitted: inference.ModelFit,
    latent: str,
    rng: np.random.Generator,
    *,
    field: bool,
) -> Solution:
    """The model's own sites are its quantities, and its `LatentState` is the quantity `latent`."""
    of_formulas = [site for each in regressions.values() for site in each.sites]
    prefixes = tuple(f"{name}_{end}" for name in regressions for end in ("shifted", "z"))
    others = [n for n in fitted.sites if n not in of_formulas and not n.startswith(prefixes)]
    most = max(min(_FIELD_DRAWS if field else 0, _MOST_VALUES // data.count.size), _STUDY_DRAWS)
    draws = fitted.sample([*of_formulas, *others], most, rng)
    with jax_settings(), bound(model.with_formulas, arguments_of(data, regressions)) as target:
        parameters = {name: draws[name] for name in others if name in target.program.shapes}

    rates = {name: each.rates(draws) for name, each in regressions.items()}
    rates |= {n: rates[n][:, data.visit] for n, each in regressions.items() if _is_per_visit(each)}
    found = model.on_draws(Visits.of(data.count), rates, parameters, rng)
    rows, is_best = data.samples.rows, isinstance(fitted, inference.LikelihoodFit)
    estimates = {
        name: fitted.estimate(name, rows if shape == rows.shape else None)
        for name in others
        if len(shape := fitted.sites[name]) < 2
    }
    for name, values in found.worked_out.items() if is_best else ():
        if name in estimates:  # drawn through the model, its interval keeps within its bounds
            estimates[name] = centred_on(
                Estimate.from_draws(values, estimates[name].units), values[0]
            )
    unsurveyed = None
    if found.state is not None and found.mean_state is not None:
        total = Estimate.from_draws(found.state.sum(axis=1))
        estimates[f"{latent}_total"] = (
            centred_on(total, found.mean_state[0].sum()) if is_best else total
        )
        estimates[latent] = _by_site(found, rows, is_best)
        per_site = {
            n: each.drawn(draws) for n, each in regressions.items() if not _is_per_visit(each)
        }
        if field and (new := predictable(data.unsurveyed, Forecast(per_site))) is not None:
            shape = len(found.state), len(new), 1
            rates = {name: np.broadcast_to(rate.mean(), shape) for name, rate in rates.items()}
            rates |= rates_at(Forecast(per_site), new, rng)
            nothing = Visits.of(np.full(shape[1:], np.nan))
            unsurveyed = _by_site(
                model.on_draws(nothing, rates, parameters, rng), new.rows, is_best
            )
    observed = _observed(found, data)
    fit = replace(fitted.to_fit(estimates), observations=data.identity(observed))
    if found.new is None or observed is None:
        note = "The fit is not checked, since the model has no one site of data to draw from."
        return Solution(fitted, replace(fit, notes=[*fit.notes, note]))
    new_counts = found.new.reshape(-1, *observed.shape)

    def check(size: int) -> Mapping[str, float]:
        occasion = data.occasion if observed.shape == data.count.shape else None
        return inference.check_counts(observed, inference.thin(new_counts, size), occasion)

    return Solution(fitted, fit, check, unsurveyed)


def _is_per_visit(regression: Regression) -> bool:
    return regression.submodel.per == "visit"


def _observed(found: OnDraws, data: RepeatedCount) -> Floats | None:
    """With a row for each site, and NaN where no visit was made."""
    if found.observed is None or found.observed.shape not in (
        data.count.shape,
        data.count.shape[:1],
    ):
        return None
    if found.observed.ndim == 1:
        return found.observed[:, None]
    return np.where(np.isnan(data.count), np.nan, found.observed)


def _by_site(found: OnDraws, rows: Ints, is_best: bool) -> Estimate:
    """A state of 0 or 1 is given as its chance, and any other by its draws."""
    assert found.state is not None
    assert found.mean_state is not None
    if found.state.max() > 1:
        estimate = Estimate.from_draws(found.state, rows)
        return centred_on(estimate, found.mean_state[0]) if is_best else estimate
    chance = Estimate.from_draws(found.mean_state, rows)
    point = found.mean_state[0] if is_best else found.mean_state.mean(axis=0)
    return replace(centred_on(chance, point), draws=found.state)
