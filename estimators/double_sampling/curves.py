"""The model check of a double-sampling fit."""

from __future__ import annotations

import numpy as np
from scipy import special

from simbench import Curve, DoubleSample, Estimate, Floats, Singles


def count_check(
    data: DoubleSample, logit: Singles, size: Floats, rng: np.random.Generator
) -> Curve:
    """The counts of the calibration units, beside new ones drawn from the fitted model."""
    counts = rng.binomial(size.astype(np.int64), special.expit(logit[data.train]))
    fitted, rows = Estimate.from_draws(counts.T), data.rows[data.train]
    title = "Counts in calibration units"
    return Curve(title, "Row of the data", "Count (animals)", rows, fitted, data.count[data.train])
