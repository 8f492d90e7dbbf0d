"""A formula's linear predictor inside a NumPyro model."""

from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist

from simbench.arrays import Floats, Ints
from simbench.inference.formula.design import Design


class Predictor(NamedTuple):
    """A design and its priors, as data for a model.

    `level` is 1 for the intercept, or for the cell means that stand in for it, and otherwise 0.
    `groups` and `sizes` hold each grouping's level for every row, and its number of levels.
    """

    matrix: Floats
    offset: Floats
    groups: tuple[Ints, ...]
    sizes: tuple[int, ...]
    level: Floats
    prior_mean: Floats
    prior_sd: Floats
    prior_group_scale: Floats

    @classmethod
    def of(
        cls,
        design: Design,
        rows: Ints,
        *,
        intercept: tuple[float, float],
        slope_sd: float,
        group_scale: float = 1.0,
    ) -> Self:
        """Normal coefficients, the intercept's given as (mean, sd), and half-Cauchy group sds."""
        sums = design.matrix.cumsum(axis=1)
        binary = np.logical_and.accumulate(np.isin(sums, (0, 1)).all(axis=0))
        complete = np.flatnonzero(binary & (sums == 1).all(axis=0))
        level = np.arange(len(design.names)) <= (complete[0] if len(complete) else -1)
        return cls(
            design.matrix[rows],
            design.offset[rows],
            tuple(levels[rows] for levels in design.groups.values()),
            tuple(int(levels.max()) + 1 for levels in design.groups.values()),
            level.astype(float),
            np.where(level, intercept[0], 0.0),
            np.where(level, intercept[1], slope_sd),
            np.array(group_scale, dtype=float),
        )


def linear_predictor(name: str, predictor: Predictor, *, shift: Any = 0.0) -> jax.Array:
    """Sample coefficients (the site `name`) and random effects (`name_sd`); return each row's sum.

    The engine sees the intercept plus `shift`, which changes neither prior nor posterior. Where
    the data fix only a product, as of abundance and detection, passing the log of the other
    factor turns a thin curved ridge into an easy shape.
    """
    moved = shift * predictor.level
    prior = dist.Normal(predictor.prior_mean + moved, predictor.prior_sd).to_event(1)
    beta = numpyro.deterministic(name, numpyro.sample(f"{name}_shifted", prior) - moved)
    total = predictor.offset + (predictor.matrix * beta).sum(axis=1)
    if predictor.groups:
        spread = dist.HalfCauchy(predictor.prior_group_scale).expand([len(predictor.groups)])
        sd = numpyro.sample(f"{name}_sd", spread.to_event(1))
        for k, (levels, size) in enumerate(zip(predictor.groups, predictor.sizes, strict=True)):
            z = numpyro.sample(f"{name}_z{k}", dist.Normal().expand([size]).to_event(1))
            total += sd[k] * z[levels]
    return jnp.asarray(total)
