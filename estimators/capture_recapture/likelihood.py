"""The models M0, Mt and Mb of Otis et al. (1978), and Mh with two classes (Pledger 2000)."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.scipy.special import gammaln

from simbench import Bools, Captures, Floats, at_large, caught_before, inference

_LOGIT_P, _OCCASION_SD, _GAP = (-0.5, 1.6), 1.0, (0.4, 0.6)


def outcomes_of(histories: Floats, lost: Bools | None = None) -> Floats:
    """Shaped (animals, 4, occasions): caught and missed when unmarked, and the same when marked.

    An animal that was `lost` has no outcome after its last capture.
    """
    marked, missed = caught_before(histories), (1 - histories) * at_large(histories, lost)
    return np.stack([m * y for m in (1 - marked, marked) for y in (histories, missed)], 1)


def condensed(data: Captures, capture_model: str) -> tuple[Floats, Floats]:
    """Outcomes and their weights, in as few rows as the model can tell apart."""
    if capture_model == "Mh" and data.lost is not None:
        assert data.histories is not None
        was_caught = data.histories.any(axis=1)
        outcomes = outcomes_of(data.histories, data.lost)[was_caught]
        examples, kind = inference.unique_rows(outcomes.sum(axis=2))
        return outcomes[examples], np.bincount(kind, np.asarray(data.weights)[was_caught]).astype(
            float
        )
    if capture_model == "Mh" or data.caught is None:
        return outcomes_of(np.tri(data.occasions)), np.asarray(data.frequencies)
    assert data.recaptured is not None
    assert data.marked is not None
    first = data.caught - data.recaptured
    totals = first, data.animals - first.cumsum(), data.recaptured, data.marked - data.recaptured
    return np.array([totals]), np.ones(1)


def closed_population(outcomes: Any, weights: Any, animals: Any, name: str, is_full: bool) -> None:
    """The full likelihood, with a real N; or else that given who was caught.

    The second is what is left of the first when N has the prior 1 / N and is summed out.
    """
    occasions, shares = outcomes.shape[-1], jnp.ones(1)
    mean, sd = _LOGIT_P
    if name == "Mt":
        covariance = sd**2 + _OCCASION_SD**2 * np.eye(occasions)
        logit_p = numpyro.sample("logit_p", dist.MultivariateNormal(mean, covariance))
    else:
        logit_p = numpyro.sample("logit_p", dist.Normal(mean, sd))
    if name == "Mh":
        share = numpyro.sample("share", dist.Beta(1.0, 1.0))
        gap = numpyro.sample("logit_gap", dist.LogNormal(*_GAP))
        shares, logit_p = jnp.stack([1 - share, share]), logit_p + gap * np.array([[-0.5], [0.5]])
    p = c = jnp.broadcast_to(jax.nn.sigmoid(logit_p), (len(shares), occasions))
    if name == "Mb":
        c = numpyro.sample("p_recapture", dist.Beta(1.0, 1.0)) * jnp.ones_like(p)
    chances = numpyro.deterministic("chances", jnp.stack([p, 1 - p, c, 1 - c], axis=1))
    numpyro.deterministic("shares", shares)
    numpyro.deterministic("p_det", shares @ p.mean(axis=1))
    never = shares @ (1 - p).prod(axis=1)
    numpyro.deterministic("p_ever", 1 - never)

    by_class = jnp.einsum("aot,kot->ak", outcomes, jnp.log(chances)) + jnp.log(shares)
    numpyro.factor("caught", weights @ jax.nn.logsumexp(by_class, axis=1))
    if is_full:
        missed = numpyro.sample("missed", dist.HalfCauchy(animals / 2), infer={"may_be_zero": True})
        ways = gammaln(animals + missed + 1) - gammaln(missed + 1)
        numpyro.factor("never", ways + missed * jnp.log(never))
    else:
        numpyro.factor("given_caught", -animals * jnp.log1p(-never))
