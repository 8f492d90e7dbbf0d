"""The pooled model's log density and its gradient, with N and its Poisson mean summed out.

Given the mean L, the three capture histories are independent Poisson counts, and the count is a
binomial number of the r caught animals plus a Poisson number of others. L has a gamma distribution,
so only a short sum is left, over how many of the caught were seen.

A unit that was repeated until it had a recapture has the factor 1 / (1 - exp(-L p1 c)). That is a
sum over `failures`, the attempts before the last, which the sampler draws like any other unknown.
"""

from __future__ import annotations

import math

import numpy as np

from simbench import Floats, inference

from .chances import HAZARD, LOG_MEAN, P1, P2, PSI, RATE, C, State, capture_logits, set_chances
from .fish import carry_back
from .model import (
    BEHAVIOUR,
    DOUBLE,
    DOUBLE_TAPER,
    FAMILIES,
    FISH_SD,
    GROUP_SDS,
    LEVEL,
    LOG_SIZE,
    SD_COUNT,
    SD_UNIT,
    SLOPE_DF,
    SOFTNESS,
    TIME,
    Model,
)

_NEGLIGIBLE = 1e-7  # of the largest term of a sum


@inference.inner
def overlap(
    caught: int, count: int, odds: float, shape: float, stop: float
) -> tuple[int, float, float]:
    """Sum C(r, s) odds^s Gamma(shape + count - s) / (count - s)! outward from its largest term.

    Return that term's s, the sum over that term, and the mean of s. If the sum reaches `stop`,
    return the s at which it does.
    """
    most, top = min(caught, count), shape + count - 1
    if most == 0:
        return 0, 1.0, 0.0
    b, c = odds * (caught + count) + top - 1, odds * caught * count - top
    root = 2 * c / (b + math.sqrt(max(b * b - 4 * (odds + 1) * c, 0.0)))
    peak = min(int(root + 1), most) if root > -1 else 0
    total, moment = 1.0, 0.0
    s, term = peak, 1.0
    while s < most and term > _NEGLIGIBLE and total < stop:
        term *= (caught - s) * (count - s) * odds / ((s + 1) * (top - s))
        s += 1
        total, moment = total + term, moment + term * (s - peak)
    if total < stop:
        s, term = peak, 1.0
    while s > 0 and term > _NEGLIGIBLE and total < stop:
        s -= 1
        term *= (s + 1) * (top - s) / ((caught - s) * (count - s) * odds)
        total, moment = total + term, moment + term * (s - peak)
    return s if total >= stop else peak, total, peak + moment / total


@inference.inner
def _rough_overlap(caught: int, count: int, odds: float, shape: float) -> float:
    """The mean of s, from the identity that ties it to the variance (McCullagh 1984)."""
    if min(caught, count) == 0:
        return 0.0
    a, b, c = odds + 1, odds * (caught + count) + shape + count, odds * caught * count
    m = 2 * c / (b + math.sqrt(max(b * b - 4 * a * c, 0.0)))
    left = (caught - m) * (count - m)
    c += a * m * left / (left + m * (caught + count - 2 * m) + 1e-12)
    return 2 * c / (b + math.sqrt(max(b * b - 4 * a * c, 0.0)))


@inference.inner
def evaluate(model: Model, state: State, gradient: Floats, with_value: bool) -> tuple[float, float]:
    """Fill in the gradient; return the log likelihood and log prior, less their terms in k alone.

    Without the value the gradient is approximate. That steers proposals, and changes no posterior.
    """
    set_chances(model, state)
    v, x, k, groupings = state.values, state.point, state.size[0], model.effect.shape[1]
    shared, value, prior, boost = len(v), 0.0, 0.0, math.exp(min(v[BEHAVIOUR], 10.0))
    for j in range(shared):
        gradient[j] = 0.0
    at = state.chances
    for i in range(len(model.counts)):
        p1, p2, psi, c, hazard = at[P1, i], at[P2, i], at[PSI, i], at[C, i], at[HAZARD, i]
        twice, first, second = model.histories[i, 0], model.histories[i, 1], model.histories[i, 2]
        caught, count = twice + first + second, model.counts[i]
        q = (1 - p1) * (1 - p2)
        others, prior_rate = psi * (q + v[DOUBLE]), at[RATE, i]
        rate = prior_rate + 1 - q + others + state.failures[i] * p1 * c
        odds = psi * rate / ((1 - psi) * others)
        if not with_value:
            seen = _rough_overlap(caught, count, odds, k + caught)
        else:
            peak, total, seen = overlap(caught, count, odds, k + caught, np.inf)
            if i < model.calibrated:
                value += (twice + first) * math.log(p1) + second * math.log((1 - p1) * p2)
                value += twice * math.log(c) - first * hazard
            value += math.log(total) - k * at[LOG_MEAN, i]
            value += peak * math.log(odds) + caught * math.log1p(-psi) + count * math.log(others)
            value += math.lgamma(k + caught + count - peak) - (k + caught + count) * math.log(rate)
            value -= model.log_factorial[peak] + model.log_factorial[caught - peak]
            value -= model.log_factorial[count - peak]

        mean = (k + caught + count - seen) / rate
        by_others = (count - seen) / others - mean
        by_log_q = (mean + by_others * psi) * q
        by_hazard = (twice / c - mean * state.failures[i] * p1) * (1 - c) - first
        by_first = (twice + first - mean * state.failures[i] * p1 * c) * (1 - p1)
        by_first -= (second + by_log_q) * p1
        by_second = second * (1 - p2) - by_log_q * p2
        if model.fish_differ and i < model.calibrated:
            logit1, logit2 = capture_logits(state, i)
            by_first, by_second, by_behaviour, by_fish_sd = carry_back(
                logit1, logit2, boost, v[FISH_SD], (p1, p2, c), (by_first, by_second, by_hazard)
            )
            gradient[FISH_SD] += by_fish_sd
        else:
            by_second, by_behaviour = by_second + by_hazard * boost * p2, by_hazard * hazard
        by_logit = seen - caught * psi + by_others * others * (1 - psi)
        start = shared + 3 * i
        gradient[LEVEL] += by_first + by_second
        gradient[BEHAVIOUR] += by_behaviour
        gradient[TIME] += by_second
        gradient[DOUBLE] += by_others * psi
        for j, slope in enumerate((by_first + by_second, by_first - by_second, by_logit)):
            gradient[SD_UNIT + j] += slope * x[start + j]
            gradient[start + j] = slope * v[SD_UNIT + j] - x[start + j]
            prior -= x[start + j] ** 2 / 2
        for g in range(groupings):
            gradient[GROUP_SDS + g] += by_logit * v[model.effect[i, g]]
            gradient[model.effect[i, g]] += by_logit * v[GROUP_SDS + g]
        # These three rows are done with.
        at[P1, i], at[P2, i], at[C, i] = by_logit, mean * prior_rate - k, by_first + by_second
    place = GROUP_SDS + groupings
    for row, columns in ((P1, model.detection), (P2, model.abundance), (C, model.capture)):
        _add_products(gradient[place:], columns, at[row])
        place += len(columns)
    return value, prior + _add_priors(model, state, gradient)


@inference.inner
def _add_products(totals: Floats, columns: Floats, slopes: Floats) -> None:
    for j in range(len(columns)):
        column, total = columns[j], 0.0
        for i in range(len(slopes)):
            total += column[i] * slopes[i]
        totals[j] += total


@inference.inner
def _add_priors(model: Model, state: State, gradient: Floats) -> float:
    """Cauchy for shifts and for the faults of counts; normal for the rest."""
    value = 0.0
    for j in range(len(state.values)):
        x, scale = state.point[j], model.prior_scale[j]
        if BEHAVIOUR <= j <= TIME and model.has_shift[j - BEHAVIOUR]:
            value -= math.log1p((x / scale) ** 2)
            gradient[j] -= 2 * x / (scale**2 + x**2)
        elif SD_UNIT <= j < GROUP_SDS + model.effect.shape[1]:
            slope, z = 1 / (1 + math.exp(-x)), state.values[j] / scale
            is_rare = j in (SD_COUNT, DOUBLE)
            value += math.log(slope) - (math.log1p(z**2) if is_rare else z**2 / 2)
            pull = 2 * z / (1 + z**2) if is_rare else z
            if j == DOUBLE:
                value -= (state.values[j] / DOUBLE_TAPER) ** 2 / 2
                gradient[j] -= state.values[j] / DOUBLE_TAPER**2
            gradient[j] = (gradient[j] - pull / scale) * SOFTNESS * slope + 1 - slope
        else:
            z = (x - model.prior_mean[j]) / scale
            value -= z**2 / 2
            gradient[j] = (0.0 if BEHAVIOUR <= j <= TIME else gradient[j]) - z / scale
    for family in range(FAMILIES):
        value += _share_student_t(model, state, family, gradient)
    return value


@inference.inner
def _share_student_t(model: Model, state: State, family: int, gradient: Floats) -> float:
    """Put one Student t in the place of a family's normal priors. Return what that adds."""
    squares, power = 0.0, SLOPE_DF
    for j in range(len(model.family)):
        if model.family[j] == family:
            squares, power = squares + (state.point[j] / model.prior_scale[j]) ** 2, power + 1
    for j in range(len(model.family)):
        if model.family[j] == family:
            pull = state.point[j] / model.prior_scale[j] ** 2
            gradient[j] += pull * (1 - power / (SLOPE_DF + squares))
    return squares / 2 - power / 2 * math.log1p(squares / SLOPE_DF)


@inference.inner
def refresh(model: Model, state: State, units: Floats, rng: np.random.Generator) -> None:
    """Draw what was summed out, then the failures and k.

    The rows of `units` get psi; the part of the count that is not caught animals; the share of
    those that are not double counts; and the mean number that were neither caught nor seen.
    """
    set_chances(model, state)
    v, k, at, spread = state.values, state.size[0], state.chances, 0.0
    for i in range(len(model.counts)):
        p1, p2, psi, twice = at[P1, i], at[P2, i], at[PSI, i], at[P1, i] * at[C, i]
        caught = model.histories[i, 0] + model.histories[i, 1] + model.histories[i, 2]
        q, count = (1 - p1) * (1 - p2), model.counts[i]
        others = psi * (q + v[DOUBLE])
        rate = at[RATE, i] + 1 - q + others + state.failures[i] * twice
        odds = psi / (1 - psi) * rate / others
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
