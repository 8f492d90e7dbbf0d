"""The likelihood of distances, and of the number of detections (Buckland et al. 2001)."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from jax.scipy import special

from simbench import Distances, Floats, Ints, inference

from ..point_counts.perception import log_detection

HAZARD_SHAPE = (1.0, 0.6)  # the mean and sd of the normal prior on its log
_BINS, _NODES = 10, 80


class Records(NamedTuple):
    """Distances are shares of w. Detections with the same covariates of scale share a `pattern`.

    `place` is a record's distance if that is exact, and otherwise its band among the `edges`.
    `constant` is the part of its log density that no parameter changes.
    """

    pattern: Ints
    place: Any
    number: Floats
    constant: Floats
    edges: Floats
    log_w: Floats

    @classmethod
    def of(cls, data: Distances, pattern: Ints) -> "Records":
        far = data.distance[:, 1]
        place: Any
        if data.breaks is None:
            place, edges = far / data.w, np.linspace(data.left / data.w, 1, _BINS + 1)
            constant = np.log((2 * place.clip(min=1e-4) if data.is_point else 1 + 0 * far) / data.w)
        else:
            place, edges, constant = (
                np.searchsorted(data.breaks, far) - 1,
                data.breaks / data.w,
                0 * far,
            )
        columns = [inference.pad(each, growth=0.5) for each in (pattern, place)]
        columns += [inference.pad(each, fill=0, growth=0.5) for each in (data.number, constant)]
        return cls(*columns, edges, np.log(data.w))  # type: ignore[call-arg]


def distance_model(
    records: Records,
    predictors: Mapping[str, inference.Predictor],
    samples: Any,
    is_point: bool,
    is_hazard_rate: bool,
) -> None:
    """If there are `samples`, they are the pattern, hectares and Poisson count of each."""
    log_sigma = inference.linear_predictor("scale", predictors["scale"]) - records.log_w
    shape = (
        numpyro.sample("hazard_shape", dist.LogNormal(*HAZARD_SHAPE)) if is_hazard_rate else None
    )
    log_sigma = log_sigma.clip(-15, 15) + (0 if is_hazard_rate else math.log(2) / 2)
    in_band = _detected_in_bands(records.edges, log_sigma, shape, is_point) + 1e-300
    seen = in_band.sum(axis=1)
    searched = 1 - records.edges[0] ** (2 if is_point else 1)  # less than 1 if left is set
    p = numpyro.deterministic("p", seen / searched)
    shares = numpyro.deterministic("shares", in_band / seen[:, None])

    if jnp.issubdtype(records.place.dtype, jnp.integer):
        log_density = jnp.log(shares)[records.pattern, records.place]
    else:
        pattern = records.pattern if len(p) > 1 else 0
        log_density = (
            log_detection(records.place, log_sigma[pattern], shape) - jnp.log(seen)[pattern]
        )
    numpyro.factor("distances", records.number * log_density + records.constant)
    if samples is not None:
        pattern, hectares, count = samples
        density = jnp.exp(inference.linear_predictor("abundance", predictors["abundance"]))
        numpyro.sample("counts", dist.Poisson(density * hectares * p[pattern]), obs=count)


def _detected_in_bands(edges: Any, log_sigma: Any, shape: Any, is_point: bool) -> Any:
    """The share of the animals within w that are in each band and are seen; (patterns, bands)."""
    sigma = jnp.exp(log_sigma)[:, None]
    if shape is None and is_point:
        near, far = (edges[:-1] / sigma) ** 2, (edges[1:] / sigma) ** 2
        return -(sigma**2) * jnp.exp(-near) * jnp.expm1(near - far)
    if shape is None:
        return -sigma * math.sqrt(math.pi) / 2 * jnp.diff(special.erfc(edges / sigma))
    nodes, weights = np.polynomial.legendre.leggauss(max(_NODES // (len(edges) - 1), 4))
    widths = jnp.diff(edges)[:, None]
    distance = edges[:-1, None] + widths * (1 + nodes) / 2
    seen = jnp.exp(log_detection(distance, log_sigma[:, None, None], shape))
    return (seen * weights * widths * (distance if is_point else 0.5)).sum(axis=-1)
