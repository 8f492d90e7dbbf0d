"""Draws of what the pooled model's density sums out, and of what it holds still."""

from __future__ import annotations

import math

import numpy as np

from simbench import Floats, inference

from .chances import (
    LOG_MEAN,
    ODDS,
    P1,
    P2,
    PSI,
    RATE,
    WHOLE_RATE,
    C,
    State,
)
from .density import overlap, set_rates
from .model import (
    CAUGHT,
    DOUBLE,
    LOG_SIZE,
    Model,
)


@inference.inner
def refresh(model: Model, state: State, units: Floats, rng: np.random.Generator) -> None:
    """Draw what was summed out, then the failures and k.

    The rows of `units` get psi; the part of the count that is not caught animals; the share of
    those that are not double counts; and the mean number that were neither caught nor seen.
    """
    set_rates(model, state)
    v, k, at, spread = state.values, state.size[0], state.chances, 0.0
    for i in range(len(model.counts)):
        psi, twice, q = at[PSI, i], at[P1, i] * at[C, i], (1 - at[P1, i]) * (1 - at[P2, i])
        caught, count = int(model.tallies[CAUGHT, i]), model.counts[i]
        rate, odds = at[WHOLE_RATE, i], at[ODDS, i]
        stop = rng.random() * overlap(caught, count, odds, k + caught, np.inf)[1]
        unknown = count - overlap(caught, count, odds, k + caught, stop)[0]
        mean = max(rng.standard_gamma(k + caught + unknown) / rate, 1e-300)
        units[0, i], units[1, i] = psi, unknown
        units[2, i], units[3, i] = q / (q + v[DOUBLE]), min(mean * q * (1 - psi), 1e15)
        if model.is_conditional and i < model.calibrated:
            state.failures[i] = np.floor(rng.standard_exponential() / max(mean * twice, 1e-12))
        spread += math.log(mean) - at[LOG_MEAN, i] - mean * at[RATE, i] / k
    log_k, n = math.log(k), len(model.counts)
    for _ in range(5):
        new = log_k + 3 / math.sqrt(n + 3) * rng.standard_normal()
        fall = _log_size_density(log_k, n, spread) - _log_size_density(new, n, spread)
        if rng.standard_exponential() > fall:
            log_k = new
    state.size[0] = math.exp(log_k)


@inference.inner
def _log_size_density(log_k: float, units: int, spread: float) -> float:
    k, prior = math.exp(log_k), (log_k - LOG_SIZE[0]) / LOG_SIZE[1]
    return units * (k * log_k - math.lgamma(k)) + k * spread - prior**2 / 2
