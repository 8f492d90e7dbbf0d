"""The `mle` engine: the maximum of a model's likelihood. Its priors only supply starting points."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import jax
import numpy as np
from scipy import optimize

from simbench.arrays import Floats
from simbench.inference.engines.arguments import Arrays
from simbench.inference.engines.program import NoDensity, Program, Target
from simbench.inference.engines.runtime import jit

_CANDIDATES, _STARTS = 500, 4
_LEAST_FALL = 0.05  # in log likelihood, two standard errors away; a parabola falls by 2
_LEAST_CURVATURE = 1e-5  # below it, a parameter has drifted off toward infinity


@dataclass(frozen=True)
class Maximum:
    """Sites' values, and roots of their covariances. `is_peak` is false on a ridge or a bound."""

    values: dict[str, Floats]
    roots: dict[str, Floats]
    log_likelihood: float
    parameters: int
    is_peak: bool


def mle(target: Target, rng: np.random.Generator) -> Maximum:
    derivatives, sensitivities = _compiled(target.program)

    def loss(point: Floats) -> tuple[float, Floats]:
        value, gradient = map(np.asarray, derivatives(point, target.arrays))
        finite = np.isfinite(value) and np.isfinite(gradient).all()
        return (float(value), gradient) if finite else (1e300, np.zeros(len(point)))

    def hessian(point: Floats, steps: Floats) -> Floats:
        """By differences of exact gradients, which spares compiling second derivatives."""
        rows = np.array([loss(point + step)[1] - loss(point - step)[1] for step in np.diag(steps)])
        rows /= 2 * steps[:, None]
        return np.asarray((rows + rows.T) / 2)

    fits = [
        optimize.minimize(loss, start, jac=True, method="BFGS", options={"gtol": 1e-7})
        for start in _starts(target, rng)
    ]
    best = min(fits, key=lambda fit: fit.fun)
    if best.fun >= 1e300:
        raise NoDensity("the likelihood is zero, or not a number, at every starting point")
    rough = np.abs(hessian(best.x, np.full(len(best.x), 1e-7)).diagonal())
    unit = 1 / np.sqrt(rough.clip(min=1))
    curvature, axes = np.linalg.eigh(hessian(best.x, 1e-3 * unit) * np.outer(unit, unit))
    root = unit[:, None] * axes / np.sqrt(curvature.clip(min=1e-12))

    falls = [loss(best.x + step)[0] - best.fun for step in 2 * np.vstack([root.T, -root.T])]
    level = np.linalg.norm(loss(best.x)[1] @ root) < 0.01
    is_curved = curvature[0] > 1e-9 and rough.min() > _LEAST_CURVATURE
    values, slopes = sensitivities(best.x, target.arrays)
    return Maximum(
        {name: np.asarray(value) for name, value in values.items()},
        {name: np.asarray(own) @ root for name, own in slopes.items()},
        -float(best.fun),
        target.program.size,
        is_peak=bool(level and is_curved and min(falls) > _LEAST_FALL),
    )


def _starts(target: Target, rng: np.random.Generator) -> Floats:
    """Zero, and the likeliest of many draws from the prior."""
    size = target.program.size
    if target.program.has_proper_priors:
        candidates = target.draw_prior(_CANDIDATES, rng)
    else:
        candidates = rng.uniform(-2, 2, (_CANDIDATES, size))
    order = np.argsort(-target.log_densities(candidates)[1])
    return np.vstack([np.zeros(size), candidates[order[:_STARTS]]])


@lru_cache(maxsize=32)
def _compiled(program: Program) -> tuple[Callable[..., Any], Callable[..., Any]]:
    def loss(point: jax.Array, arrays: Arrays) -> jax.Array:
        return -program.log_densities(point, arrays)[1]

    def sensitivities(point: jax.Array, arrays: Arrays) -> Any:
        return program.values(point, arrays), jax.jacfwd(program.values)(point, arrays)

    return jit(jax.value_and_grad(loss)), jit(sensitivities)
