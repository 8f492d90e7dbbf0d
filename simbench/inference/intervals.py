"""Estimates from a value and its standard error."""

import math
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from simbench.arrays import Floats
from simbench.estimates import Estimate, interval_levels

Link = Literal["identity", "log", "logit"]


@np.errstate(all="ignore")
def wald(
    value: Floats, error: Floats, units: ArrayLike | None = None, *, link: Link = "identity"
) -> Estimate:
    """Intervals that are symmetric on the link's scale."""

    def end(z: float) -> Floats:
        if link == "log":
            return np.asarray(value * np.exp(z * error / value))
        if link == "logit":
            return np.asarray(special.expit(special.logit(value) + z * error / (value - value**2)))
        return value + z * error

    quantiles = {level: float(special.ndtri(0.5 + level / 200)) for level in interval_levels()}
    intervals = {level: (end(-z), end(z)) for level, z in quantiles.items()}
    return Estimate(value, units, sd=error, intervals=intervals)


def student(value: Floats, error: Floats, df: float, units: ArrayLike | None = None) -> Estimate:
    """Student's intervals, on `df` degrees of freedom."""
    half = {level: error * special.stdtrit(df, 0.5 + level / 200) for level in interval_levels()}
    intervals = {level: (value - width, value + width) for level, width in half.items()}
    return Estimate(value, units, sd=error, intervals=intervals)


def wilson(share: float, spread: float) -> tuple[float, float]:
    """The ends of Wilson's (1927) interval for a share, where `spread` is z squared over n."""
    centre = share + spread / 2
    half = math.sqrt(spread * share * (1 - share) + spread**2 / 4)
    return (centre - half) / (1 + spread), (centre + half) / (1 + spread)
