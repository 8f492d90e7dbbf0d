"""The importance weights of a population that is being tempered."""

import math

import numpy as np

from simbench.arrays import Floats
from simbench.inference.compiled import entry, inner
from simbench.inference.vector_math import exp

_LEVELLED = 10
_KEPT_SHARE = 0.4  # of the effective size, at each rise in the power


def levelled(log_weights: Floats) -> Floats:
    """Weights with the largest few made equal, so that no one point can collapse a proposal.

    They sum to their effective size.
    """
    weights = np.empty(len(log_weights))
    _level(log_weights, np.empty(_LEVELLED), weights)
    return weights


def kish(weights: Floats) -> float:
    """The effective size."""
    return float(weights.sum() ** 2 / (weights @ weights))


@entry
def _level(log_weights: Floats, top: Floats, out: Floats) -> None:
    found = 0
    for value in log_weights:
        if value > (top[-1] if found == len(top) else -math.inf):
            place = min(found, len(top) - 1)
            while place and top[place - 1] < value:
                top[place], place = top[place - 1], place - 1
            top[place], found = value, min(found + 1, len(top))
    ceiling, total, squares = top[found - 1] if found else 0.0, 0.0, 0.0
    for n in range(len(out)):
        gap = min(log_weights[n] - ceiling, 0.0)
        out[n] = exp(gap) if gap > -300 else 0.0
        total, squares = total + out[n], squares + out[n] ** 2
    for n in range(len(out)):
        out[n] *= total / squares


@entry
def next_power(weights: Floats, likelihood: Floats, power: float) -> float:
    """The highest power of the likelihood, up to 1, that keeps enough of the effective size.

    `weights` are the levelled ones at the present `power`, and `likelihood` is in logs.
    """
    heaviest, total, best = 0.0, 0.0, -math.inf
    for weight in weights:
        heaviest, total = max(heaviest, weight), total + weight
    for n in range(len(weights)):
        if weights[n] > 1e-3 * heaviest:
            best = max(best, likelihood[n])
    low, high = (1 - power) * 1e-12, 1 - power
    if _size_after(weights, likelihood, best, high) >= _KEPT_SHARE * total:
        return 1.0
    for _ in range(8):
        middle = math.sqrt(low * high)
        keeps = _size_after(weights, likelihood, best, middle) >= _KEPT_SHARE * total
        low, high = (middle, high) if keeps else (low, middle)
    return power + low


@inner
def _size_after(weights: Floats, likelihood: Floats, best: float, rise: float) -> float:
    total = squares = 0.0
    for n in range(len(weights)):
        weight = weights[n] * exp(min(max(rise * (likelihood[n] - best), -100.0), 0.0))
        total, squares = total + weight, squares + weight**2
    return total**2 / squares
