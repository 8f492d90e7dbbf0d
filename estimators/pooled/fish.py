"""Capture when fish differ: each has its own normal effect on the logit of both passes.

The three capture histories are still multinomial, with chances that are averages over the fish.
So a unit behaves as if its fish were alike, with other values of p1, p2 and c.
"""

from __future__ import annotations

import math

import numpy as np

from simbench import inference

_NODES, _WEIGHTS = np.polynomial.hermite_e.hermegauss(11)
_WEIGHTS /= _WEIGHTS.sum()
_LEAST = 1e-12
exp = inference.vector_math.exp


@inference.inner
def _one_fish(first: float, second: float, boost: float) -> tuple[float, float, float, float]:
    """From the logits of the passes to p1, p2, c and the hazard of recapture."""
    p1 = 1 / (1 + exp(-min(max(first, -25.0), 25.0)))
    odds = exp(min(max(second, -25.0), 25.0))
    hazard = boost * math.log1p(odds)
    return p1, odds / (1 + odds), 1 - exp(-min(hazard, 25.0)), hazard


@inference.inner
def average_chances(
    first: float, second: float, boost: float, sd: float
) -> tuple[float, float, float]:
    """The chance of capture on pass 1; on pass 2 for the fish that were not; and for the rest."""
    marked, twice, late = 0.0, 0.0, 0.0
    for node in range(len(_NODES)):
        effect, weight = sd * _NODES[node], _WEIGHTS[node]
        p1, p2, c, _ = _one_fish(first + effect, second + effect, boost)
        marked += weight * p1
        twice += weight * p1 * c
        late += weight * (1 - p1) * p2
    return marked, late / (1 - marked), min(max(twice / marked, _LEAST), 1 - _LEAST)


@inference.inner
def carry_back(
    first: float,
    second: float,
    boost: float,
    sd: float,
    averages: tuple[float, float, float],
    slopes: tuple[float, float, float],
) -> tuple[float, float, float, float]:
    """The chain rule, from `slopes` by the logits of the average p1 and p2 and by their hazard.

    Return the slopes by the two passes' logits, by the log of `boost`, and by `sd`.
    """
    marked, mean_p2, mean_c = averages
    by_late = slopes[1] / (mean_p2 * (1 - mean_p2) * (1 - marked))
    by_twice = slopes[2] / ((1 - mean_c) * marked)
    by_marked = slopes[0] / (marked * (1 - marked)) + by_late * mean_p2 - by_twice * mean_c
    by_first, by_second, by_behaviour, by_sd = 0.0, 0.0, 0.0, 0.0
    for node in range(len(_NODES)):
        effect, weight = sd * _NODES[node], _WEIGHTS[node]
        p1, p2, c, hazard = _one_fish(first + effect, second + effect, boost)
        of_first = weight * p1 * (1 - p1) * (by_marked + by_twice * c - by_late * p2)
        of_hazard = weight * by_twice * p1 * (1 - c)
        of_second = weight * by_late * (1 - p1) * p2 * (1 - p2) + of_hazard * boost * p2
        by_first += of_first
        by_second += of_second
        by_behaviour += of_hazard * hazard
        by_sd += (of_first + of_second) * _NODES[node]
    return by_first, by_second, by_behaviour, by_sd
