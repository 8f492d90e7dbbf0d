"""The figures of a double-sampling fit."""

from __future__ import annotations

from collections.abc import Iterator

import numpy as np
from scipy import special

from simbench import Curve, DoubleSample, Estimate, Floats, Survey, inference


def detection_curves(
    formula: str, survey: Survey, design: inference.Design, beta: Floats
) -> Iterator[Curve]:
    """psi against each covariate, at an average site, with the other terms at their means."""
    for column in inference.formula_columns(formula):
        values, rows = inference.column_profile(formula, survey, design.fitted, column)
        if values:
            psi = special.expit(beta @ rows.T + design.offset[design.fitted].mean())
            name, words = survey.header(column), "Chance of being counted, at average other terms"
            x = [f"{v:g}" if isinstance(v, float) and len(values) < 3 else v for v in values]
            yield Curve(name, f"{name} (as recorded)", words, x, Estimate.from_draws(psi))


def count_check(data: DoubleSample, logit: Floats, size: Floats, rng: np.random.Generator) -> Curve:
    """The counts of the calibration units, beside new ones drawn from the fitted model."""
    counts = rng.binomial(size.astype(np.int64), special.expit(logit[data.train]))
    fitted, rows = Estimate.from_draws(counts.T), np.flatnonzero(data.train) + 1
    title = "Counts in calibration units"
    return Curve(title, "Row of the data", "Count (animals)", rows, fitted, data.count[data.train])
