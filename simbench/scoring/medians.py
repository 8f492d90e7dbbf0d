"""Medians over replicates, for quantities that are one number."""

from collections.abc import Collection, Iterator
from typing import Any

import numpy as np
import polars as pl
from scipy import special

from simbench.arrays import Floats
from simbench.scoring.names import MEDIANS
from simbench.scoring.resampling import bootstrap_error
from simbench.scoring.uncertainty import ENDS, FEWEST_FOR_A_SIGN


def median_rows(
    scores: pl.DataFrame, summary: list[dict[str, Any]], quantities: Collection[str]
) -> list[dict[str, Any]]:
    """Rows for a summary. They share their quantiles with the rows of the means."""
    means = {(row["quantity"], row["metric"]): row for row in summary}
    return [
        means[quantity, score] | {"metric": MEDIANS[score]} | median_of(values)
        for quantity, score, (values,) in _series(scores, quantities, "value")
    ]


def median_differences(
    scores: pl.DataFrame, baseline: pl.DataFrame, quantities: Collection[str]
) -> list[dict[str, Any]]:
    """Estimator's median minus the baseline's, over the replicates in which both have a score."""
    paired = scores.filter(pl.col("metric").is_in(list(MEDIANS))).join(
        baseline.filter(pl.col("metric").is_in(list(MEDIANS))),
        on=["replicate", "quantity", "metric"],
        suffix="_baseline",
        maintain_order="left",
    )
    return [
        {"quantity": quantity, "metric": MEDIANS[score]} | median_difference(*both)
        for quantity, score, both in _series(paired, quantities, "value", "value_baseline")
    ]


@np.errstate(invalid="ignore")
def median_of(values: Floats) -> dict[str, Any]:
    """The Monte Carlo error is Price and Bonett's (2001), from two order statistics."""
    ordered, n, error = np.sort(values), len(values), None
    if n > 1:
        rank = max(round((n + 1) / 2 - n**0.5), 1)
        z = -special.ndtri(special.bdtr(rank - 1, n, 0.5))
        error = float((ordered[n - rank] - ordered[rank - 1]) / (2 * z))
    found = {"value": float(np.median(ordered)), "mcse": error, "n": n}
    if n >= FEWEST_FOR_A_SIGN:  # the interval that the sign test gives
        outside = int(special.bdtrik(0.025, n, 0.5))
        found |= dict(zip(ENDS, ordered[[outside, n - 1 - outside]].tolist(), strict=True))
    return found


@np.errstate(invalid="ignore")
def median_difference(values: Floats, baseline: Floats) -> dict[str, Any]:
    error = bootstrap_error(
        lambda picks: np.median(values[picks], axis=1) - np.median(baseline[picks], axis=1),
        len(values),
    )
    return {
        "value": float(np.median(values) - np.median(baseline)),
        "mcse": error,
        "n": len(values),
    }


def _series(
    scores: pl.DataFrame, quantities: Collection[str], *columns: str
) -> Iterator[tuple[str, str, list[Floats]]]:
    wanted = pl.col("metric").is_in(list(MEDIANS)), pl.col("quantity").is_in(list(quantities))
    grouped = scores.filter(*wanted).group_by("quantity", "metric", maintain_order=True)
    for quantity, score, *lists in grouped.agg(*columns).iter_rows():
        yield quantity, score, [np.array(values, dtype=float) for values in lists]
