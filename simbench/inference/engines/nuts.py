"""The `nuts` engine: NumPyro's No-U-Turn sampler, compiled once and reused for every data set."""

from collections.abc import Callable
from functools import lru_cache
from typing import Any

import jax
import numpy as np
from numpyro.infer.hmc import hmc

from simbench.arrays import Floats
from simbench.inference.diagnostics import Diagnostics, diagnose
from simbench.inference.engines.program import Arrays, Program, Target

CHAINS = 4
_STRETCH = 125  # iterations in one compiled call
_MOST_DENSE = 25  # parameters, for a full mass matrix
_MOST_DRAWS = 16  # times the effective size wanted


def nuts(
    target: Target, rng: np.random.Generator, *, ess: int, sturdy: bool = False
) -> tuple[Floats, Diagnostics]:
    """Unconstrained draws. `sturdy` warms up for longer, and takes smaller steps."""
    warm_up, acceptance = (1000, 0.99) if sturdy else (500, 0.9)
    start, advance = _sampler(target.program, warm_up, acceptance)
    states = [_first_state(start, target, rng) for _ in range(CHAINS)]

    def stretch() -> tuple[Floats, Floats]:
        states[:], drawn = zip(*(advance(state, target.arrays) for state in states), strict=True)
        points, diverged = map(np.stack, zip(*drawn, strict=True))
        return points, diverged

    for _ in range(warm_up // _STRETCH):
        stretch()
    stretches = []
    while True:
        stretches.append(stretch())
        points, diverged = (np.concatenate(part, axis=1) for part in zip(*stretches, strict=True))
        if diverged.size < 2 * ess:
            continue
        diagnostics = diagnose(np.moveaxis(points, -1, 0), divergences=int(diverged.sum()))
        hopeless = diverged.size >= 4 * ess and diagnostics.ess < diverged.size / 50
        if diagnostics.reaches(ess) or hopeless or diverged.size >= _MOST_DRAWS * ess:
            return np.concatenate(points), diagnostics


def _first_state(start: Callable[..., Any], target: Target, rng: np.random.Generator) -> Any:
    for _ in range(100):
        point = rng.uniform(-2, 2, target.program.size)
        state = start(point, rng.integers(2**32, size=2, dtype=np.uint32), target.arrays)
        if np.isfinite(state.potential_energy) and np.isfinite(state.z_grad).all():
            return state
    raise ValueError("the model has no finite density and gradient at any of 100 starting points")


@lru_cache(maxsize=32)
def _sampler(
    program: Program, warm_up: int, acceptance: float
) -> tuple[Callable[..., Any], Callable[..., Any]]:
    def potential(arrays: Arrays) -> Callable[[jax.Array], Any]:
        return lambda point: -sum(program.log_densities(point, arrays))

    initialise, step = hmc(potential_fn_gen=potential, algo="NUTS")

    def start(point: jax.Array, key: jax.Array, arrays: Arrays) -> Any:
        state = initialise(
            point,
            warm_up,
            dense_mass=program.size <= _MOST_DENSE,
            target_accept_prob=acceptance,
            trajectory_length=None,
            model_args=(arrays,),
            rng_key=key,
        )
        # Weak types would make the first stretch compile apart from the rest.
        return jax.tree.map(
            lambda leaf: jax.numpy.asarray(leaf, jax.numpy.result_type(leaf)), state
        )

    def advance(state: Any, arrays: Arrays) -> Any:
        def iterate(state: Any, _: None) -> Any:
            state = step(state, (arrays,))
            return state, (state.z, state.diverging)

        return jax.lax.scan(iterate, state, length=_STRETCH)

    return jax.jit(start), jax.jit(advance)
