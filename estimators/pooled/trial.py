"""Data from the pooled model's own prior, for simulation-based calibration."""

from __future__ import annotations

import numpy as np
from scipy import special

from simbench import Floats, Ints

from .model import (
    BEHAVIOUR,
    DOUBLE,
    DOUBLE_TAPER,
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

_CATCHES = (
    5,
    100,
)  # a unit, on average. Passing over other draws is fair: it looks only at the data.


def draw_from_prior(model: Model, rng: np.random.Generator) -> tuple[Floats, float, Ints]:
    """The shared parameters, k, and each unit's count, marked, recaptured and unmarked."""
    units = len(model.counts)
    while True:
        v = rng.normal(model.prior_mean, model.prior_scale)
        v[SD_UNIT : model.beta.start] = abs(v[SD_UNIT : model.beta.start])
        v[BEHAVIOUR : TIME + 1] = (
            model.has_shift * model.prior_scale[BEHAVIOUR] * rng.standard_cauchy()
        )
        v[model.slopes] *= np.sqrt(SLOPE_DF / rng.chisquare(SLOPE_DF))
        v[[SD_COUNT, DOUBLE]] = model.prior_scale[[SD_COUNT, DOUBLE]] * abs(rng.standard_cauchy(2))
        if rng.standard_exponential() < (v[DOUBLE] / DOUBLE_TAPER) ** 2 / 2:
            continue
        size, (both, apart, noise) = rng.lognormal(*LOG_SIZE), rng.standard_normal((3, units))
        p1 = special.expit(v[LEVEL] + v[SD_UNIT] * both + v[SD_PASS] * apart)
        p2 = special.expit(v[LEVEL] + v[SD_UNIT] * both - v[SD_PASS] * apart + v[TIME])
        c = 1 - (1 - p2) ** np.exp(min(v[BEHAVIOUR], 10))
        groups = v[model.effect] @ v[GROUP_SDS : model.beta.start]
        psi = special.expit(
            v[model.beta] @ model.detection + model.detection_offset + groups + v[SD_COUNT] * noise
        )
        mean = np.exp(v[model.gamma] @ model.abundance + model.abundance_offset)
        mean *= rng.gamma(size, 1 / size, units)
        abundance = rng.poisson(mean)
        marked = rng.binomial(abundance, p1)
        count = rng.binomial(abundance, psi) + rng.poisson(mean * psi * v[DOUBLE])
        counts = np.stack(
            [count, marked, rng.binomial(marked, c), rng.binomial(abundance - marked, p2)]
        )
        if (
            _CATCHES[0] < marked.mean() < _CATCHES[1]
            and counts[2].sum() > units
            and counts.max() < 2000
        ):
            return v, float(size), counts
