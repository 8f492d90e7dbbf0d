"""The `mle` engine: the maximum of a model's likelihood. Its priors only supply starting points.

The random effects of `linear_predictor` are integrated out, if its `Predictor` asks for that.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from simbench.arrays import Floats, Ints
from simbench.inference.engines.arguments import Arrays
from simbench.inference.engines.descent import FAILED, Loss, descend, rough_hessian
from simbench.inference.engines.laplace import Marginal
from simbench.inference.engines.program import NoDensity, Program, Target
from simbench.inference.engines.runtime import jit

_CANDIDATES, _FEW_CANDIDATES, _NEAR_ZERO, _STARTS = 500, 100, 30, 4
_LEAST_FALL = 0.05  # in log likelihood, two standard errors away; a parabola falls by 2
_LEAST_CURVATURE = 1e-5  # below it, a parameter has drifted off toward infinity
_FIRST_SCALES = (-1.0, -3.0)  # unconstrained, of the sds of random effects
_NO_SCALE = -30.0
_SAME_HEIGHT = 1e-3
_DIRECTIONS_AT_ONCE = 100
_NO_START = "the likelihood is zero, or not a number, at every starting point"


@dataclass(frozen=True)
class Maximum:
    """Sites' values, and roots of their covariances. `is_peak` is false on a ridge or a bound."""

    values: dict[str, Floats]
    roots: dict[str, Floats]
    log_likelihood: float
    parameters: int
    is_peak: bool


def mle(target: Target, rng: np.random.Generator, *, has_one_peak: bool = False) -> Maximum:
    """If the likelihood `has_one_peak`, further starts are tried only when the first finds none."""
    program, size = target.program, target.program.size
    derivatives = _compiled(program)[0]

    def loss(point: Floats) -> tuple[float, Floats]:
        both = np.asarray(derivatives(point, target.arrays))
        if np.isfinite(both).all():
            return float(both[0]), both[1:]
        return FAILED, np.zeros(len(point))

    scales = program.places(program.sites.may_be_zero)
    if program.sites.random_effects:
        size -= len(program.places(program.sites.random_effects))
        point, least, root, is_peak = _with_random_effects(
            Marginal(target, loss), program, loss, rng
        )
    else:
        is_peak, from_prior = False, None
        if (
            program.sites.has_formula
        ):  # this needs no draws from the prior, which are slow to compile
            starts = np.zeros((1, size)) if has_one_peak else _starts_near_zero(loss, size, rng)
        elif has_one_peak:
            starts = _starts(target, rng, _FEW_CANDIDATES)[1:2]
        else:
            starts = from_prior = _starts(target, rng, _CANDIDATES)
        with suppress(NoDensity):
            point, least, root, is_peak = _quickly(loss, starts, scales)
        if not is_peak:
            starts = _starts(target, rng, _CANDIDATES) if from_prior is None else from_prior
            point, least, root, is_peak = _examined(loss, *_minimise(loss, starts), scales)
    return Maximum(*_sites_at(target, point, root), -least, size, is_peak)


def _quickly(loss: Loss, starts: Floats, scales: Ints) -> tuple[Floats, float, Floats, bool]:
    """Starts that end at different heights show several peaks, so the answer is then not clear."""
    ends = [end for start in starts if (end := descend(loss, start))[1] < FAILED]
    if not ends:
        raise NoDensity(_NO_START)
    point, least, root, is_peak = _examined(loss, *min(ends, key=lambda end: end[1]), scales)
    return point, least, root, is_peak and all(end[1] < least + _SAME_HEIGHT for end in ends)


def _starts_near_zero(loss: Loss, size: int, rng: np.random.Generator) -> Floats:
    """Zero, and the likeliest of some points around it."""
    candidates = rng.normal(0, 1.5, (_NEAR_ZERO, size))
    order = np.argsort([loss(point)[0] for point in candidates])
    return np.vstack([np.zeros(size), candidates[order[:_STARTS]]])


def _minimise(loss: Loss, starts: Floats) -> tuple[Floats, float]:
    """The thorough search."""
    from scipy import optimize  # which is slow to import, and seldom needed

    fits = [
        optimize.minimize(loss, start, jac=True, method="BFGS", options={"gtol": 1e-7})
        for start in starts
    ]
    best = min(fits, key=lambda fit: fit.fun)
    if best.fun >= FAILED:
        raise NoDensity(_NO_START)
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


def _with_random_effects(
    marginal: Marginal, program: Program, joint_loss: Loss, rng: np.random.Generator
) -> tuple[Floats, float, Floats, bool]:
    """It starts from the maximum with no effects."""
    fixed = marginal.fixed
    no_effects = _of_some(joint_loss, np.zeros(program.size), fixed)
    ends = [descend(no_effects, x) for x in _starts_near_zero(no_effects, len(fixed), rng)[:2]]
    start = min(ends, key=lambda end: end[1])[0]
    starts = np.tile(start.clip(-8, 8), (len(_FIRST_SCALES), 1))
    may_be_zero = np.flatnonzero(np.isin(fixed, program.places(program.sites.may_be_zero)))
    starts[:, may_be_zero] = np.array(_FIRST_SCALES)[:, None]
    is_peak = False
    with suppress(NoDensity):
        best, least, root, is_peak = _quickly(marginal.loss, starts[:1], may_be_zero)
        if is_peak and (best[may_be_zero] < _FIRST_SCALES[-1]).any():
            is_peak = descend(marginal.loss, starts[1])[1] > least - _SAME_HEIGHT
    if not is_peak:
        found = _minimise(marginal.loss, starts)
        best, least, root, is_peak = _examined(marginal.loss, *found, may_be_zero)
    point, joint_root = marginal.joint(best, root)
    return point, least, joint_root, is_peak


def _examined(
    loss: Loss, best: Floats, least: float, scales: Ints
) -> tuple[Floats, float, Floats, bool]:
    """The minimum, its loss, a root of its covariance, and whether it is a clear one.

    Any of the `scales` that is best at 0 is held there.
    """
    for scale in scales:
        is_scale = np.arange(len(best)) == scale
        if best[scale] < _FIRST_SCALES[-1]:  # so near 0 there is no slope to show the way back
            tried = np.array([np.where(is_scale, each, best) for each in _FIRST_SCALES])
            if better := [point for point in tried if loss(point)[0] < least]:
                best, least = _minimise(loss, np.array(better))
        if loss(without := np.where(is_scale, _NO_SCALE, best))[0] < least + 1e-5:
            best = without
    free = np.flatnonzero(best != _NO_SCALE)
    of_free, root = _of_some(loss, best, free), np.zeros((len(best), len(best)))
    root[np.ix_(free, free)], is_peak = _spread(of_free, best[free], least)
    if not is_peak and (others := np.setdiff1d(free, scales)).size < free.size:
        # The likelihood of a small sd is nearly flat toward 0, which is no fault of the fit.
        is_level = np.linalg.norm(of_free(best[free])[1] @ root[np.ix_(free, free)]) < 0.01
        falls = loss(np.where(np.isin(np.arange(len(best)), scales), best + 3, best))[0] - least
        is_bounded = falls > _LEAST_FALL or best[scales].max() < 0
        is_peak = bool(is_level and is_bounded)
        is_peak = is_peak and _spread(_of_some(loss, best, others), best[others], least)[1]
    return best, least, root, is_peak


def _of_some(loss: Loss, point: Floats, places: Ints) -> Loss:
    """A loss as a function of some of a point's entries."""
    if len(places) == len(point):
        return loss

    def partial(values: Floats) -> tuple[float, Floats]:
        whole = point.copy()
        whole[places] = values
        value, gradient = loss(whole)
        return value, gradient[places]

    return partial


def _starts(target: Target, rng: np.random.Generator, number: int) -> Floats:
    """Zero, and the likeliest of many draws from the prior."""
    size = target.program.size
    if target.program.has_proper_priors:
        candidates = target.draw_prior(number, rng)
    else:
        candidates = rng.uniform(-2, 2, (number, size))
    order = np.argsort(-target.log_densities(candidates)[1])
    return np.vstack([np.zeros(size), candidates[order[:_STARTS]]])


def _sites_at(
    target: Target, point: Floats, root: Floats
) -> tuple[dict[str, Floats], dict[str, Floats]]:
    """Every site's value, and a root of its covariance by the delta method."""
    along, size = _compiled(target.program)[1], len(point)
    batch, roots = min(size, _DIRECTIONS_AT_ONCE), dict[str, Floats]()
    for start in (*range(0, size - batch, batch), size - batch):
        values, slopes = along(point, root.T[start : start + batch], target.arrays)
        roots = roots or {name: np.empty((size, *value.shape)) for name, value in values.items()}
        for name, slope in slopes.items():
            roots[name][start : start + batch] = slope
    return (
        {name: np.asarray(value) for name, value in values.items()},
        {name: each.transpose(*range(1, each.ndim), 0) for name, each in roots.items()},
    )


@lru_cache(maxsize=32)
def _compiled(program: Program) -> tuple[Callable[..., Any], Callable[..., Any]]:
    def loss_and_gradient(point: jax.Array, arrays: Arrays) -> jax.Array:
        """As one array, since each costs time to fetch."""
        loss, gradient = jax.value_and_grad(lambda x: -program.log_densities(x, arrays)[1])(point)
        return jnp.concatenate([loss[None], gradient])

    def along(point: jax.Array, directions: jax.Array, arrays: Arrays) -> Any:
        def with_slopes(direction: jax.Array) -> Any:
            return jax.jvp(lambda x: program.values(x, arrays), (point,), (direction,))

        return jax.vmap(with_slopes, out_axes=(None, 0))(directions)

    return jit(loss_and_gradient), jit(along, is_seldom_run=program.size <= _DIRECTIONS_AT_ONCE)
