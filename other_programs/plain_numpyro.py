"""The point-count models as one would write them without simbench, each fitted by `MCMC.run`."""

from collections.abc import Callable, Mapping
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import polars as pl
from jax import Array
from jax.scipy import special
from numpyro.infer import MCMC, NUTS

from simbench import Floats

BREAKS = np.array([0.0, 2, 3, 4, 5, 6, 7, 8, 9, 10])
_CDFS = {
    "exponential": lambda x, _: -jnp.expm1(-x),
    "gamma": lambda x, a: special.gammainc(a, x),
    "weibull": lambda x, a: -jnp.expm1(-(x**a)),
    "lognormal": lambda x, a: special.ndtr(jnp.log(x) / a),
}


def model_of(table: pl.DataFrame, options: Mapping[str, Any]) -> Callable[[], None]:
    """The model that an estimator with these options fits to a simulated table."""
    if "perception" in options:
        return _distance_removal(table, options["perception"])
    return _removal(table, options["family"], options["mixture"])


def _removal(table: pl.DataFrame, family: str, mixture: bool) -> Callable[[], None]:
    """It is given the interval totals, which are sufficient."""
    totals = np.array([(table["time_to"] == end).sum() for end in BREAKS[1:]])
    surveys = table["survey"].n_unique()

    def model() -> None:
        abundance = numpyro.sample("lambda", dist.LogNormal(1, 1))
        rate = (-2.3, 1.2) if family == "lognormal" else (-2.7, 2.25)
        phi = numpyro.sample("phi", dist.LogNormal(*rate))
        shape = numpyro.sample("shape", dist.HalfCauchy(1)) if family != "exponential" else 1
        gamma = numpyro.sample("gamma", dist.Uniform()) if mixture else 1
        by = 1 - gamma + gamma * _CDFS[family](phi * BREAKS[1:], shape)
        numpyro.deterministic("p_det", by[-1])
        chances = jnp.diff(by, prepend=0).clip(min=1e-300)
        numpyro.sample("totals", dist.Poisson(surveys * abundance * chances), obs=totals)

    return model


def _distance_removal(table: pl.DataFrame, perception: str) -> Callable[[], None]:
    found = table.drop_nulls("time")
    area, times = (found["distance"] / found["w"]).to_numpy() ** 2, found["time"].to_numpy()
    nodes, weights = np.polynomial.legendre.leggauss(32)
    surveys = table["survey"].n_unique()

    def steepness(kind: str) -> Array | float:
        if perception not in (kind, "combined"):
            return 0.0
        return numpyro.sample(kind, dist.LogNormal(0.35, 1)) ** -2

    def model() -> None:
        abundance = numpyro.sample("lambda", dist.LogNormal(1.5, 1))
        phi = numpyro.sample("phi", dist.LogNormal(-1.8, 1))
        state, event, u = steepness("state"), steepness("event"), (nodes + 1) / 2
        at = jnp.exp(-state * u) * -jnp.expm1(-10 * phi * jnp.exp(-event * u))
        p_det = numpyro.deterministic("p_det", weights / 2 @ at)
        each = jnp.log(abundance * phi) - (state + event) * area
        each -= phi * times * jnp.exp(-event * area)
        numpyro.factor("detections", each.sum() - surveys * abundance * p_det)

    return model


def run(model: Callable[[], None], draws: int = 1000, acceptance: float = 0.8) -> dict[str, Floats]:
    """Four chains of 1,000 warm-up steps and `draws`."""
    with jax.enable_x64():
        kernel = NUTS(model, target_accept_prob=acceptance)
        chains = {"num_chains": 4, "chain_method": "sequential"}
        mcmc = MCMC(kernel, num_warmup=1000, num_samples=draws, progress_bar=False, **chains)
        mcmc.run(jax.random.key(1))
        return {name: np.asarray(values) for name, values in mcmc.get_samples(True).items()}
