"""The two models. Detections are a Poisson process in time and distance, so N is summed out."""

from collections.abc import Mapping
from typing import Any

import jax.numpy as jnp
import numpyro
import numpyro.distributions as dist
from jax import Array
from jax.scipy.special import gammaln

from simbench import inference

from .families import FAMILIES, log_one_less
from .perception import Cues, Perception
from .quantities import LOG_SIZE
from .tally import Observed

Predictors = Mapping[str, inference.Predictor]
Priors = Mapping[str, Any]
View = tuple[Array, Array] | None
"""Times and distances at which to give the curves of an average survey, for its report."""


def removal(
    observed: Observed,
    predictors: Predictors,
    priors: Priors,
    view: View,
    *,
    family: str,
    mixture: bool,
) -> None:
    """Times to detection follow F(t) = 1 - gamma + gamma F_family(phi t) (equation 2.2)."""
    curve = FAMILIES[family]
    log_phi = inference.linear_predictor("detection", predictors["detection"])
    shape = numpyro.sample("shape", dist.HalfCauchy(priors["shape"])) if curve.has_shape else 1.0
    gamma = numpyro.sample("gamma", _share(*priors["gamma"])) if mixture else 1.0

    edges = observed.edges
    later = jnp.log(gamma) + curve.log_survival(log_phi[edges.pattern] + jnp.log(edges.time), shape)
    log_survival = jnp.append(later, 0)
    start, stop = log_survival[edges.of_binned.T]
    log_time = jnp.log(observed.exact.time[:, 0])
    log_density = curve.log_density(log_phi[observed.exact.pattern] + log_time, shape) - log_time
    log_chances = start + log_one_less(stop - start), jnp.log(gamma) + log_density
    p_det = -jnp.expm1(log_survival[edges.of_end])
    _count(observed, predictors["abundance"], p_det, p_det, log_chances)
    if view is not None:
        missed = jnp.exp(curve.log_survival(_average(log_phi, observed) + jnp.log(view[0]), shape))
        numpyro.deterministic("by_time", 1 - gamma * missed)


def distance_removal(
    observed: Observed,
    predictors: Predictors,
    priors: Priors,
    view: View,
    *,
    hazard_rate: bool,
    weibull: bool,
    two_groups: bool,
    band_nodes: int,
    is_open: bool,
) -> None:
    """A share g_S(r) can be perceived, and each of their cues is noticed with chance g_E(r).

    A perception that has no predictor has g = 1. `band_nodes` is 0 if distances are exact.
    """
    log_phi = inference.linear_predictor("detection", predictors["detection"])
    kinds = [kind for kind in ("state", "event") if kind in predictors]
    log_sigma = {kind: inference.linear_predictor(kind, predictors[kind]) for kind in kinds}
    shape = numpyro.sample("shape", dist.HalfCauchy(priors["shape"])) if weibull else None
    groups: list[tuple[Any, Any]] = [(1.0, log_phi)]
    if two_groups:
        gamma = numpyro.sample("gamma", _share(*priors["gamma"]))
        gain = numpyro.sample("easy_gain", dist.Exponential(priors["easy_gain"]))
        groups = [(gamma, log_phi), (1 - gamma, log_phi + gain)]
    b = None
    if hazard_rate:
        # With no outer limit, only a shape above 2 gives a finite number of detections.
        excess = numpyro.sample("hazard_excess", dist.LogNormal(*priors["hazard_shape"]))
        b = numpyro.deterministic("hazard_shape", 2 * is_open + excess)

    cues = Cues(groups, shape)
    perception = Perception(cues, log_sigma, b)
    available, p_det = cues.by(observed.duration), perception.p_det(observed.duration)
    counted = p_det + available * perception.beyond_w() if is_open else p_det
    log_chances = (
        perception.log_chance(observed.binned, cues.log_within, band_nodes),
        perception.log_chance(observed.exact, cues.log_at, band_nodes),
    )
    share = _count(observed, predictors["abundance"], p_det, counted, log_chances)
    availability = numpyro.deterministic("availability", (share * available).sum())
    numpyro.deterministic("perceptibility", (share * p_det).sum() / availability)
    if view is not None:
        average = Perception(
            Cues([(part, _average(rate, observed)) for part, rate in groups], shape),
            {kind: _average(scale, observed) for kind, scale in log_sigma.items()},
            b,
        )
        numpyro.deterministic("by_time", average.p_det(view[0]))
        numpyro.deterministic("by_distance", average.detected(view[1], observed.duration.max()))


def _average(by_pattern: Array, observed: Observed) -> Array:
    return jnp.average(by_pattern, weights=observed.surveys, keepdims=True)


def _share(a: float, b: float) -> dist.Distribution:
    return dist.Uniform() if a == b == 1 else dist.Beta(a, b)  # the first is far quicker to draw


def _count(
    observed: Observed,
    abundance: inference.Predictor,
    p_det: Array,
    counted: Array,
    log_chances: tuple[Array, Array],
) -> Array:
    """Add abundance and the likelihood; return each pattern's share of the animals.

    `counted` is the expected count for each animal within w, which is above `p_det` only if
    animals beyond w are counted too.
    """
    surveys = observed.surveys
    typical = jnp.log((surveys * counted).sum() / surveys.sum() + 1e-3)
    log_lambda = inference.linear_predictor("abundance", abundance, shift=typical)
    expected = jnp.exp(log_lambda) * counted
    binned = log_lambda[observed.binned.pattern] + log_chances[0]
    exact = log_lambda[observed.exact.pattern] + log_chances[1]
    detections = (observed.binned.animals * binned).sum() + (observed.exact.animals * exact).sum()
    log_likelihood, terms = (
        observed.constant + detections - (surveys * expected).sum(),
        [expected, binned, exact],
    )
    if (totals := observed.totals) is not None:
        terms.append(_clumping(expected[totals.pattern], totals.animals))
        log_likelihood += (totals.surveys * terms[-1]).sum()
    numpyro.factor("counts", log_likelihood)

    numpyro.deterministic("terms", jnp.concatenate(terms))
    present = surveys * jnp.exp(log_lambda)
    numpyro.deterministic("lambda", present.sum() / surveys.sum())
    numpyro.deterministic("p_det", (present * p_det).sum() / present.sum())
    numpyro.deterministic("missed_each", jnp.exp(log_lambda) * (1 - p_det))
    numpyro.deterministic("missed", (present * (1 - p_det)).sum())
    return jnp.asarray(present / present.sum())


def _clumping(expected: Array, animals: Any) -> Array:
    """The log of a survey's negative binomial chance of its total, over its Poisson chance."""
    size = numpyro.deterministic(
        "size", jnp.exp(numpyro.sample("log_size", dist.Normal(*LOG_SIZE)))
    )
    rising = gammaln(size + animals) - gammaln(size) - animals * jnp.log(size)
    return jnp.asarray(rising - (size + animals) * jnp.log1p(expected / size) + expected)
