"""Solving sum x (count - baseline pi) = 0, with errors that are clustered by site.

The baseline is an unbiased guess at N, and it enters the sum linearly. So its noise cancels, which
it does not in a likelihood that takes it as exact.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from simbench import Floats, Ints

_MOST_STEPS, _LONGEST_STEP = 100, 2.0
_FAR = 15.0  # a logit


@dataclass(frozen=True)
class Solution:
    """`exists` is false if the data put some efficiency at 0 or 1, or cannot determine a term."""

    beta: Floats
    covariance: Floats
    exists: bool


def solve(count: Ints, baseline: Floats, matrix: Floats, offset: Floats, site: Ints) -> Solution:
    """The covariance is the jackknife's over sites, in one step (Mancl and DeRouen 2001)."""
    beta = np.zeros(matrix.shape[1])
    for _ in range(_MOST_STEPS):
        logit = matrix @ beta + offset
        efficiency = special.expit(logit.clip(-25, 25))
        weighted = matrix * (baseline * efficiency * (1 - efficiency))[:, None]
        scores, slope = matrix * (count - baseline * efficiency)[:, None], matrix.T @ weighted
        step = np.linalg.lstsq(slope, scores.sum(axis=0))[0]
        if abs(step).max() < 1e-9:
            break
        beta += step * min(1, _LONGEST_STEP / abs(matrix @ step).max())

    sites = site.max() + 1
    site_scores, site_slopes = np.zeros((sites, len(beta))), np.zeros((sites, *slope.shape))
    np.add.at(site_scores, site, scores)
    np.add.at(site_slopes, site, matrix[:, :, None] * weighted[:, None, :])
    others = slope - site_slopes
    changes = np.einsum("sij,sj->si", np.linalg.pinv(others, hermitian=True), site_scores)
    exists = abs(step).max() < 1e-6 and np.median(abs(logit)) < _FAR
    exists = exists and (np.linalg.matrix_rank(others, 1e-9 * slope.max()) == len(beta)).all()
    return Solution(beta, changes.T @ changes * (sites - 1) / sites, bool(exists))


def dispersion(
    count: Ints, baseline: Floats, capture: Floats, efficiency: Floats, weights: Floats
) -> Floats:
    """d, for each row of `weights`, by the method of moments.

    count - baseline pi varies by binomial chance in both gears, and by d in the count alone.
    """
    pairs = baseline * (baseline - 1 / capture)  # unbiased for N (N - 1)
    binomial = efficiency * (1 - efficiency)
    by_chance = baseline * (binomial + efficiency**2 * (1 - capture) / capture)
    excess = (count - baseline * efficiency) ** 2 - by_chance
    correlation = (weights @ excess / (weights @ (pairs * binomial)).clip(1e-9)).clip(0, 0.5)
    return np.asarray(correlation / (1 - correlation))
