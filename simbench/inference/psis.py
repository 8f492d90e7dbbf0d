"""Pareto-smoothed importance sampling, and leave-one-out cross-validation by it.

The methods are those of Vehtari, Gelman and Gabry (2017) and Vehtari et al. (2024), with the tail
fit of Zhang and Stephens (2009). Every fit of a study is scored, so all observations are smoothed
at once.
"""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from simbench.arrays import Floats

_ELEMENTS_AT_ONCE = 100_000


@dataclass(frozen=True)
class Loo:
    """For each observation: its leave-one-out log density, and the Pareto k of that estimate."""

    elpd: Floats
    pareto_k: Floats


def psis_loo(log_likelihood: ArrayLike) -> Loo:
    """PSIS-LOO from log likelihoods shaped (draws, observations), taken as independent draws."""
    rows = np.asarray(log_likelihood, dtype=float).T
    if rows.ndim != 2 or rows.shape[1] < 25 or not np.isfinite(rows).all():
        raise ValueError(
            "log_likelihood must be finite and shaped (draws, observations), with 25 draws or more"
        )
    # Surveys with the same counts have the same row, and are worked out once.
    signature = rows[:, 0] + 1j * rows.sum(axis=1)
    _, first, same = np.unique(signature, return_index=True, return_inverse=True)
    blocks = np.array_split(first, 1 + len(first) * rows.shape[1] // _ELEMENTS_AT_ONCE)
    elpd, k = np.concatenate([_loo(rows[block]) for block in blocks if len(block)], axis=1)
    return Loo(elpd[same], k[same])


def pareto_k(log_weights: Floats) -> float:
    """The shape of the tail of importance weights. Above 0.7, averages by them are unreliable."""
    weights = np.exp(np.sort(log_weights)[-_tail_length(len(log_weights)) - 1 :] - max(log_weights))
    return float(_fit_tail(weights[None, 1:] - weights[0])[0][0])


def _tail_length(draws: int) -> int:
    return math.ceil(min(draws / 5, 3 * math.sqrt(draws)))


def _loo(rows: Floats) -> Floats:
    draws = rows.shape[1]
    length = _tail_length(draws)
    rows = np.partition(rows, length, axis=1)
    lowest = np.sort(rows[:, : length + 1], axis=1)[:, ::-1]
    least = lowest[:, -1:]
    log_ratio = least - lowest[:, 1:]
    cutoff = np.exp(least - lowest[:, :1])
    k, sigma = _fit_tail(np.exp(log_ratio) - cutoff)
    log_survival = np.log1p(-(np.arange(length) + 0.5) / length)
    with np.errstate(all="ignore"):
        smooth = cutoff + (sigma / k)[:, None] * np.expm1(-k[:, None] * log_survival)
        log_smooth = np.where(np.isfinite(k)[:, None], np.log(smooth.clip(max=1)), log_ratio)
    # Outside the tail, a weight times its likelihood is the same for every draw.
    gain = log_smooth - log_ratio
    top = gain.max(axis=1).clip(min=0)
    weighted = (draws - length) * np.exp(-top) + np.exp(gain - top[:, None]).sum(axis=1)
    total = np.exp(least - rows[:, length:]).sum(axis=1) + np.exp(log_smooth).sum(axis=1)
    return np.stack([least[:, 0] + top + np.log(weighted / total), k])


@np.errstate(all="ignore")
def _fit_tail(excess: Floats) -> tuple[Floats, Floats]:
    """Generalised Pareto shape and scale for each row of rising values.

    The shape is -inf for a row that has no tail at all, and inf for one that cannot be fitted.
    """
    size = excess.shape[1]
    points = 30 + math.isqrt(size)
    spread = 1 - np.sqrt(points / (np.arange(points) + 0.5))
    theta = 1 / excess[:, -1:] + spread / (3 * excess[:, int(size / 4 + 0.5) - 1, None])
    shape = _mean_log1p(-theta, excess)
    profile = size * (np.log(-theta / shape) - shape - 1)
    weight = np.exp(profile - profile.max(axis=1, keepdims=True))
    best = (theta * weight).sum(axis=1) / weight.sum(axis=1)
    k = np.log1p(-best[:, None] * excess).mean(axis=1)
    shrunk = np.nan_to_num((size * k + 5) / (size + 10), nan=np.inf)
    return np.where(excess[:, -1] > 1e-12, shrunk, -np.inf), -k / best


def _mean_log1p(factor: Floats, values: Floats) -> Floats:
    """The mean over `values` of log(1 + factor value), for each factor of each row.

    The product of eight terms is a polynomial in the factor, and takes one log. Each product's
    values lie far apart, so that its coefficients do not cancel.
    """
    rows, size = values.shape
    top = values[:, -1:]
    grouped = np.pad(values / top, ((0, 0), (-size % 8, 0))).reshape(rows, 8, -1)
    coefficients = np.zeros((9, rows, grouped.shape[2]))
    powers = np.ones((9, *factor.shape))
    coefficients[0] = 1
    for k in range(8):
        coefficients[1 : k + 2] += coefficients[: k + 1] * grouped[:, k]
        powers[k + 1] = powers[k] * factor * top
    products = coefficients.transpose(1, 2, 0) @ powers.transpose(1, 0, 2)
    return np.asarray(np.log(products).sum(axis=1) / size)
