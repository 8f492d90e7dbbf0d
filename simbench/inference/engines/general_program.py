"""Models that need more of NumPyro: discrete unknowns, `obs_mask`, masked priors and `scan`.

Their density is NumPyro's own, as its `MCMC` forms it. Discrete unknowns are summed out, and
afterwards drawn given each draw of the parameters.
"""

from collections.abc import Callable, Collection, Mapping
from typing import Any

import jax
import jax.numpy as jnp
from numpyro import handlers
from numpyro.distributions import MaskedDistribution
from numpyro.infer.util import constrain_fn, potential_energy
from numpyro.ops.provenance import eval_provenance
from numpyro.primitives import Messenger

from simbench.inference.engines.arguments import Arguments, Arrays
from simbench.inference.engines.program import Program, log_prob_of, pointwise_of
from simbench.inference.engines.sites import GAPS, Site, Sites, Trace, discrete_error, layers

Thunk = Callable[[], object]
Values = Mapping[str, Any]


class GeneralProgram(Program):
    """Missing values that nothing else depends on are `idle`, and drop out of the density."""

    def __init__(self, arguments: Arguments, sites: Sites) -> None:
        self._arguments, self.sites = arguments, sites
        densities, self._sources = self._dependence()
        self._idle = [
            name
            for name in sites.unknowns
            if name.endswith(GAPS) and not any(name in d for n, d in densities.items() if n != name)
        ]
        self._summed = [name for name in sites.discrete if name not in self._idle]
        for name in self._summed:
            if not sites.discrete[name]:
                raise discrete_error(name)
        super().__init__(arguments, sites, left_out=self._idle)
        point = jax.ShapeDtypeStruct((self.size,), arguments.placeholder.dtype)
        jax.eval_shape(self.log_densities, point, arguments.placeholder)  # for errors, while cheap
        self._hidden = {*self._idle, *self._summed}
        self._can_draw = bool(self._hidden) and self._tries_drawing(point)

    @property
    def notes(self) -> list[str]:
        if not self._summed:
            return []
        note = f"{', '.join(self._summed)} is summed out, so the fit has no ELPD."
        if not self._can_draw:
            note += " It is not estimated, nor is anything that is worked out from it."
        return [note]

    def log_densities(self, point: jax.Array, arrays: Arrays) -> tuple[jax.Array, jax.Array]:
        free = self._split(point)

        def log_density(without: Collection[str]) -> jax.Array:
            model = _Without(self._model(arrays), without)
            if self._summed:
                from numpyro.contrib.funsor import config_enumerate, enum

                model = enum(config_enumerate(model), -self.sites.plate_nesting - 1)
            return -jnp.asarray(potential_energy(model, (), {}, free, enum=bool(self._summed)))

        prior = log_density([*self._idle, *self.sites.observed])
        return prior + self._anchors(point, arrays), log_density(self._idle) - prior

    def values(self, point: jax.Array, arrays: Arrays) -> dict[str, jax.Array]:
        """The sites that follow from the parameters alone."""
        values = self._shown(self._trace_with(point, arrays))
        return {n: value for n, value in values.items() if not self._sources[n] & self._hidden}

    def drawn_values(self, point: jax.Array, arrays: Arrays) -> dict[str, jax.Array]:
        return self._draw(point, arrays) if self._can_draw else self.values(point, arrays)

    def pointwise(self, point: jax.Array, arrays: Arrays) -> jax.Array:
        if self._summed:
            return jnp.zeros(0)
        return pointwise_of(self._trace_with(point, arrays))

    def _model(self, arrays: Arrays) -> Thunk:
        """Its idle sites are held at zero, and `numpyro.prng_key` has a key to give."""
        model = handlers.condition(self._arguments.given(arrays), self._zeros(self._idle))
        return _WithKey(model)

    def _zeros(self, names: Collection[str]) -> dict[str, jax.Array]:
        kinds = {name: self.sites.unknowns[name] for name in names}
        return {
            name: jnp.zeros(kind.shape, jax.dtypes.canonicalize_dtype(kind.dtype))
            for name, kind in kinds.items()
        }

    def _parameters(self, point: jax.Array, arrays: Arrays, discrete: Values) -> Values:
        model = handlers.substitute(self._model(arrays), dict(discrete))
        return dict(constrain_fn(model, (), {}, self._split(point)))

    def _trace_with(self, point: jax.Array, arrays: Arrays) -> Trace:
        """With discrete unknowns at zero, and no idle sites."""
        discrete = self._zeros(self._summed)
        values = {**self._parameters(point, arrays, discrete), **discrete}
        trace = handlers.trace(handlers.substitute(self._model(arrays), values)).get_trace()
        return {name: site for name, site in trace.items() if name not in self._idle}

    def _anchors(self, point: jax.Array, arrays: Arrays) -> jax.Array:
        """Where a value is observed after all, `obs_mask` leaves an unknown with a flat density.

        Nothing depends on it, so a standard normal changes no other posterior, and lets it mix.
        """
        total = jnp.zeros(())
        gaps = {name: free for name, free in self._split(point).items() if name.endswith(GAPS)}
        trace = self._trace_with(point, arrays) if gaps else {}
        for name, free in gaps.items():
            law, is_used = trace[name]["fn"], jnp.asarray(True)
            for layer in layers(law):
                if isinstance(layer, MaskedDistribution):
                    is_used &= layer._mask
            squares = (free**2).reshape(*free.shape[: free.ndim - law.event_dim], -1).sum(axis=-1)
            total -= jnp.where(is_used, 0, squares).sum() / 2
        return total

    def _draw(self, point: jax.Array, arrays: Arrays) -> dict[str, jax.Array]:
        """The key comes from the point's own digits, so this is a function of the point."""
        bits = jax.lax.bitcast_convert_type(point, jnp.uint32).sum(dtype=jnp.uint32)
        first, second = jax.random.split(jax.random.key(bits))
        values = dict(self._parameters(point, arrays, self._zeros(self._summed)))
        if self._summed:
            from numpyro.contrib.funsor import config_enumerate, infer_discrete

            model = _Without(handlers.condition(self._model(arrays), dict(values)), self._idle)
            depth = -self.sites.plate_nesting - 1
            inferred = infer_discrete(config_enumerate(model), depth, temperature=1, rng_key=first)
            trace = handlers.trace(inferred).get_trace()
            for name in self._summed:
                values[name] = trace[name]["value"].reshape(self.sites.unknowns[name].shape)
        replayed = handlers.seed(handlers.substitute(self._arguments.given(arrays), values), second)
        return self._shown(handlers.trace(replayed).get_trace())

    def _tries_drawing(self, point: jax.ShapeDtypeStruct) -> bool:
        if self._summed and self.sites.has_loops:  # NumPyro cannot infer them inside `scan`
            return False
        try:
            jax.eval_shape(
                jax.vmap(self._draw, (0, None)),
                jax.ShapeDtypeStruct((2, *point.shape), point.dtype),
                self._arguments.placeholder,
            )
        except Exception:
            return False
        return True

    def _shown(self, trace: Trace) -> dict[str, jax.Array]:
        return {
            name: jnp.asarray(site["value"], float)
            for name, site in trace.items()
            if site["type"] == "deterministic"
            or (name in self.sites.unknowns and not name.endswith(GAPS))
        }

    def _dependence(self) -> tuple[dict[str, frozenset[str]], dict[str, frozenset[str]]]:
        """The unknowns that each site's density depends on, and those that its value does."""

        def run(**values: jax.Array) -> tuple[Values, Values]:
            model = _WithKey(self._arguments.given(values.pop("")))
            trace = handlers.trace(handlers.substitute(model, values)).get_trace()
            sampled = {name: site for name, site in trace.items() if site["type"] == "sample"}
            densities = {name: log_prob_of(site) for name, site in sampled.items()}
            return densities, self._shown(trace)

        given = {"": self._arguments.placeholder, **self.sites.unknowns}
        densities, values = eval_provenance(run, **given)
        return densities, values


class _Without(Messenger):  # type: ignore[misc]
    """Leaves some sites out of the density."""

    def __init__(self, model: Thunk, names: Collection[str]) -> None:
        super().__init__(model)
        self._names = names

    def process_message(self, message: Site) -> None:
        if message["type"] == "sample" and message["name"] in self._names:
            message["fn"] = message["fn"].mask(False)


class _WithKey(Messenger):  # type: ignore[misc]
    def process_message(self, message: Site) -> None:
        if message["type"] == "prng_key" and message["value"] is None:
            message["value"] = jax.random.key(0)
