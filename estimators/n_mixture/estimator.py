"""The `n_mixture` estimator."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from dataclasses import replace
from typing import Literal, Self

import numpy as np
from pydantic import Field, model_validator

from simbench import (
    Curve,
    Estimate,
    Fit,
    Ints,
    NotApplicable,
    RepeatedCount,
    Survey,
    Truth,
    inference,
)

from . import selection
from .base import CountModel
from .latent import Rates, draw_abundance, predictive_p, simulate_counts
from .problem import Problem

_FIELD_BOOTSTRAP, _STUDY_CHECKS = 100, 200
_MOST_AT_BOUND, _WIDEST_RATIO = 1e-4, 8
_TRIAL_SAMPLES, _LARGEST_TRIAL_COUNT = 30, 40


class NMixture(CountModel):
    """Repeated counts of a closed population (Royle 2004; Som et al. 2018).

    N is summed out exactly, so there is no upper bound to choose.
    """

    detection: inference.Formula = "1"
    """The formula for logit p. The columns date1, date2, ... are `date` here."""
    max_n: int | None = Field(None, ge=0, le=100_000)
    """Sum N only up to this, as K does in unmarked. If it matters, the fit is unconverged."""
    candidates: dict[Literal["detection", "presence", "abundance"], list[inference.Formula]] = (
        Field({})
    )
    """Rivals to each formula, chosen among by QAIC: detection, then presence, then abundance."""
    bootstrap: int | None = Field(None, ge=0, le=10_000)
    """Refits for c-hat: 100 in a `simbench fit` by mle or with candidates, and otherwise 0."""
    c_hat_from: selection.Statistic = "deviance"
    """The statistic of c-hat: the paper's deviance, or Pearson's chi_square."""

    @property
    def formulas(self) -> dict[str, str]:
        return super().formulas | {"detection": self.detection}

    @property
    def _all_formulas(self) -> dict[str, list[str]]:
        rivals: dict[str, list[str]] = {str(n): own for n, own in self.candidates.items()}
        return {name: [text, *rivals.get(name, [])] for name, text in self.formulas.items()}

    @model_validator(mode="after")
    def _candidates_can_be_fitted(self) -> Self:
        if "presence" in self.candidates and not self.presence:
            raise ValueError("candidates for presence need its full formula too. Set presence")
        every = (text for own in self._all_formulas.values() for text in own)
        if (self.candidates or self.bootstrap) and any("|" in text for text in every):
            raise ValueError(
                "candidates and bootstrap use maximum likelihood, which has no random effects. "
                "Use factor(column) while choosing"
            )
        return self

    def needs(self) -> dict[str, str]:
        rivals = (text for own in self.candidates.values() for text in own)
        columns = (column for text in rivals for column in inference.formula_columns(text))
        return dict.fromkeys(columns, "candidates") | super().needs()

    def fit(self, survey: Survey, rng: np.random.Generator) -> Fit:
        return self._fit(self._read(survey), rng, field=False)

    def fit_field(self, survey: Survey, rng: np.random.Generator) -> Fit:
        return self._fit(self._read(survey), rng, field=True)

    def _read(self, survey: Survey) -> RepeatedCount:
        data = self.read(survey, self._all_formulas)
        largest = np.nanmax(data.count, axis=1)
        if self.max_n is not None and largest.max() > self.max_n:
            raise data.samples.error(
                int(largest.argmax()),
                f"a count of {largest.max():.0f} is above max_n = {self.max_n}, and N cannot be "
                "below a count. Raise max_n, or leave it out for an exact sum.",
            )
        return data

    def _fit(self, data: RepeatedCount, rng: np.random.Generator, *, field: bool) -> Fit:
        formulas, c_hat, extras, notes = self._choose(data, rng, field=field)
        problem = self.problem(data, formulas, self.max_n, field=field)
        fitted, rates = self.fitted(problem, rng, field=field)
        size, count = draw_abundance(rates, problem, rng), problem.data.count
        fit = self.to_fit(problem, fitted, rates, size, rng, field=field)
        extras["p_det"] = Estimate.from_draws(rates.p.sum(axis=(1, 2)) / (count >= 0).sum())
        if isinstance(fitted, inference.PosteriorFit):
            some = slice(None, None, 1 if field else len(size) // _STUDY_CHECKS)
            extras["bayes_p"] = Estimate(predictive_p(count, size[some], rates.p[some], rng))
        elif c_hat is not None:
            assert isinstance(fitted, inference.LikelihoodFit)
            extras["qaic"] = Estimate(selection.qaic(fitted, c_hat))
        pressed = self.max_n is not None and self._presses(problem, rates, rng)
        bound = (
            f"N presses on max_n = {self.max_n}, so the estimates depend on that bound and would "
            "grow with it. Raise it, or leave it out for an exact sum."
        )
        return replace(
            fit,
            estimates={**fit.estimates, **extras},
            converged=fit.converged and not pressed,
            notes=[*fit.notes, *notes],
            warnings=[*fit.warnings, *_unidentified(problem, size), *[bound] * pressed],
            curves=[*fit.curves, _frequencies(problem, rates, rng)] if field else (),
            observations="all counts",
        )

    def _choose(
        self, data: RepeatedCount, rng: np.random.Generator, *, field: bool
    ) -> tuple[dict[str, str], float | None, dict[str, Estimate], list[str]]:
        """The formulas to fit, c-hat if it is wanted, and what to report of both."""
        by_likelihood = bool(self.candidates) or self.engine == "mle"
        times = (
            _FIELD_BOOTSTRAP * (field and by_likelihood)
            if self.bootstrap is None
            else self.bootstrap
        )
        formulas, c_hat, estimates, notes = self.formulas, None, {}, []
        if not np.nansum(data.count):
            return formulas, None, {}, []
        if times:
            full = self.problem(data, formulas, self.max_n, field=field)
            c_hat = selection.bootstrap_c_hat(full, self.c_hat_from, times, rng)
            estimates["c_hat"] = Estimate(c_hat)
            notes.append(f"c_hat is from {times} refits. Standard errors are not scaled by it.")
        if self.candidates:
            formulas, estimates["delta_qaic"] = selection.select(
                formulas,
                self._all_formulas,
                lambda own: selection.qaic(
                    selection.maximise(self.problem(data, own, self.max_n, field=field), rng),
                    c_hat or 1,
                ),
            )
            notes.append(f"QAIC chose {'; '.join(f'{n} = {t}' for n, t in formulas.items())}.")
        return formulas, c_hat, estimates, notes

    def _presses(self, problem: Problem, rates: Rates, rng: np.random.Generator) -> bool:
        free = draw_abundance(rates, replace(problem, bound=None), rng)
        return bool((free > (self.max_n or 0)).mean() > _MOST_AT_BOUND)

    def calibration_trial(
        self, survey: Survey, rng: np.random.Generator
    ) -> tuple[dict[str, Truth | float], Fit]:
        """Draws with huge counts are passed over, which is fair since it looks only at the data."""
        from .model import n_mixture  # JAX takes seconds to import

        if self.engine == "mle" or self.priors == "paper" or self.candidates or self.max_n:
            raise NotApplicable(
                "only one Bayesian model with weak priors and no bound is calibrated"
            )
        data = self._read(survey.take(np.arange(min(len(survey), _TRIAL_SAMPLES))))
        problem = self.problem(data, self.formulas, None, field=False).with_counts(0 * data.count)
        while True:
            drawn = inference.draw_sites(n_mixture, problem.arguments(), rng)
            rates = Rates.of({name: own[None] for name, own in drawn.items()}, problem)
            count = simulate_counts(rates, problem, rng)[0]
            if np.nanmax(count) <= _LARGEST_TRIAL_COUNT:
                break
        truth: dict[str, Truth | float] = {
            name: Truth(own.back @ drawn[name], own.design.names)
            for name, own in problem.formulas.items()
        }
        truth |= {name: float(drawn[name]) for name in ("log_size",) if name in drawn}
        return truth, self._fit(replace(problem.data, count=count), rng, field=False)


def _unidentified(problem: Problem, size: Ints) -> Iterator[str]:
    count = problem.data.count
    low, high = np.quantile(size.sum(axis=1), [0.025, 0.975])
    if count.shape[1] == 1:
        yield (
            "No sample was counted twice, so only the form of the model and the priors tell "
            "abundance from detection. Do not rely on N. Repeat some counts."
        )
    elif count[:, 0].any() and high > _WIDEST_RATIO * low:
        yield (
            "These counts can hardly tell many animals seen rarely from few seen often, so the "
            "upper limit of N is not a finding. More visits, or better detection, would help."
        )


def _frequencies(problem: Problem, rates: Rates, rng: np.random.Generator) -> Curve:
    """How many counts are of each size, in the data and in new data from the fitted model."""
    count = problem.data.count
    edges = np.unique(np.geomspace(1, np.nanmax(count) + 2, 10).astype(int) - 1)[:-1]
    names = [f"{a}" if b == a + 1 else f"{a}-{b - 1}" for a, b in itertools.pairwise(edges)]

    def tally(own: np.ndarray) -> Ints:
        return np.bincount(edges.searchsorted(own[own >= 0], "right") - 1, minlength=len(edges))

    new = Estimate.from_draws([tally(own) for own in simulate_counts(rates, problem, rng)])
    return Curve("Sizes of counts", "Count", "Visits", [*names, f"{edges[-1]}+"], new, tally(count))
