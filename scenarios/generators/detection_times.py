"""Distributions of the time to detection, and the parameters that give one a wanted form."""

import math
from functools import lru_cache
from typing import Literal

import numpy as np
from scipy import optimize, special

from simbench import Floats

Family = Literal["exponential", "gamma", "weibull", "lognormal"]
_SHAPES = np.geomspace(0.01, 200, 200)


def draw(family: Family, shape: float, size: int, rng: np.random.Generator) -> Floats:
    """Times at a rate of 1; dividing by phi gives them that rate."""
    if family == "lognormal":
        return rng.lognormal(0, shape, size)
    return rng.gamma(shape, size=size) if family == "gamma" else rng.weibull(shape, size)


def cdf(family: Family, shape: float | Floats, scaled_time: float | Floats) -> Floats:
    if family == "lognormal":
        return np.asarray(special.ndtr(np.log(scaled_time) / shape))
    if family == "gamma":
        return np.asarray(special.gammainc(shape, scaled_time))
    return np.asarray(-np.expm1(-(scaled_time**shape)))


def quantile(family: Family, shape: float | Floats, share: float) -> Floats:
    if family == "lognormal":
        return np.asarray(np.exp(shape * special.ndtri(share)))
    if family == "gamma":
        return np.asarray(special.gammaincinv(shape, share))
    return np.asarray((-math.log1p(-share)) ** (1 / shape))


def _mode(family: Family, shape: Floats) -> Floats:
    if family == "lognormal":
        return np.exp(-(shape**2))
    rising = (shape - 1).clip(min=0)
    return rising if family == "gamma" else (rising / shape) ** (1 / shape)


@lru_cache(maxsize=1024)
@np.errstate(all="ignore")
def solve_shape(
    family: Family, end: float, by_end: float, time: float, by_time: float | None
) -> float | None:
    """The shape at which a share `by_end` is detected by `end`, and a second condition holds.

    That is a share `by_time` detected by `time` or, if there is no such share, a mode at `time`.
    """

    def miss(shape: Floats) -> Floats:
        phi = quantile(family, shape, by_end) / end
        if by_time is None:
            return _mode(family, shape) / phi - time
        return np.where(phi > 1e-200, cdf(family, shape, phi * time) - by_time, np.nan)

    misses = miss(_SHAPES)
    for i in np.flatnonzero(misses[:-1] * misses[1:] < 0):
        return float(optimize.brentq(lambda x: miss(np.array(x)), *_SHAPES[i : i + 2], xtol=1e-13))
    return None
