"""Finding the peak of a likelihood, and judging whether it is a clear one.

The likelihood is given as a loss, which is minus its log. `scales` are the places of parameters,
such as the log of an sd, that may be best at minus infinity.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from simbench.arrays import Floats, Ints
from simbench.inference.engines.descent import FAILED, Loss, descend, rough_hessian
from simbench.inference.engines.names import NoDensity

STARTS = 4  # besides zero
FIRST_SCALES = (-1.0, -3.0)
SAME_HEIGHT = 1e-3
_NEAR_ZERO = 30
_LEAST_FALL = 0.05  # in log likelihood, two standard errors away; a parabola falls by 2
_LEAST_CURVATURE = 1e-5  # below it, a parameter has drifted off toward infinity
_NO_SCALE = -30.0


class Peak(NamedTuple):
    """`root` is a root of the covariance. A peak on a ridge or at a bound is not clear."""

    point: Floats
    loss: float
    root: Floats
    is_clear: bool


def starts_near_zero(
    loss: Loss, size: int, rng: np.random.Generator, *, has_one_peak: bool = False
) -> Floats:
    """Zero and, unless the likelihood `has_one_peak`, the likeliest of some points around it."""
    if has_one_peak:
        return np.zeros((1, size))
    candidates = rng.normal(0, 1.5, (_NEAR_ZERO, size))
    order = np.argsort([loss(point)[0] for point in candidates])
    return np.vstack([np.zeros(size), candidates[order[:STARTS]]])


def clear_peak(loss: Loss, starts: Floats, scales: Sequence[int] | Ints = ()) -> Peak | None:
    """A quick search, which gives None unless every start leads to one clear peak."""
    ends = [end for start in starts if (end := descend(loss, start))[1] < FAILED]
    if not ends or np.ptp([height for _, height in ends]) >= SAME_HEIGHT:
        return None
    peak = _examined(loss, *min(ends, key=lambda end: end[1]), np.asarray(scales, dtype=int))
    return peak if peak.is_clear else None


def highest_peak(loss: Loss, starts: Floats, scales: Ints) -> Peak:
    """The thorough search."""
    return _examined(loss, *_minimise(loss, starts), scales)


def _minimise(loss: Loss, starts: Floats) -> tuple[Floats, float]:
    from scipy import optimize  # which is slow to import, and seldom needed

    fits = [
        optimize.minimize(loss, start, jac=True, method="BFGS", options={"gtol": 1e-7})
        for start in starts
    ]
    best = min(fits, key=lambda fit: fit.fun)
    if best.fun >= FAILED:
        raise NoDensity("the likelihood is zero, or not a number, at every starting point")
    return best.x, float(best.fun)


def _spread(loss: Loss, point: Floats, least: float) -> tuple[Floats, bool]:
    """A root of the covariance at a minimum, and whether that is a clear one.

    The Hessian is from differences of exact gradients, which spares compiling second derivatives.
    """
    gradient = loss(point)[1]
    unit = 1 / np.sqrt(np.maximum(abs(rough_hessian(loss, point, gradient).diagonal()), 1))
    steps = 1e-3 * unit
    rows = np.array([loss(point + step)[1] - loss(point - step)[1] for step in np.diag(steps)])
    rows /= 2 * steps[:, None]
    curvature, axes = np.linalg.eigh(unit[:, None] * (rows + rows.T) / 2 * unit)
    root = unit[:, None] * axes / np.sqrt(np.maximum(curvature, 1e-12))

    is_level = np.linalg.norm(gradient @ root) < 0.01
    is_curved = curvature[0] > 1e-9 and abs(rows.diagonal()).min() > _LEAST_CURVATURE
    falls = (loss(point + step)[0] - least for step in 2 * np.vstack([root.T, -root.T]))
    return root, bool(is_level and is_curved and all(fall > _LEAST_FALL for fall in falls))


def _examined(loss: Loss, best: Floats, least: float, scales: Ints) -> Peak:
    """Any of the `scales` that is best at 0 is held there."""
    for scale in scales:
        is_scale = np.arange(len(best)) == scale
        if best[scale] < FIRST_SCALES[-1]:  # so near 0 there is no slope to show the way back
            tried = np.array([np.where(is_scale, each, best) for each in FIRST_SCALES])
            if better := [point for point in tried if loss(point)[0] < least]:
                best, least = _minimise(loss, np.array(better))
        if loss(without := np.where(is_scale, _NO_SCALE, best))[0] < least + 1e-5:
            best = without
    free = np.flatnonzero(best != _NO_SCALE)
    of_free, root = of_some(loss, best, free), np.zeros((len(best), len(best)))
    root[np.ix_(free, free)], is_peak = _spread(of_free, best[free], least)
    if not is_peak and (others := np.setdiff1d(free, scales)).size < free.size:
        # The likelihood of a small sd is nearly flat toward 0, which is no fault of the fit.
        is_level = np.linalg.norm(of_free(best[free])[1] @ root[np.ix_(free, free)]) < 0.01
        falls = loss(np.where(np.isin(np.arange(len(best)), scales), best + 3, best))[0] - least
        is_bounded = falls > _LEAST_FALL or best[scales].max() < 0
        is_peak = bool(is_level and is_bounded)
        is_peak = is_peak and _spread(of_some(loss, best, others), best[others], least)[1]
    return Peak(best, least, root, is_peak)


def of_some(loss: Loss, point: Floats, places: Ints) -> Loss:
    """A loss as a function of some of a point's entries."""
    if len(places) == len(point):
        return loss

    def partial(values: Floats) -> tuple[float, Floats]:
        whole = point.copy()
        whole[places] = values
        value, gradient = loss(whole)
        return value, gradient[places]

    return partial
