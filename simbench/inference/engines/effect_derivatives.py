"""The compiled derivatives that Laplace's approximation takes of minus the log likelihood.

They are taken in a point followed by a nudge to each row of the predictors that have random
effects. Few products give the whole Hessian in those rows, however many groupings cross them.
"""

from functools import lru_cache
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from numpyro.primitives import Messenger

from simbench.arrays import Floats, Ints
from simbench.inference.engines.arguments import Arrays
from simbench.inference.engines.program import Program
from simbench.inference.engines.runtime import jit
from simbench.inference.engines.sites import ROWS_WITH_EFFECTS, Site


class EffectDerivatives:
    """`groupings` names the sites of the effects, largest first. `rows` counts the nudges.

    It is 0 if some effects do not come from `linear_predictor`.
    """

    def __init__(self, program: Program) -> None:
        self._program, sites = program, program.sites
        self.groupings = sorted(sites.random_effects, key=lambda name: -len(program.places([name])))
        self.sizes = [len(program.places([name])) for name in self.groupings]
        self._lengths = sites.rows_with_effects
        if sorted(name for names in self._lengths for name in names) != sorted(self.groupings):
            self._lengths = {}
        self.rows = sum(self._lengths.values())
        self._second = jit(self._traced_second, is_large=program.is_large)
        self._third = jit(self._traced_third, is_large=program.is_large)
        self._levels = jit(self._traced_levels, is_seldom_run=True)

    def second(self, point: Floats, direction: Floats, arrays: Arrays) -> tuple[Floats, Floats]:
        """The Hessian times a direction; and the log of each grouping's sd."""
        both = np.asarray(self._second(np.concatenate([point, direction]), arrays))
        return both[: len(direction)], both[len(direction) :]

    def third(
        self, point: Floats, left: Floats, right: Floats, weights: Floats, arrays: Arrays
    ) -> Floats:
        """The gradient in the point of left' Hessian right, plus weights' log sds."""
        return np.asarray(self._third(np.concatenate([point, left, right, weights]), arrays))

    def effects_of_rows(self, arrays: Arrays) -> Ints:
        """Shaped (rows, groupings), with -1 for none. Effects are numbered as in `groupings`."""
        levels = self._levels(arrays)
        starts = dict(zip(self.groupings, np.cumsum([0, *self.sizes[:-1]]), strict=True))
        effects, row = np.full((self.rows, max(map(len, self._lengths))), -1), 0
        for names, length in self._lengths.items():
            for k, name in enumerate(names):
                effects[row : row + length, k] = starts[name] + np.asarray(levels[name])
            row += length
        return effects

    def _run(self, whole: jax.Array, arrays: Arrays) -> tuple[jax.Array, "_Nudging"]:
        ends = self._program.size + np.cumsum([0, *self._lengths.values()])
        point, *nudges = jnp.split(whole, ends[:-1])
        with _Nudging(dict(zip(self._lengths, nudges, strict=True))) as nudging:
            return -self._program.log_densities(point, arrays)[1], nudging

    def _loss_and_log_sds(self, whole: jax.Array, arrays: Arrays) -> tuple[jax.Array, jax.Array]:
        loss, nudging = self._run(whole, arrays)
        return loss, jnp.log(jnp.array([nudging.sds.get(name, 1.0) for name in self.groupings]))

    def _traced_second(self, given: jax.Array, arrays: Arrays) -> jax.Array:
        """Its arguments come end to end, since each costs time to pass."""
        point, direction = jnp.split(given, [self._program.size])
        gradient = jax.grad(lambda whole: self._loss_and_log_sds(whole, arrays), has_aux=True)
        whole = jnp.pad(point, (0, self.rows))
        _, product, log_sds = jax.jvp(gradient, (whole,), (direction,), has_aux=True)
        return jnp.concatenate([product, log_sds])

    def _traced_third(self, given: jax.Array, arrays: Arrays) -> jax.Array:
        size = self._program.size
        ends = np.cumsum([size, size + self.rows, size + self.rows])
        point, left, right, weights = jnp.split(given, ends)

        def slope(whole: jax.Array) -> Any:
            of_whole = lambda at: self._loss_and_log_sds(at, arrays)  # noqa: E731
            return jax.jvp(of_whole, (whole,), (right,), has_aux=True)[1:]

        def total(at: jax.Array) -> jax.Array:
            whole = jnp.pad(at, (0, self.rows))
            _, curvature, log_sds = jax.jvp(slope, (whole,), (left,), has_aux=True)
            return jnp.asarray(curvature + weights @ log_sds)

        return jnp.asarray(jax.grad(total)(point))

    def _traced_levels(self, arrays: Arrays) -> dict[str, jax.Array]:
        return self._run(jnp.zeros(self._program.size + self.rows), arrays)[1].levels


@lru_cache(maxsize=32)
def effect_derivatives(program: Program) -> EffectDerivatives:
    return EffectDerivatives(program)


class _Nudging(Messenger):  # type: ignore[misc]
    """Adds to the rows of predictors, and notes their groupings' levels and sds."""

    def __init__(self, nudges: dict[tuple[str, ...], jax.Array]) -> None:
        super().__init__()
        self._nudges = nudges
        self.levels: dict[str, jax.Array] = {}
        self.sds: dict[str, jax.Array] = {}

    def __enter__(self) -> "_Nudging":
        super().__enter__()
        return self

    def process_message(self, message: Site) -> None:
        if message["type"] == ROWS_WITH_EFFECTS and message["sites"] in self._nudges:
            message["value"] += self._nudges[message["sites"]]
            self.levels |= zip(message["sites"], message["levels"], strict=True)
            self.sds |= zip(message["sites"], message["sds"], strict=True)
