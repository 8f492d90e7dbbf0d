"""The likelihood of a site's visits, with its hidden state summed out."""

from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpyro.distributions as dist
from numpyro.distributions import constraints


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
        self.visits = visits.expand((states, *made.shape))
        super().__init__(made.shape[:1], made.shape[1:], validate_args=False)

    def log_prob(self, value: Any) -> jax.Array:
        return jax.nn.logsumexp(self._log_joint(value), axis=-1)

    def sample(self, key: jax.Array, sample_shape: tuple[int, ...] = ()) -> jax.Array:
        if sample_shape:
            keys = jax.random.split(key, sample_shape)
            return jnp.asarray(jnp.vectorize(self.sample, signature="()->(s,v)")(keys))
        first, second = jax.random.split(key)
        state = jax.random.categorical(first, self.log_chances, shape=self.batch_shape)
        return jnp.take_along_axis(self.visits.sample(second), state[None, :, None], 0)[0]

    def given(self, value: Any) -> jax.Array:
        """The chance of each state, shaped (sites, states), given what the visits recorded."""
        return jax.nn.softmax(self._log_joint(value), axis=-1)

    def _log_joint(self, value: Any) -> jax.Array:
        terms = self.visits.log_prob(jnp.where(self.made, value, 0))
        return jnp.asarray(self.log_chances + jnp.where(self.made, terms, 0).sum(axis=-1).T)
