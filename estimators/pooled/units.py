"""What a pooled fit says about each row of the survey."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np
import polars as pl

from simbench import DoubleSample, Estimate, Floats, inference

from ..double_sampling.quantities import mean_abundance
from .model import Model
from .prediction import Prospects
from .sampler import Posterior

_LEAST_SHARE = 0.05
_ABOVE = "the count is above any likely N, and is put down to double counting. Check it."
_OUTSIDE = "the count is far outside what the calibration units suggest, so N is unreliable."


class Units(NamedTuple):
    estimates: dict[str, Estimate]
    flags: list[tuple[int, str]]
    predictive: Callable[[pl.DataFrame], Floats] | None


def draw_units(
    model: Model,
    posterior: Posterior,
    designs: tuple[inference.Design, inference.Design],
    data: DoubleSample,
    rng: np.random.Generator,
) -> Units:
    rows, new = data.rows[data.train], ~data.train
    drawn, predictive = {"train": (rows, posterior.abundance, posterior.psi)}, None
    is_above = model.counts > np.quantile(posterior.abundance, 0.99, axis=0)
    flags = [(int(row), _ABOVE) for row in rows[is_above]]
    if new.any():
        rows, prospects = data.rows[new], Prospects.of(model, posterior, designs, new, rng)
        size, psi, share = prospects.given(data.count[new], rng)
        drawn["pred"], predictive = (rows, size.T, psi.T), partial(prospects.log_predictive, rows)
        flags += [(int(row), _OUTSIDE) for row in rows[share < _LEAST_SHARE]]
    estimates = {}
    for name, (rows, size, psi) in drawn.items():
        estimates[f"N_{name}"] = Estimate.from_draws(size, rows)
        estimates[f"psi_{name}"] = Estimate.from_draws(psi, rows)
    estimates |= mean_abundance([size.astype(float) for _, size, _ in drawn.values()], rng)
    return Units(estimates, sorted(flags), predictive)
