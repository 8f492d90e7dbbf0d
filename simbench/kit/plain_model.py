"""Running the NumPyro model that a method writes in terms of its rates."""

from collections.abc import Callable, Iterator, Mapping
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import handlers

from simbench.arrays import Floats, Ints
from simbench.forecast import RateLink
from simbench.inference.engines.counted_animals import CountedAnimals, Counts
from simbench.inference.engines.linear import Predictor, linear_predictor
from simbench.inference.engines.runtime import jax_settings, jit
from simbench.inference.engines.sites import is_unknown

_INVERSE_LINKS: dict[RateLink, Callable[[Any], Any]] = {
    "identity": lambda x: x,
    "log": lambda x: jnp.exp(x.clip(-200, 40)),
    "logit": lambda x: jax.nn.sigmoid(x.clip(-30, 30)),
    "cloglog": lambda x: -jnp.expm1(-jnp.exp(x.clip(-30, 3.4))),
}
_DRAWS_AT_ONCE, _SMALL_DATA = 50, 2048

Draws = Mapping[str, Floats]


class Visits(NamedTuple):
    """A model's data, shaped (sites, visits). `count` is 0 where no visit was `made`.

    `weight` is each site's, if the method's reader set one.
    """

    count: Any
    made: Any
    weight: Any = None

    @classmethod
    def of(cls, count: Floats, weight: Floats | None = None) -> "Visits":
        return cls(np.nan_to_num(count), ~np.isnan(count), weight)

    @property
    def n_sites(self) -> int:
        return len(self.count)

    def mean(self, rate: Any) -> Any:
        """The mean of a rate over the visits that were made."""
        return (rate * self.made).sum() / self.made.sum()

    @property
    def detected(self) -> Any:
        """1 where anything was counted, and otherwise 0."""
        return jnp.minimum(self.count, 1)


class OnDraws(NamedTuple):
    """For each draw: the model's deterministic sites, and what it says is `hidden` at each site.

    That has a `mean`, and can be drawn from. `observed` is the model's one site of data, if any.
    """

    worked_out: Mapping[str, Floats]
    observed: Floats | None = None
    hidden: Any = None


class PlainModel:
    """A method's `model`, with the formulas in front of it. `rates` has their links and shapes.

    If the model `broadcasts`, a rate reaches it with a length of 1 on any axis where it is level.
    """

    def __init__(
        self,
        model: Callable[..., None],
        rates: Mapping[str, tuple[RateLink, str]],
        broadcasts: bool,
    ) -> None:
        def shaped(name: str, rate: Any, data: Visits) -> Any:
            sites, visits = data.count.shape
            if rates[name][1] == "site":
                return rate if broadcasts else jnp.broadcast_to(rate, (sites,))
            rate = rate.reshape((1, 1) if rate.size == 1 else (sites, -1))
            return rate if broadcasts else jnp.broadcast_to(rate, (sites, visits))

        def with_formulas(data: Visits, predictors: Mapping[str, Predictor]) -> None:
            values = {}
            for name, (link, _) in rates.items():
                rate = _INVERSE_LINKS[link](linear_predictor(name, predictors[name]))
                values[name] = shaped(name, rate, data)
            model(data, **values)

        def traced(values: Any, parameters: Any, data: Visits) -> tuple[Any, Any, Any]:
            """The deterministic sites; and the distribution and value of the data, or None."""

            def given(site: dict[str, Any]) -> Any:
                return parameters.get(site["name"]) if is_unknown(site) else None

            values = {name: shaped(name, rate, data) for name, rate in values.items()}
            placed = handlers.substitute(model, substitute_fn=given)
            trace = handlers.trace(placed).get_trace(data, **values)
            observed = [site for site in trace.values() if _is_data(site)]
            worked_out = {n: s["value"] for n, s in trace.items() if s["type"] == "deterministic"}
            if len(observed) != 1:
                return worked_out, None, None
            return worked_out, observed[0]["fn"], observed[0]["value"]

        def at_draw(seed: Any, values: Any, parameters: Any, data: Visits) -> OnDraws:
            worked_out, law, value = traced(values, parameters, data)
            return OnDraws(worked_out, value, law.hidden(value) if hasattr(law, "hidden") else None)

        def new_at_draw(seed: Any, values: Any, parameters: Any, data: Visits) -> Any:
            _, law, value = traced(values, parameters, data)
            if isinstance(law, CountedAnimals):  # NumPy draws these many times as fast
                return law.new_data()
            law = law.expand(value.shape[: value.ndim - law.event_dim])
            return law.sample(jax.random.key(seed))

        self.with_formulas, self.is_reviewed = with_formulas, False
        self._at_draws = jit(jax.vmap(at_draw, (0, 0, 0, None), OnDraws(0, None, 0)))  # type: ignore[arg-type]
        self._new_at_draws = jit(jax.vmap(new_at_draw, (0, 0, 0, None)))

    def on_draws(self, data: Visits, rates: Draws, parameters: Draws) -> OnDraws:
        seeds = np.zeros(len(next(iter(rates.values()))), dtype=np.int64)
        parts = list(_in_batches(self._at_draws, seeds, rates, parameters, data))
        whole = _joined([part._replace(observed=None) for part in parts], len(seeds))
        observed = parts[0].observed
        return OnDraws(
            whole.worked_out,
            None if observed is None else np.asarray(observed, float),
            whole.hidden,
        )

    def new_data(
        self, data: Visits, rates: Draws, parameters: Draws, rng: np.random.Generator
    ) -> Floats:
        """One data set like the model's own for each draw."""
        seeds = rng.integers(2**62, size=len(next(iter(rates.values()))))
        parts = list(_in_batches(self._new_at_draws, seeds, rates, parameters, data))
        new = _joined(parts, len(seeds))
        return np.asarray(new.draw(rng) if isinstance(new, Counts) else new)


def _in_batches(
    function: Callable[..., Any], seeds: Ints, rates: Draws, parameters: Draws, data: Visits
) -> Iterator[Any]:
    step = _DRAWS_AT_ONCE if data.count.size > _SMALL_DATA else 4 * _DRAWS_AT_ONCE
    with jax_settings():
        for start in range(0, len(seeds), step):
            batch = np.arange(start, start + step) % len(seeds)
            given = ({n: draws[batch] for n, draws in each.items()} for each in (rates, parameters))
            yield function(seeds[batch], *given, data)


def _joined(parts: list[Any], size: int) -> Any:
    return jax.tree.map(lambda *each: np.concatenate(each, dtype=float)[:size], *parts)


def _is_data(site: dict[str, Any]) -> bool:
    is_observed = site["type"] == "sample" and site["is_observed"]
    return bool(is_observed and not site["infer"].get("is_auxiliary"))


@lru_cache(maxsize=64)
def _models(*settings: Any) -> list[PlainModel]:
    return []


def plain_model(settings: tuple[Any, ...], build: Callable[[], PlainModel]) -> PlainModel:
    """One for equal `settings`, so that it is compiled once."""
    if not (known := _models(*settings)):
        known.append(build())
    return known[0]
