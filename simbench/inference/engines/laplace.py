"""Integrating random effects out of a likelihood by Laplace's approximation, as TMB does.

The effects are standard normal. Their Hessian is taken in two blocks: that of the largest grouping
is usually diagonal, so one product with it does for all of its levels.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from scipy import linalg

from simbench.arrays import Floats, Ints
from simbench.errors import InputError
from simbench.inference.engines.arguments import Arrays
from simbench.inference.engines.program import Program, Target
from simbench.inference.engines.runtime import jit

FAILED = 1e300
_MOST_EFFECTS, _MOST_STEPS = 3000, 100
_LONGEST_GUESS = 0.5  # in sds of the effects
_LAST_STEP = 1e-5  # Newton's method squares the error, so none is needed after it
_DAMPING = (0.0, 1.0, 10.0, 100.0, 1e4)


@dataclass(frozen=True)
class _Curvature:
    """The Hessian of the effects is [[diagonal, across'], [across, corner]].

    `with_parameters` holds how their gradient changes with each of the other parameters.
    """

    value: float
    gradient: Floats
    diagonal: Floats
    across: Floats
    corner: Floats
    with_parameters: Floats

    def solve(self, vectors: Floats, damping: float = 0.0) -> Floats:
        """By the Schur complement. Raises `LinAlgError` unless the Hessian is positive."""
        diagonal, first = self.diagonal + damping, len(self.diagonal)
        if not (diagonal > 0).all():
            raise np.linalg.LinAlgError
        head, tail = vectors[:first].T / diagonal, vectors[first:]
        if len(tail):
            schur = (
                self.corner - self.across / diagonal @ self.across.T + damping * np.eye(len(tail))
            )
            root = np.linalg.cholesky(schur)
            tail = linalg.cho_solve((root, True), tail - self.across @ head.T, check_finite=False)
        return np.concatenate([(head - tail.T @ self.across / diagonal).T, tail])

    def step(self) -> Floats | None:
        for damping in _DAMPING:
            try:
                return self.solve(self.gradient, damping)
            except np.linalg.LinAlgError:
                continue
        return None


class Marginal:
    """Minus the log marginal likelihood, as a function of the parameters that are `fixed`."""

    def __init__(self, target: Target) -> None:
        self._target = target
        self.fixed, self._effects = _places(target.program)
        if len(self._effects) > _MOST_EFFECTS:
            raise InputError(
                f"There are {len(self._effects):,} random effects, and mle takes up to "
                f'{_MOST_EFFECTS:,}. Use engine = "auto".'
            )
        # The last parameters that were tried, the effects' mode there, and how it moves with them.
        self._last, self._mode = np.zeros(len(self.fixed)), np.zeros(len(self._effects))
        self._drift = np.zeros((len(self._effects), len(self.fixed)))

    def loss(self, parameters: Floats) -> tuple[float, Floats]:
        """With its exact gradient, which allows for how the effects' mode moves."""
        if (found := self._at_mode(parameters)) is not None:
            mode, curvature = found
            value, slopes = self._functions[1](parameters, mode, self._target.arrays)
            direct, by_effects = map(np.asarray, slopes)
            if np.isfinite(value) and np.isfinite(direct).all() and np.isfinite(by_effects).all():
                self._last, self._mode = parameters.copy(), mode
                self._drift = -curvature.solve(curvature.with_parameters.T)
                return float(value), direct + by_effects @ self._drift
        return FAILED, np.zeros(len(parameters))

    def joint(self, parameters: Floats, root: Floats) -> tuple[Floats, Floats]:
        """The whole point, and a root of its covariance, given that of the parameters."""
        found = self._at_mode(parameters)
        assert found is not None
        mode, curvature = found
        point, joint = (
            np.zeros(self._target.program.size),
            np.zeros((len(parameters) + len(mode),) * 2),
        )
        point[self.fixed], point[self._effects] = parameters, mode
        joint[self.fixed, : len(parameters)] = root
        conditional = np.linalg.cholesky(curvature.solve(np.eye(len(mode))))
        moved = -curvature.solve(curvature.with_parameters.T) @ root
        joint[self._effects] = np.hstack([moved, conditional])
        return point, joint

    @cached_property
    def _functions(self) -> tuple[Callable[..., Any], Callable[..., Any]]:
        """The first grouping's block is tried with a random vector, to see that it is diagonal."""
        program, rng = self._target.program, np.random.default_rng(0)
        largest = max(len(program.places([name])) for name in program.sites.random_effects)
        functions = _compiled(program, largest)
        point = [rng.normal(0, 0.3, len(part)) for part in (self.fixed, self._effects)]
        probe = rng.uniform(1, 2, largest)
        products = [functions[0](*point, p, self._target.arrays)[2] for p in (probe, 0 * probe + 1)]
        is_diagonal = np.allclose(products[0], probe * np.asarray(products[1]), rtol=1e-8)
        self._diagonal = largest if is_diagonal else 0
        return functions if is_diagonal else _compiled(program, 0)

    def _curvature(self, parameters: Floats, effects: Floats) -> _Curvature:
        function = self._functions[0]
        value, *parts = function(parameters, effects, np.ones(self._diagonal), self._target.arrays)
        return _Curvature(float(value), *map(np.asarray, parts))

    def _at_mode(self, parameters: Floats) -> tuple[Floats, _Curvature] | None:
        """Newton's method from near the last mode, with shorter steps if a whole one is worse."""
        shift = self._drift @ (parameters - self._last)
        effects = self._mode + shift if abs(shift).max() < _LONGEST_GUESS else self._mode
        here = self._curvature(parameters, effects)
        for _ in range(_MOST_STEPS):
            if not np.isfinite(here.value) or (step := here.step()) is None:
                return None
            if abs(step).max() < _LAST_STEP:
                return effects - step, here
            for halvings in range(30):
                there = self._curvature(parameters, tried := effects - step / 2**halvings)
                if there.value <= here.value + 1e-10 * (1 + abs(here.value)):
                    break
            else:
                return None
            effects, here = tried, there
        return None


def _places(program: Program) -> tuple[Ints, Ints]:
    """Those of the other parameters, and of the effects with the largest grouping first."""
    groupings = sorted((program.places([n]) for n in program.sites.random_effects), key=len)
    effects = np.concatenate(groupings[::-1])
    return np.setdiff1d(np.arange(program.size), effects), effects


@lru_cache(maxsize=32)
def _compiled(program: Program, first: int) -> tuple[Callable[..., Any], Callable[..., Any]]:
    fixed, effects = _places(program)
    order = np.argsort(np.concatenate([fixed, effects]))

    def joint(parameters: jax.Array, values: jax.Array, arrays: Arrays) -> jax.Array:
        point = jnp.concatenate([parameters, values])[order]
        return (values**2).sum() / 2 - program.log_densities(point, arrays)[1]

    def blocks(parameters: jax.Array, values: jax.Array, probe: Any, arrays: Arrays) -> Any:
        gradient, times = jax.linearize(lambda u: jax.grad(joint, 1)(parameters, u, arrays), values)
        directions = np.eye(len(effects) - first + 1, len(effects), first - 1)
        rows = jax.vmap(times)(jnp.asarray(directions).at[0, :first].set(probe))
        return gradient, rows[0, :first], rows[1:, :first], rows[1:, first:]

    def curvature(parameters: jax.Array, values: jax.Array, probe: Any, arrays: Arrays) -> Any:
        mixed = jax.jacfwd(jax.grad(joint, 1), 0)(parameters, values, arrays).T
        return joint(parameters, values, arrays), *blocks(parameters, values, probe, arrays), mixed

    def marginal(parameters: jax.Array, values: jax.Array, arrays: Arrays) -> jax.Array:
        _, diagonal, across, corner = blocks(parameters, values, jnp.ones(first), arrays)
        half_log_determinant = jnp.log(diagonal).sum() / 2
        if len(corner):
            root = jnp.linalg.cholesky(corner - across / diagonal @ across.T)
            half_log_determinant += jnp.log(jnp.diagonal(root)).sum()
        return joint(parameters, values, arrays) + half_log_determinant

    return jit(curvature), jit(jax.value_and_grad(marginal, (0, 1)))
