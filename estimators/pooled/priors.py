"""The log prior of the pooled model's shared parameters, and its gradient."""

from __future__ import annotations

import math

from simbench import Floats, inference

from .chances import (
    State,
)
from .model import (
    BEHAVIOUR,
    DOUBLE,
    DOUBLE_TAPER,
    FAMILIES,
    GROUP_SDS,
    SD_COUNT,
    SD_UNIT,
    SLOPE_DF,
    SOFTNESS,
    TIME,
    Model,
)


@inference.inner
def add_priors(model: Model, state: State, gradient: Floats) -> float:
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
