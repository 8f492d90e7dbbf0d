"""The likelihood of a site's visits, with its hidden state summed out."""

from typing import Any, ClassVar, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
from numpyro.distributions import constraints

from simbench.arrays import Floats

_PLAIN_FAMILIES = (dist.BernoulliProbs, dist.BinomialProbs, dist.Poisson)


class States(NamedTuple):
    """The `chances` of each state, along the last axis, and the `values` that they stand for."""

    chances: Any
    values: Any

    @property
    def mean(self) -> Floats:
        return np.asarray(self.chances @ self._values)

    def draw(self, rng: np.random.Generator) -> Floats:
        left, state = rng.random(self.chances.shape[:-1]), 0
        for chance in np.moveaxis(self.chances, -1, 0)[:-1]:
            left -= chance
            state += left > 0
        return np.asarray(self._values[state])

    @property
    def _values(self) -> Floats:
        return np.asarray(self.values.reshape(-1, self.chances.shape[-1])[0])


class LatentState(dist.Distribution):  # type: ignore[misc]
    """Each site is in one of a few states, given which its visits are independent.

    `log_chances` is shaped (sites, states). `visits` is the distribution of what a visit records,
    shaped (states, sites, visits) or able to be broadcast to that, and `made` marks the visits that
    took place. `values` has the number that each state stands for: 0, 1, 2, ... by default.
    """

    arg_constraints: ClassVar[dict[str, Any]] = {}
    support = constraints.real_vector
    pytree_data_fields = ("log_chances", "visits", "made", "values")

    def __init__(self, log_chances: Any, visits: Any, made: Any, values: Any = None) -> None:
        self.log_chances, self.made = jax.nn.log_softmax(log_chances, axis=-1), made
        states = self.log_chances.shape[-1]
        self.values = jnp.arange(states) if values is None else jnp.asarray(values)
        self.visits = visits
        super().__init__(made.shape[:1], made.shape[1:], validate_args=False)

    def log_prob(self, value: Any) -> jax.Array:
        return jax.nn.logsumexp(self._log_joint(value), axis=-1)

    def sample(self, key: jax.Array, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        if sample_shape:
            keys = jax.random.split(key, sample_shape)
            return jnp.asarray(jnp.vectorize(self.sample, signature="()->(s,v)")(keys))
        first, second = jax.random.split(key)
        state = jax.random.categorical(first, self.log_chances, shape=self.batch_shape)
        shape = len(self.values), *self.made.shape

        def in_state(parameter: Any) -> jax.Array:
            return jnp.take_along_axis(jnp.broadcast_to(parameter, shape), state[None, :, None], 0)

        if type(self.visits) in _PLAIN_FAMILIES:  # so only the state that was drawn is drawn from
            given = {n: in_state(getattr(self.visits, n)) for n in self.visits.arg_constraints}
            return jnp.asarray(type(self.visits)(**given).sample(second)[0])
        return in_state(self.visits.expand(shape).sample(second))[0]

    def hidden(self, value: Any) -> States:
        return States(self.given(value), self.values)

    def given(self, value: Any) -> jax.Array:
        """The chance of each state, shaped (sites, states), given what the visits recorded."""
        return jax.nn.softmax(self._log_joint(value), axis=-1)

    def _log_joint(self, value: Any) -> jax.Array:
        terms = self.visits.log_prob(jnp.where(self.made, value, 0))
        terms = jnp.broadcast_to(terms, (len(self.values), *self.made.shape))
        return jnp.asarray(self.log_chances + jnp.where(self.made, terms, 0).sum(axis=-1).T)
