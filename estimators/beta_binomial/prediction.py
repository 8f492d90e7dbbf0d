"""From a count and its efficiency to abundance."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import polars as pl
from scipy import special

from simbench import Estimate, Floats, Ints

_DRAWS = 1000
_MOST_ANIMALS = 1e12


def abundance(
    count: Ints,
    logit: Floats,
    error: Floats,
    dispersion: float,
    rows: Ints,
    rng: np.random.Generator,
) -> Estimate:
    """count / pi. The intervals hold the N that could have given the count (mid-p, by simulation).

    They allow for the error in logit pi, the spread between units, and binomial noise.
    """
    shape = _DRAWS, len(count)
    chance = special.expit(logit + error * rng.standard_normal(shape)).clip(1e-12, 1 - 1e-12)
    if dispersion > 0:
        chance = rng.beta(chance / dispersion, (1 - chance) / dispersion).clip(min=1e-12)
    misses = rng.standard_gamma(count + (np.arange(_DRAWS) % 2)[:, None]) * (1 / chance - 1)
    drawn = Estimate.from_draws(count + rng.poisson(misses.clip(max=_MOST_ANIMALS)), rows)
    point = count / special.expit(logit.clip(min=-25))
    intervals = {
        level: (np.minimum(low, point), np.maximum(high, point))
        for level, (low, high) in drawn.intervals.items()
    }
    return replace(drawn, estimate=point, intervals=intervals, mean=None, sd=None, draws=None)


def log_predictive(logit: Floats, dispersion: float, rows: Ints, held_out: pl.DataFrame) -> Floats:
    """The beta-binomial log density of each held-out count, given its true N."""
    from scipy import stats  # slow to import

    chance = special.expit(logit[rows.searchsorted(held_out["row"].to_numpy())].clip(-25, 25))
    a, b = np.stack([chance, 1 - chance]) / max(dispersion, 1e-7)
    return np.asarray(
        stats.betabinom.logpmf(held_out["count"].to_numpy(), held_out["N"].to_numpy(), a, b)
    )
