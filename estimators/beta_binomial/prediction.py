"""From a count and its efficiency to abundance."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
import polars as pl
from scipy import special

from simbench import Estimate, Floats, Ints

from ..double_sampling.base import skewed_draws

_DRAWS = 1000


def abundance(
    count: Ints,
    logit: Floats,
    error: Floats,
    dispersion: float,
    rows: Ints,
    rng: np.random.Generator,
) -> Estimate:
    """count / pi. The intervals are those of N given the count and a fitted distribution.

    They allow for the error in logit pi, the spread between units, and binomial noise.
    """
    shape = _DRAWS, len(count)
    logits = logit + error * rng.standard_normal(shape)
    drawn = Estimate.from_draws(abundance_draws(count, logits, dispersion, rng), rows)
    point = count / special.expit(logit.clip(min=-25))
    intervals = {
        level: (np.minimum(low, point), np.maximum(high, point))
        for level, (low, high) in drawn.intervals.items()
    }
    return replace(drawn, estimate=point, intervals=intervals, mean=None, sd=None, draws=None)


def abundance_draws(
    count: Ints | Floats, logits: Floats, dispersion: float, rng: np.random.Generator
) -> Floats:
    """Shaped (draws, rows), like the logits."""
    from ..double_sampling import counted_units  # Numba takes a second to import

    return counted_units.abundance_draws(count, special.expit(logits.T), dispersion, rng).T


def shares_of_total(
    count: Ints | Floats, logits: Floats, dispersion: float, rng: np.random.Generator
) -> Floats:
    """count / pi with an error of its own variance, shaped (rows, draws), like the logits."""
    odds, shared = np.exp(-logits.clip(-25, 25)), dispersion / (1 + dispersion)
    size = count[:, None] * (1 + odds)
    variance = size * odds * (1 - shared + size * shared) / (1 + shared * odds)
    return np.asarray(count[:, None] + skewed_draws(count[:, None] * odds, variance, rng))


def log_predictive(logit: Floats, dispersion: float, rows: Ints, held_out: pl.DataFrame) -> Floats:
    """The beta-binomial log density of each held-out count, given its true N."""
    from scipy import stats  # slow to import

    chance = special.expit(logit[rows.searchsorted(held_out["row"].to_numpy())].clip(-25, 25))
    a, b = np.stack([chance, 1 - chance]) / max(dispersion, 1e-7)
    return np.asarray(
        stats.betabinom.logpmf(held_out["count"].to_numpy(), held_out["N"].to_numpy(), a, b)
    )
