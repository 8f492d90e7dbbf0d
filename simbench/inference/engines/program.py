"""A NumPyro model as functions of one unconstrained vector, compiled once for each data shape."""

import math
from collections.abc import Callable, Hashable, Iterator, Mapping
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import handlers
from numpyro.distributions import biject_to

from simbench.arrays import Floats
from simbench.inference.engines.runtime import jit

Model = Callable[..., object]
Arrays = jax.Array  # all of the data's arrays end to end, since each argument costs time to pass
Trace = dict[str, dict[str, Any]]

_SMALL_DATA = 256  # elements; with more, points are taken a few at a time to stay in the cache
_MOST_LEADING = 300  # parameters, whose correlations NUTS learns


class _Specimen(NamedTuple):
    """What stands for an array in the key of a compiled program."""

    shape: tuple[int, ...]
    dtype: Any
    size: int


class Program:
    """One model with one layout of data. The data's arrays are arguments of every function."""

    def __init__(self, model: Model, layout: Any, leaves: tuple[Hashable, ...]) -> None:
        self._model, self._layout, self._leaves = model, layout, leaves
        specimens = tuple(leaf for leaf in leaves if isinstance(leaf, _Specimen))
        self.batch = 500 if all(each.size <= _SMALL_DATA for each in specimens) else 25
        self.shapes: dict[str, tuple[int, ...]] = {}
        self.supports: dict[str, Any] = {}
        self.has_proper_priors = True
        packed = jax.ShapeDtypeStruct((sum(each.size for each in specimens),), np.float64)
        jax.eval_shape(self._inspect, packed)
        if not self.shapes:
            raise ValueError("the model has no parameters: give it a numpyro.sample without obs")
        self.size = self.leading = sum(map(math.prod, self.shapes.values()))
        if self.size > _MOST_LEADING:  # small sites first: those are what the others depend on
            self.shapes = dict(sorted(self.shapes.items(), key=lambda own: math.prod(own[1])))
            ends = np.cumsum([0, *map(math.prod, self.shapes.values())])
            self.leading = int(ends[ends <= _MOST_LEADING // 2].max())

    def log_densities(self, point: jax.Array, arrays: Arrays) -> tuple[jax.Array, jax.Array]:
        """The log prior density of an unconstrained point, and the log likelihood."""
        trace, prior = self._trace_at(point, arrays)
        likelihood = jnp.zeros(())
        for site in trace.values():
            if site["type"] == "sample" and site["is_observed"]:
                likelihood += _log_prob(site).sum()
            elif site["type"] == "sample":
                prior += _log_prob(site).sum()
        return prior, likelihood

    def values(self, point: jax.Array, arrays: Arrays) -> dict[str, jax.Array]:
        """Every parameter and deterministic site."""
        return {
            name: jnp.asarray(site["value"], float)
            for name, site in self._trace_at(point, arrays)[0].items()
            if site["type"] == "deterministic" or name in self.shapes
        }

    def pointwise(self, point: jax.Array, arrays: Arrays) -> jax.Array:
        """The log likelihood along the outermost axis of the observed sites.

        Sites that share their outermost plate are parts of the same observations.
        """
        parts: dict[str, jax.Array] = {}
        for name, site in self._trace_at(point, arrays)[0].items():
            if site["type"] == "sample" and site["is_observed"] and (own := _log_prob(site)).ndim:
                plates = (each.name for each in site["cond_indep_stack"] if each.dim == -own.ndim)
                key = next(plates, name)
                parts[key] = parts.get(key, 0) + own.sum(axis=tuple(range(1, own.ndim)))
        return jnp.concatenate([jnp.zeros(0), *parts.values()])

    @cached_property
    def batched_densities(self) -> Callable[[Floats, Arrays], jax.Array]:
        return jit(jax.vmap(lambda *given: jnp.stack(self.log_densities(*given)), (0, None)))

    @cached_property
    def batched_outputs(self) -> Callable[[Floats, Arrays], tuple[dict[str, jax.Array], jax.Array]]:
        def outputs(point: Any, arrays: Arrays) -> tuple[dict[str, jax.Array], jax.Array]:
            return self.values(point, arrays), self.pointwise(point, arrays)

        return jit(jax.vmap(outputs, (0, None)))

    @cached_property
    def batched_prior(self) -> Callable[[int, Arrays], jax.Array]:
        def draw(key: jax.Array, arrays: Arrays) -> jax.Array:
            trace = self._trace(lambda site: None, arrays, key)
            sites = (trace[name] for name in self.shapes)
            return jnp.concatenate([_transform(site).inv(site["value"]).ravel() for site in sites])

        def draws(seed: int, arrays: Arrays) -> jax.Array:
            keys = jax.random.split(jax.random.key(seed), self.batch)
            return jax.vmap(draw, (0, None))(keys, arrays)

        return jit(draws)

    def _inspect(self, arrays: Arrays) -> None:
        def place(site: dict[str, Any]) -> Any:
            name, prior = site["name"], site["fn"]
            if prior.support.is_discrete:
                raise ValueError(f'the unknown "{name}" is discrete: sum it out of the model')
            shape = prior.shape(site["kwargs"]["sample_shape"])
            self.shapes[name] = tuple(_transform(site).inverse_shape(shape))
            self.supports[name] = prior.support
            while hasattr(prior, "base_dist"):
                prior = prior.base_dist
            self.has_proper_priors &= type(prior).__name__ != "ImproperUniform"
            return _transform(site)(jnp.zeros(self.shapes[name]))

        self._trace(place, arrays, 0)

    def _trace_at(self, point: jax.Array, arrays: Arrays) -> tuple[Trace, jax.Array]:
        """The model's sites at an unconstrained point, and the log Jacobian of the constraints."""
        ends = np.cumsum([math.prod(shape) for shape in self.shapes.values()])
        free = dict(zip(self.shapes, jnp.split(point, ends[:-1]), strict=True))
        log_jacobians = [jnp.zeros(())]

        def place(site: dict[str, Any]) -> Any:
            own, transform = free[site["name"]].reshape(self.shapes[site["name"]]), _transform(site)
            value = transform(own)
            log_jacobians.append(transform.log_abs_det_jacobian(own, value).sum())
            return value

        return self._trace(place, arrays), jnp.asarray(sum(log_jacobians))

    def _trace(
        self, place: Callable[[dict[str, Any]], Any], arrays: Arrays, key: Any = None
    ) -> Trace:
        leaves, start = list(self._leaves), 0
        for i, leaf in enumerate(leaves):
            if isinstance(leaf, _Specimen):
                own = arrays[start : start + leaf.size].reshape(leaf.shape)
                leaves[i] = own.astype(jax.dtypes.canonicalize_dtype(leaf.dtype))
                start += leaf.size
        model = handlers.substitute(
            self._model if key is None else handlers.seed(self._model, key),
            substitute_fn=lambda site: (
                place(site) if site["type"] == "sample" and not site["is_observed"] else None
            ),
        )
        return dict(handlers.trace(model).get_trace(**jax.tree.unflatten(self._layout, leaves)))


def _transform(site: dict[str, Any]) -> Any:
    return biject_to(site["fn"].support)


def _log_prob(site: dict[str, Any]) -> jax.Array:
    log_prob = jnp.asarray(site["fn"].log_prob(site["value"]))
    return log_prob if site["scale"] is None else site["scale"] * log_prob


@dataclass(frozen=True)
class Target:
    """A program with one data set. Its methods take and give NumPy arrays, one row a point."""

    program: Program
    arrays: Arrays
    may_round: bool = False  # whether the model is sound in 32-bit floats

    def draw_prior(self, size: int, rng: np.random.Generator) -> Floats:
        seeds = rng.integers(2**62, size=math.ceil(size / self.program.batch)).tolist()
        return np.concatenate([self.program.batched_prior(s, self.arrays) for s in seeds])[:size]

    def log_densities(self, points: Floats) -> tuple[Floats, Floats]:
        """Log prior and log likelihood. Where either cannot be computed, the density is zero."""
        prior, likelihood = np.concatenate([*self._map(self.program.batched_densities, points)])[
            : len(points)
        ].T
        possible = np.isfinite(prior) & np.isfinite(likelihood)
        return np.where(possible, prior, -np.inf), np.where(possible, likelihood, -1e300)

    def outputs(self, points: Floats) -> tuple[dict[str, Floats], Floats]:
        """The values of the sites, and the pointwise log likelihood."""
        whole: Any = None
        for i, part in enumerate(self._map(self.program.batched_outputs, points)):
            leaves, layout = jax.tree.flatten(part)
            whole = whole or [np.empty((len(points), *own.shape[1:])) for own in leaves]
            for out, own in zip(whole, leaves, strict=True):
                rows = out[i * self.program.batch :][: self.program.batch]
                rows[:] = np.asarray(own)[: len(rows)]
        values, pointwise = jax.tree.unflatten(layout, whole)
        return values, pointwise

    def _map(self, function: Callable[[Floats, Arrays], Any], points: Floats) -> Iterator[Any]:
        """The result for each batch. The last is filled up with repeats."""
        shape = self.program.batch, self.program.size
        for start in range(0, len(points), shape[0]):
            own = points[start : start + shape[0]].astype(float, copy=False)
            yield function(own if own.shape == shape else np.resize(own, shape), self.arrays)


def bind(model: Model, data: Mapping[str, Any]) -> Target:
    """Pair a model with its keyword arguments. All but the arrays are compiled in."""
    leaves, layout = jax.tree.flatten(dict(data))
    packed = np.concatenate([np.zeros(0), *(x.ravel() for x in leaves if _is_array(x))])
    fixed = tuple(_Specimen(x.shape, x.dtype, x.size) if _is_array(x) else x for x in leaves)
    return Target(_program(model, layout, fixed), jax.device_put(packed))


def _is_array(leaf: object) -> bool:
    return isinstance(leaf, (np.ndarray, np.number, jax.Array))


_program = lru_cache(maxsize=64)(Program)
