"""Estimates for each site of a field survey, those that have no counts included."""

from __future__ import annotations

import math
from dataclasses import replace

import numpy as np

from simbench import inference
from simbench.arrays import Floats
from simbench.errors import InputError
from simbench.estimates import Estimate
from simbench.forecast import Forecast
from simbench.inference.formula.new_rows import fixed_columns
from simbench.kit.totals import centred_on
from simbench.surveys.survey import Survey

_MOST_VALUES, _FEWEST_DRAWS = 20_000_000, 1000


def predictable(rows: Survey | None, forecast: Forecast) -> Survey | None:
    """Those of the rows that have usable values of all of the forecast's covariates."""
    if rows is None:
        return None
    for fitted in forecast.formulas.values():
        for column in inference.formula_columns(fitted.formula):
            if column in rows.table.columns:
                rows = rows.take(rows.table[column].is_not_null().to_numpy())
            elif column in fixed_columns(fitted.formula):
                return None
    try:
        for fitted in forecast.formulas.values() if len(rows) else ():
            inference.NewRows(fitted, rows, np.random.default_rng(0))
    except InputError:
        return None
    return rows if len(rows) else None


def rates_at(forecast: Forecast, rows: Survey, rng: np.random.Generator) -> dict[str, Floats]:
    """Each formula's rate, shaped (draws, rows)."""
    return {n: inference.NewRows(f, rows, rng).rates().T for n, f in forecast.formulas.items()}


def thinned(forecast: Forecast, rows: int) -> Forecast:
    most = max(_MOST_VALUES // rows, _FEWEST_DRAWS)
    return forecast.take(inference.evenly(len(forecast), min(len(forecast), most)))


def expected_at(forecast: Forecast, rows: Survey, rng: np.random.Generator) -> Estimate:
    """The expected value at each of some sites, from a fitted model's formulas."""
    rates = rates_at(thinned(forecast, len(rows)), rows, rng)
    draws = np.asarray(math.prod(rates[name] for name in forecast.expected))
    estimate = replace(Estimate.from_draws(draws, rows.rows), draws=None)
    return centred_on(estimate, draws[0]) if forecast.first_is_best else estimate


def animals_at(forecast: Forecast, rows: Survey, rng: np.random.Generator) -> Estimate:
    """Poisson or negative binomial numbers, where the other rates are chances of presence."""
    forecast = thinned(forecast, len(rows))
    rates = rates_at(forecast, rows, rng)
    mean = rates[forecast.expected[0]]
    for name in forecast.expected[1:]:
        mean = mean * (rng.random(mean.shape) < rates[name])
    if (size := forecast.parameters.get("size")) is not None:
        mean = mean * rng.standard_gamma(size[:, None], mean.shape) / size[:, None]
    return Estimate.from_draws(rng.poisson(mean.clip(max=1e12)), rows.rows)
