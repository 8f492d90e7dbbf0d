"""Poisson regression by iterated least squares, for counts that may vary more than Poisson ones."""

from dataclasses import dataclass, replace

import numpy as np
from scipy import sparse

from simbench.arrays import Bools, Floats, Ints
from simbench.errors import NotApplicable
from simbench.inference.formula.design import Design

_MOST_STEPS, _LONGEST_STEP = 25, 2.0


@dataclass(frozen=True)
class PoissonRegression:
    """`covariance` is that for Poisson counts. Terms that are not `estimated` are held at 0.

    `influence`, shaped (rows, terms), is how far one more animal in a row moves each coefficient.
    `centres` has each stratum's mean row of the design, weighted by the fitted `mean`.
    """

    coefficients: Floats
    covariance: Floats
    mean: Floats
    influence: Floats
    estimated: Bools
    centres: Floats
    dispersion: float
    df: int


def poisson_regression(
    count: Floats, design: Design, strata: Ints | None = None, weight: Floats | None = None
) -> PoissonRegression:
    """Each of the `strata`, numbered from 0, has a level of its own, which is not returned.

    Those levels are profiled out, so the time taken grows only as fast as the rows. A row
    with a sampling `weight` stands for so many like it, and the covariance is then a sandwich.
    """
    if weight is not None:
        scaled = replace(design, offset=design.offset + np.log(weight))
        best = poisson_regression(weight * count, scaled, strata)
        mean, influence = best.mean / weight, best.influence * weight[:, None]
        return replace(
            best,
            covariance=influence.T * mean @ influence,
            mean=mean,
            influence=influence,
            dispersion=_dispersion(count, mean, best.df),
        )
    matrix, rows = design.matrix, np.arange(len(count))
    level = np.zeros_like(rows) if strata is None else strata
    sums = sparse.csr_array((np.ones(len(rows)), (level, rows)))
    totals = sums @ count

    def fitted(coefficients: Floats) -> tuple[Floats, Floats]:
        mean = np.exp(matrix @ coefficients + design.offset)
        if strata is None:
            return mean, np.zeros((1, matrix.shape[1]))
        shares = mean / (sums @ mean)[level]
        return shares * totals[level], sums @ (shares[:, None] * matrix)

    start = np.log(count.sum() / np.exp(design.offset).sum())
    coefficients = np.linalg.lstsq(matrix, np.full(len(rows), start if strata is None else 0))[0]
    mean, centres = fitted(coefficients)
    estimated = _independent((matrix - centres[level])[mean > 0])
    covariance = np.zeros((len(estimated),) * 2)
    for _ in range(_MOST_STEPS):
        centred = (matrix - centres[level])[:, estimated]
        covariance[np.ix_(estimated, estimated)] = np.linalg.inv(centred.T * mean @ centred)
        step = covariance @ ((count - mean) @ matrix)
        if (longest := abs(step).max()) < 1e-8:
            break
        coefficients = coefficients + step * min(1, _LONGEST_STEP / longest)
        mean, centres = fitted(coefficients)
    else:
        raise NotApplicable(
            f"The effect of {design.names[abs(step).argmax()]} has no finite estimate, as when "
            "nothing was counted at one level. Merge that level with another, or leave it out."
        )
    is_used = mean > 0
    df = int(is_used.sum() - estimated.sum() - (0 if strata is None else (totals > 0).sum()))
    influence = (matrix - centres[level]) @ covariance
    return PoissonRegression(
        coefficients,
        covariance,
        mean,
        influence,
        estimated,
        centres,
        _dispersion(count, mean, df),
        df,
    )


def _dispersion(count: Floats, mean: Floats, df: int) -> float:
    pearson = ((count - mean)[mean > 0] ** 2 / mean[mean > 0]).sum()
    return float(pearson / df) if df > 0 else np.nan


def covariance_root(covariance: Floats) -> Floats:
    """R such that R R' is the matrix, less any directions in which that is negative."""
    variances, axes = np.linalg.eigh(covariance)
    return np.asarray(axes * np.sqrt(variances.clip(min=0)))


def _independent(matrix: Floats) -> Bools:
    """The columns that are not a combination of earlier ones."""
    products, kept = matrix.T @ matrix, np.zeros(matrix.shape[1], dtype=bool)
    for j in range(len(kept)):
        if products[j, j] > 1e-9 * len(matrix):
            kept[j] = True
            products = products - np.outer(products[j], products[j]) / products[j, j]
    return kept
