"""Models that run only in 32-bit floats, NumPyro's default, as when a `scan` starts from one."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp

from simbench.inference.engines.arguments import Arguments, Arrays
from simbench.inference.engines.program import Program


class SingleProgram(Program):
    """Takes and gives the usual floats, around a program that was traced in 32 bits."""

    def __init__(self, arguments: Arguments, inner: Program) -> None:
        left_out = inner.sites.shapes.keys() - inner.shapes.keys()
        super().__init__(arguments, inner.sites, left_out)
        self._inner = inner

    @property
    def notes(self) -> list[str]:
        return [
            "The model has 32-bit values of its own, so it runs in 32 bits.",
            *self._inner.notes,
        ]

    def log_densities(self, point: jax.Array, arrays: Arrays) -> tuple[jax.Array, jax.Array]:
        prior, likelihood = _in_32_bits(self._inner.log_densities, point, arrays)
        return prior, likelihood

    def values(self, point: jax.Array, arrays: Arrays) -> dict[str, jax.Array]:
        return dict(_in_32_bits(self._inner.values, point, arrays))

    def drawn_values(self, point: jax.Array, arrays: Arrays) -> dict[str, jax.Array]:
        return dict(_in_32_bits(self._inner.drawn_values, point, arrays))

    def pointwise(self, point: jax.Array, arrays: Arrays) -> jax.Array:
        return jnp.asarray(_in_32_bits(self._inner.pointwise, point, arrays))

    def prior_draw(self, key: jax.Array, arrays: Arrays) -> jax.Array:
        return jnp.asarray(_in_32_bits(lambda given: self._inner.prior_draw(key, given), arrays))


def _in_32_bits(function: Callable[..., Any], *arrays: jax.Array) -> Any:
    rounded = [array.astype(jnp.float32) for array in arrays]
    with jax.enable_x64(False):
        result = function(*rounded)
    return jax.tree.map(lambda array: array.astype(float), result)
