"""The N-mixture model of Som et al. (2018), with N summed out. Royle's (2004) is a special case.

present ~ Bernoulli(omega)     N ~ Poisson(present lambda)     count_k ~ Binomial(N, p_k)
"""

from collections.abc import Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jax.nn import log_sigmoid, logsumexp

from simbench import inference

from .samples import Sums


def n_mixture(
    sums: Sums,
    predictors: Mapping[str, inference.Predictor],
    row_effects: Mapping[str, bool],
    most: int | None,
    is_bounded: bool,
) -> None:
    """Without a detection formula every animal is counted. With `most`, a limit on the terms'
    numbers, N is negative binomial."""
    count, made = jnp.asarray(sums.counts), jnp.asarray(sums.made)
    log_p, log_q, log_counted, seen = jnp.zeros(()), jnp.zeros(()), jnp.zeros(()), jnp.ones(())
    shift = jnp.zeros(())
    if "detection" in predictors:
        logit_p = inference.linear_predictor("detection", predictors["detection"])
        logit_p = logit_p.reshape(count.shape)
        shift = log_sigmoid(logit_p[0].mean())
        if row_effects["detection"]:
            mean, logit_p = logit_p, _visit_effects(logit_p, count, made, predictors["detection"])
            numpyro.deterministic("detection_row_effects", logit_p - mean)
        numpyro.deterministic("logit_p", logit_p)
        log_p, log_q = log_sigmoid(logit_p[0]), (made * log_sigmoid(-logit_p)).sum(axis=0)
        log_counted = (count * logit_p).sum(axis=0)
        seen = seen if is_bounded else -jnp.expm1(log_q)

    log_lambda = inference.linear_predictor("abundance", predictors["abundance"], shift=shift)
    if row_effects["abundance"]:
        sd = _row_sd("abundance", predictors["abundance"])
        guess = jnp.log(count[0] + 0.5) - log_p
        mean, log_lambda = log_lambda, _guided("abundance_rows", log_lambda, sd, guess, count[0])
        numpyro.deterministic("abundance_row_effects", log_lambda - mean)
    numpyro.deterministic("log_lambda", log_lambda)

    if most is None:
        log_none, log_rate, rising = -jnp.exp(log_lambda) * seen, log_lambda + log_q, None
    else:
        log_size = numpyro.sample("log_size", dist.Normal(0.5, 1.5))
        size = numpyro.deterministic("size", jnp.exp(log_size))
        spread = jnp.log1p(jnp.exp(log_lambda - log_size) * seen)
        log_none, log_rate = -size * spread, log_lambda + log_q - spread
        rising = jnp.cumsum(jnp.log1p(jnp.maximum(jnp.arange(most) - 1, 0) / size))
    log_likelihood = log_counted + log_none + _log_sum(sums, log_rate, rising)

    if "presence" in predictors:
        logit_omega = inference.linear_predictor("presence", predictors["presence"])
        numpyro.deterministic("logit_omega", logit_omega)
        if_absent = jnp.where(count[0] == 0, -logit_omega, -1e30)
        log_likelihood = log_sigmoid(logit_omega) + jnp.logaddexp(log_likelihood, if_absent)
    numpyro.factor("counts", sums.times * log_likelihood)


def _log_sum(sums: Sums, log_rate: jax.Array, rising: jax.Array | None) -> jax.Array:
    """log sum_m weight_m rising_m rate^m, for each sample."""
    samples, owner = len(log_rate), jnp.asarray(sums.owner)
    m = sums.first + jnp.arange(len(sums.log_weight))[:, None]
    terms = sums.log_weight + m * jnp.concatenate([log_rate, log_rate[owner]])
    rows = logsumexp(terms if rising is None else terms + rising[m.astype(int)], axis=0)
    if len(owner) == 0:
        return jnp.asarray(rows)
    head, further = rows[:samples], rows[samples:]
    top = jax.lax.stop_gradient(head).at[owner].max(jax.lax.stop_gradient(further))
    total = jnp.exp(head - top).at[owner].add(jnp.exp(further - top[owner]))
    return jnp.asarray(top + jnp.log(total))


def _row_sd(name: str, predictor: inference.Predictor) -> Any:
    return numpyro.sample(f"{name}_row_sd", inference.group_sd_prior(predictor))


def _visit_effects(
    mean: jax.Array, count: jax.Array, made: jax.Array, predictor: inference.Predictor
) -> jax.Array:
    """Given the chance on the visit with most animals, the other counts suggest their own."""
    sd, nothing = _row_sd("detection", predictor), jnp.zeros(count.shape[1])
    first = _guided("detection_first", mean[0], sd, nothing, nothing)
    if len(mean) == 1:
        return jnp.asarray(first[None])
    p = jax.nn.sigmoid(first)
    share = p * (count[1:] + 0.5) / (count[0] + 1)
    variance = (1 - share) / (count[1:] + 0.5) + (1 - p) / (count[0] + 1)
    information = (1 - share) ** 2 / variance * made[1:] * count[0] / (count[0] + 1)
    others = _guided("detection_others", mean[1:], sd, jnp.log(share / (1 - share)), information)
    return jnp.concatenate([first[None], others])


def _guided(name: str, mean: Any, sd: Any, guess: Any, information: Any) -> Any:
    """A Normal(mean, sd) effect, which the engine sees as its distance from where the data put it.

    `guess` and its precision, `information`, affect only how fast the chains mix.
    """
    stretch = jnp.sqrt(1 + sd**2 * information)
    pull = sd * information * (guess - mean) / stretch
    z = numpyro.sample(name, dist.Normal(-pull, stretch).to_event(mean.ndim))
    return mean + sd * (z + pull) / stretch
