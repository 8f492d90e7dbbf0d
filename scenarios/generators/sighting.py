"""How distance affects what an observer finds and writes down."""

import numpy as np

from simbench import Floats


@np.errstate(divide="ignore", over="ignore")
def seen_at(distance: Floats, sigma: Floats | float, hazard_shape: float | None) -> Floats:
    """The half-normal curve, or with a shape the hazard rate."""
    if hazard_shape is None:
        return np.asarray(np.exp(-((distance / sigma) ** 2) / 2))
    return np.asarray(-np.expm1(-((distance / sigma) ** -hazard_shape)))


def after_fleeing(start: Floats, flee_distance: float, sigma: Floats | float) -> Floats:
    """An animal at the observer's feet moves the whole distance, and one far off hardly at all."""
    return np.asarray(start + flee_distance * np.exp(-start / sigma))


def as_recorded(distance: Floats, bias: float, rounding: float) -> Floats:
    judged = distance * (1 + bias)
    return np.round(judged / rounding) * rounding if rounding else judged
