"""The paper's checks of a fitted regression: runs among residuals, cross-validation, a plot."""

from __future__ import annotations

import numpy as np
from scipy import special

from simbench import Curve, Estimate, Floats, Ints

from .regression import Counts, Maximum, maximise

_FOLDS, _DRAWS = 10, 1000


def efficiency(data: Counts, fitted: Maximum) -> Floats:
    return np.asarray(
        special.expit(data.matrix[:, fitted.columns] @ fitted.point[:-1] + data.offset)
    )


def runs_test(data: Counts, fitted: Maximum, site: Ints) -> dict[str, Estimate]:
    """Wald and Wolfowitz's, on the signs of residuals by site. Few runs mean dependence."""
    above = (data.count > data.trials * efficiency(data, fitted))[np.argsort(site, kind="stable")]
    n, pairs = len(above), 2 * int(above.sum()) * int((~above).sum())
    if pairs <= n:
        return {}
    runs = 1 + (above[1:] != above[:-1]).sum()
    z = (runs - 1 - pairs / n) / np.sqrt(pairs * (pairs - n) / (n**2 * (n - 1)))
    return {"runs_z": Estimate(z), "runs_p": Estimate(special.ndtr(z))}


def cross_validate(
    data: Counts, fitted: Maximum, site: Ints, rng: np.random.Generator
) -> dict[str, Estimate]:
    """Predicted less measured efficiency, with whole sites left out a tenth at a time."""
    from scipy import stats  # slow to import

    sites, number = np.unique(site, return_inverse=True)
    if len(sites) < 2:
        return {}
    fold = (rng.permutation(len(sites)) % _FOLDS)[number]
    predicted, dispersion = np.empty(len(fold)), np.empty(len(fold))
    for left_out in np.unique(fold):
        refit = maximise(data.take(fold != left_out), fitted.columns, fitted.point)
        predicted[fold == left_out] = efficiency(data.take(fold == left_out), refit)
        dispersion[fold == left_out] = max(refit.dispersion, 1e-8)
    error = predicted - data.count / data.trials
    chance = predicted.clip(1e-9, 1 - 1e-9)
    spread = stats.betabinom(data.trials, chance / dispersion, (1 - chance) / dispersion)
    inside = (spread.cdf(data.count) > 0.05) & (spread.cdf(data.count - 1) < 0.95)
    return {
        "cv_bias": Estimate(error.mean()),
        "cv_rmse": Estimate(np.sqrt((error**2).mean())),
        "cv_coverage_90": Estimate(inside.mean()),
    }


def count_check(data: Counts, fitted: Maximum, rng: np.random.Generator) -> Curve:
    """How many rows have each tenth of their baseline counted, in the data and under the model."""
    chance = efficiency(data, fitted).clip(1e-9, 1 - 1e-9)
    a, b = np.stack([chance, 1 - chance]) / max(fitted.dispersion, 1e-8)
    counts = np.vstack([data.count, rng.binomial(data.trials, rng.beta(a, b, (_DRAWS, len(a))))])
    tenths = np.minimum(10 * counts // data.trials, 9)
    observed, *predicted = (np.bincount(row, minlength=10) for row in tenths)
    names = [f"{low}-{low + 10}" for low in range(0, 100, 10)]
    labels = "Shares counted", "Count over baseline (%)", "Rows"
    return Curve(*labels, names, Estimate.from_draws(predicted), observed)
