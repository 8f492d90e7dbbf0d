"""Running the NumPyro model that a method writes in terms of its rates."""

from collections.abc import Callable, Mapping
from functools import lru_cache
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from numpyro import handlers

from simbench.arrays import Floats
from simbench.forecast import RateLink
from simbench.inference.engines.latent_state import LatentState
from simbench.inference.engines.linear import Predictor, linear_predictor
from simbench.inference.engines.runtime import jax_settings, jit

_INVERSE_LINKS: dict[RateLink, Callable[[Any], Any]] = {
    "identity": lambda x: x,
    "log": lambda x: jnp.exp(x.clip(-200, 40)),
    "logit": lambda x: jax.nn.sigmoid(x.clip(-30, 30)),
    "cloglog": lambda x: -jnp.expm1(-jnp.exp(x.clip(-30, 3.4))),
}
_DRAWS_AT_ONCE = 50


class Visits(NamedTuple):
    """A model's data, shaped (sites, visits). `count` is 0 where no visit was `made`."""

    count: Any
    made: Any

    @classmethod
    def of(cls, count: Floats) -> "Visits":
        return cls(np.nan_to_num(count), ~np.isnan(count))

    @property
    def n_sites(self) -> int:
        return len(self.count)

    @property
    def detected(self) -> Any:
        """1 where anything was counted, and otherwise 0."""
        return jnp.minimum(self.count, 1)


class OnDraws(NamedTuple):
    """For each draw: `new` data like the `observed`, and each site's hidden state if it has one.

    `state` is a draw of that, and `mean_state` its mean, given the site's data. `worked_out` has
    the model's deterministic sites.
    """

    worked_out: Mapping[str, Floats]
    observed: Floats | None = None
    new: Floats | None = None
    state: Any = None
    mean_state: Any = None


class PlainModel:
    """A method's `model`, with the formulas in front of it. `rates` has their links and shapes."""

    def __init__(
        self, model: Callable[..., None], rates: Mapping[str, tuple[RateLink, str]]
    ) -> None:
        def with_formulas(data: Visits, predictors: Mapping[str, Predictor]) -> None:
            values = {}
            for name, (link, per) in rates.items():
                rate = _INVERSE_LINKS[link](linear_predictor(name, predictors[name]))
                values[name] = rate.reshape(data.count.shape) if per == "visit" else rate
            model(data, **values)

        def one_draw(key: jax.Array, values: Any, parameters: Any, data: Visits) -> OnDraws:
            trace = handlers.trace(handlers.substitute(model, parameters)).get_trace(data, **values)
            observed = [site for site in trace.values() if _is_data(site)]
            worked_out = {n: s["value"] for n, s in trace.items() if s["type"] == "deterministic"}
            if len(observed) != 1:
                return OnDraws(worked_out)
            law, value = observed[0]["fn"], observed[0]["value"]
            first, second = jax.random.split(key)
            found = OnDraws(
                worked_out,
                value,
                law.expand(value.shape[: value.ndim - law.event_dim]).sample(first),
            )
            if not isinstance(law, LatentState):
                return found
            chances = law.given(value)
            state = law.values[jax.random.categorical(second, jnp.log(chances))]
            return found._replace(state=state, mean_state=chances @ law.values)

        self.with_formulas = with_formulas
        self._on_draws = jit(jax.vmap(one_draw, (0, 0, 0, None)))

    def on_draws(
        self,
        data: Visits,
        rates: Mapping[str, Floats],
        parameters: Mapping[str, Floats],
        rng: np.random.Generator,
    ) -> OnDraws:
        size, parts = len(next(iter(rates.values()))), []
        with jax_settings():
            for start in range(0, size, _DRAWS_AT_ONCE):
                batch = np.arange(start, start + _DRAWS_AT_ONCE) % size
                keys = jax.random.split(jax.random.key(rng.integers(2**62)), _DRAWS_AT_ONCE)
                given = (
                    {n: draws[batch] for n, draws in each.items()} for each in (rates, parameters)
                )
                parts.append(self._on_draws(keys, *given, data))
        whole: OnDraws = jax.tree.map(
            lambda *each: np.concatenate(each, dtype=float)[:size], *parts
        )
        return whole if whole.observed is None else whole._replace(observed=whole.observed[0])


def _is_data(site: dict[str, Any]) -> bool:
    is_observed = site["type"] == "sample" and site["is_observed"]
    return bool(is_observed and not site["infer"].get("is_auxiliary"))


@lru_cache(maxsize=64)
def _models(*settings: Any) -> list[PlainModel]:
    return []


def plain_model(
    settings: tuple[Any, ...], model: Callable[..., None], rates: Mapping[str, tuple[RateLink, str]]
) -> PlainModel:
    """One for equal `settings`, so that it is compiled once."""
    if not (known := _models(*settings)):
        known.append(PlainModel(model, rates))
    return known[0]
