"""A half-normal curve whose likelihood is highest when detection does not fall at all."""

from dataclasses import replace

import numpy as np

from simbench import Distances, Estimate, inference

NOTE = (
    "Detection does not fall with distance within w, so sigma has no finite estimate, and p_det is "
    "at its limit of 1. The intervals allow for as much of a fall as the distances could hide."
)
_NEARLY_FLAT = 0.9


def is_flat(fitted: inference.ModelFit) -> bool:
    if not isinstance(fitted, inference.LikelihoodFit):
        return False
    return not fitted.is_peak and bool(fitted.values["p"].min() > _NEARLY_FLAT)


def at_the_limit(fitted: inference.ModelFit, data: Distances) -> inference.LikelihoodFit:
    """The fit with an error for p, which has one though the log of sigma has none.

    With t = 1 / (2 sigma^2) near 0, p is 1 - t mean(x^2), and each distance has the information
    var(x^2) on t.
    """
    assert isinstance(fitted, inference.LikelihoodFit)
    x = data.left + (data.w - data.left) * (np.arange(2000) + 0.5) / 2000
    share = (x if data.is_point else np.ones(len(x))) / (x.sum() if data.is_point else len(x))
    squares = x**2
    if data.breaks is not None:
        band = np.searchsorted(data.breaks[1:-1], x)
        squares = (np.bincount(band, share * squares) / np.bincount(band, share))[band]
    mean = share @ squares
    error = mean / np.sqrt(share @ (squares - mean) ** 2 * data.number.sum())
    roots = {name: np.zeros((*value.shape, 1)) for name, value in fitted.values.items()}
    roots["p"] = roots["p"] + error
    return replace(fitted, roots=roots, is_peak=True, notes=(NOTE,), size=fitted.parameters)


def chance_of_detection(fitted: inference.ModelFit) -> Estimate:
    """Its interval ends at 1."""
    p = fitted.estimate("p_det", link="log")
    return replace(p, intervals={level: (low, 1.0) for level, (low, _) in p.intervals.items()})
