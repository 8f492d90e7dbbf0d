"""The `mle` engine: the maximum of a model's likelihood. Its priors only supply starting points.

The random effects of `linear_predictor` are integrated out, if its `Predictor` asks for that.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import jax
import numpy as np
from scipy import optimize

from simbench.arrays import Floats, Ints
from simbench.inference.engines.arguments import Arrays
from simbench.inference.engines.laplace import FAILED, Marginal
from simbench.inference.engines.program import NoDensity, Program, Target
from simbench.inference.engines.runtime import jit

Loss = Callable[[Floats], tuple[float, Floats]]

_CANDIDATES, _FEW_CANDIDATES, _NEAR_ZERO, _STARTS = 500, 100, 30, 4
_LEAST_FALL = 0.05  # in log likelihood, two standard errors away; a parabola falls by 2
_LEAST_CURVATURE = 1e-5  # below it, a parameter has drifted off toward infinity
_FIRST_SCALES = (-1.0, -3.0)  # unconstrained, of the sds of random effects
_NO_SCALE = -30.0
_LEAST_GAIN, _SAME_HEIGHT = 1e-8, 1e-3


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
    derivatives, sensitivities = _compiled(target.program)

    def loss(point: Floats) -> tuple[float, Floats]:
        value, gradient = map(np.asarray, derivatives(point, target.arrays))
        finite = np.isfinite(value) and np.isfinite(gradient).all()
        return (float(value), gradient) if finite else (FAILED, np.zeros(len(point)))

    program, size = target.program, target.program.size
    scales = program.places(program.sites.may_be_zero)
    if program.sites.random_effects:
        size -= len(program.places(program.sites.random_effects))
        starts = _starts_near_zero(loss, program.size, rng)[:2]
        point, least, root, is_peak = _with_random_effects(Marginal(target), program, loss, starts)
    else:
        is_peak = False
        if program.sites.has_formula:
            with suppress(NoDensity):
                point, least, root, is_peak = _from_near_zero(loss, size, scales, rng, has_one_peak)
        elif has_one_peak:
            likeliest = _starts(target, rng, _FEW_CANDIDATES)[1:2]
            point, least, root, is_peak = _best_of(loss, likeliest, scales, is_hasty=True)
        if not is_peak:
            starts = _starts(target, rng, _CANDIDATES)
            point, least, root, is_peak = _best_of(loss, starts, scales)
    values, slopes = sensitivities(point, target.arrays)
    return Maximum(
        {name: np.asarray(value) for name, value in values.items()},
        {name: np.asarray(slope) @ root for name, slope in slopes.items()},
        -least,
        size,
        is_peak,
    )


def _from_near_zero(
    loss: Loss, size: int, scales: Ints, rng: np.random.Generator, has_one_peak: bool
) -> tuple[Floats, float, Floats, bool]:
    """A search that needs no draws from the prior, which take seconds to compile.

    Starts that end at different heights show several peaks, so its answer is then not a clear one.
    """
    if has_one_peak:
        return _best_of(loss, np.zeros((1, size)), scales, is_hasty=True)
    starts = _starts_near_zero(loss, size, rng)
    ends, losses = zip(
        *(_minimise(loss, start[None], is_hasty=True) for start in starts), strict=True
    )
    point, least, root, is_peak = _best_of(loss, ends[np.argmin(losses)][None], scales)
    return point, least, root, is_peak and max(losses) < least + _SAME_HEIGHT


def _starts_near_zero(loss: Loss, size: int, rng: np.random.Generator) -> Floats:
    """Zero, and the likeliest of some points around it."""
    candidates = rng.normal(0, 1.5, (_NEAR_ZERO, size))
    order = np.argsort([loss(point)[0] for point in candidates])
    return np.vstack([np.zeros(size), candidates[order[:_STARTS]]])


def _minimise(loss: Loss, starts: Floats, *, is_hasty: bool = False) -> tuple[Floats, float]:
    """If it `is_hasty`, a search ends once a step gains next to nothing, so check its answer."""

    def from_start(start: Floats) -> optimize.OptimizeResult:
        losses = [np.inf]

        def stop_when_level(intermediate_result: optimize.OptimizeResult) -> None:
            losses.append(intermediate_result.fun)
            if is_hasty and losses[-2] - losses[-1] < _LEAST_GAIN:
                raise StopIteration

        return optimize.minimize(
            loss, start, jac=True, method="BFGS", callback=stop_when_level, options={"gtol": 1e-7}
        )

    fits = [from_start(start) for start in starts]
    best = min(fits, key=lambda fit: fit.fun)
    if best.fun >= FAILED:
        raise NoDensity("the likelihood is zero, or not a number, at every starting point")
    return best.x, float(best.fun)


def _spread(loss: Loss, point: Floats, least: float) -> tuple[Floats, bool]:
    """A root of the covariance at a minimum, and whether that is a clear one."""

    def hessian(steps: Floats) -> Floats:
        """By differences of exact gradients, which spares compiling second derivatives."""
        rows = np.array([loss(point + step)[1] - loss(point - step)[1] for step in np.diag(steps)])
        rows /= 2 * steps[:, None]
        return np.asarray((rows + rows.T) / 2)

    rough = np.abs(hessian(np.full(len(point), 1e-7)).diagonal())
    unit = 1 / np.sqrt(rough.clip(min=1))
    curvature, axes = np.linalg.eigh(hessian(1e-3 * unit) * np.outer(unit, unit))
    root = unit[:, None] * axes / np.sqrt(curvature.clip(min=1e-12))

    falls = [loss(point + step)[0] - least for step in 2 * np.vstack([root.T, -root.T])]
    is_level = np.linalg.norm(loss(point)[1] @ root) < 0.01
    is_curved = curvature[0] > 1e-9 and rough.min() > _LEAST_CURVATURE
    return root, bool(is_level and is_curved and min(falls) > _LEAST_FALL)


def _with_random_effects(
    marginal: Marginal, program: Program, joint_loss: Loss, starts: Floats
) -> tuple[Floats, float, Floats, bool]:
    """It starts from the maximum with no effects."""
    fixed = marginal.fixed
    scales = np.flatnonzero(np.isin(fixed, program.places(program.sites.effect_scales)))
    start, _ = _minimise(
        _of_some(joint_loss, np.zeros(program.size), fixed), starts[:, fixed], is_hasty=True
    )
    starts = np.tile(start.clip(-8, 8), (len(_FIRST_SCALES), 1))
    starts[:, scales] = np.array(_FIRST_SCALES)[:, None]
    may_be_zero = np.flatnonzero(np.isin(fixed, program.places(program.sites.may_be_zero)))
    starts[:, np.setdiff1d(may_be_zero, scales)] = np.array(_FIRST_SCALES)[:, None]
    best, least, root, is_peak = _best_of(marginal.loss, starts[:1], may_be_zero, is_hasty=True)
    if not is_peak or (best[may_be_zero] < _FIRST_SCALES[-1]).any():
        best, least, root, is_peak = _best_of(marginal.loss, starts, may_be_zero)
    point, joint_root = marginal.joint(best, root)
    return point, least, joint_root, is_peak


def _best_of(
    loss: Loss, starts: Floats, scales: Ints, *, is_hasty: bool = False
) -> tuple[Floats, float, Floats, bool]:
    """The minimum, its loss, a root of its covariance, and whether it is a clear one.

    Any of the `scales` that is best at 0 is held there.
    """
    best, least = _minimise(loss, starts, is_hasty=is_hasty)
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


@lru_cache(maxsize=32)
def _compiled(program: Program) -> tuple[Callable[..., Any], Callable[..., Any]]:
    def loss(point: jax.Array, arrays: Arrays) -> jax.Array:
        return -program.log_densities(point, arrays)[1]

    def sensitivities(point: jax.Array, arrays: Arrays) -> Any:
        return program.values(point, arrays), jax.jacfwd(program.values)(point, arrays)

    return jit(jax.value_and_grad(loss)), jit(sensitivities, is_seldom_run=True)
