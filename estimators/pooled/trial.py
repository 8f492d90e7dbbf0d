"""Data from the pooled model's own prior, for simulation-based calibration."""

from __future__ import annotations

import numpy as np
from scipy import special

from simbench import Floats, Ints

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
    SD_PASS,
    SD_UNIT,
    SLOPE_DF,
    TIME,
    Model,
)

# Of a unit, on average. Passing over other draws is fair, since it looks only at the data.
_CATCHES = 5, 100
_MOST_ANIMALS = 1e9
_FISH = special.ndtri((np.arange(400) + 0.5) / 400)  # evenly spread standard normal effects


def draw_from_prior(model: Model, rng: np.random.Generator) -> tuple[Floats, float, Ints]:
    """The shared parameters, k, and each unit's count, marked, recaptured and unmarked."""
    units = len(model.counts)
    while True:
        v = rng.normal(model.prior_mean, model.prior_scale)
        v[SD_UNIT : model.beta.start] = abs(v[SD_UNIT : model.beta.start])
        v[BEHAVIOUR : TIME + 1] = (
            model.has_shift * model.prior_scale[BEHAVIOUR] * rng.standard_cauchy()
        )
        for family in range(FAMILIES):
            v[model.family == family] *= np.sqrt(SLOPE_DF / rng.chisquare(SLOPE_DF))
        v[[SD_COUNT, DOUBLE]] = model.prior_scale[[SD_COUNT, DOUBLE]] * abs(rng.standard_cauchy(2))
        if rng.standard_exponential() < (v[DOUBLE] / DOUBLE_TAPER) ** 2 / 2:
            continue
        size, (both, apart, noise) = rng.lognormal(*LOG_SIZE), rng.standard_normal((3, units))
        v[FISH_SD] = abs(v[FISH_SD]) * model.fish_differ
        level = v[LEVEL] + v[model.delta] @ model.capture + v[SD_UNIT] * both
        level = level + v[FISH_SD] * _FISH[:, None]
        p1 = special.expit(level + v[SD_PASS] * apart)
        p2 = special.expit(level - v[SD_PASS] * apart + v[TIME])
        c = 1 - (1 - p2) ** np.exp(min(v[BEHAVIOUR], 10))
        histories = np.stack([p1 * c, p1 * (1 - c), (1 - p1) * p2, (1 - p1) * (1 - p2)]).mean(1)
        groups = v[model.effect] @ v[GROUP_SDS : model.beta.start]
        psi = special.expit(
            v[model.beta] @ model.detection + model.detection_offset + groups + v[SD_COUNT] * noise
        )
        mean = np.exp(v[model.gamma] @ model.abundance + model.abundance_offset)
        mean *= rng.gamma(size, 1 / size, units)
        if mean.max() > _MOST_ANIMALS or (model.is_conditional and histories[0].min() < 1e-12):
            continue
        fish = rng.poisson(mean * histories)
        if model.is_conditional:
            fish[0] = _at_least_one(mean * histories[0], rng)
        marked = fish[0] + fish[1]
        count = rng.binomial(fish.sum(axis=0), psi) + rng.poisson(mean * psi * v[DOUBLE])
        counts = np.stack([count, marked, fish[0], fish[2]])
        if (
            _CATCHES[0] < marked.mean() < _CATCHES[1]
            and counts[2].sum() > units
            and counts.max() < 2000
        ):
            return v, float(size), counts


def _at_least_one(mean: Floats, rng: np.random.Generator) -> Ints:
    """A Poisson count given that it is not 0: the time of the first event, and those after it."""
    first = -np.log1p(rng.random(len(mean)) * np.expm1(-mean))
    return np.asarray(1 + rng.poisson((mean - first).clip(min=0)))
