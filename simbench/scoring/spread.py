"""Measures of how one number varies over replicates, which no single replicate has.

They and their Monte Carlo errors are those of Morris, White and Crowther (2019, table 6), taken
over estimate - truth so that they hold where the truth varies.
"""

from collections.abc import Collection
from typing import Any

import numpy as np
import polars as pl

from simbench.arrays import Floats

FULL_NAME = pl.coalesce(pl.format("{}[{}]", "quantity", "unit"), "quantity")
NOT_A_PART = pl.col("unit").is_null() | ~pl.col("unit").is_null().any().over("quantity")
"""Where a quantity has a whole and its parts, as N_region has, its own name means the whole."""


def by_name(estimates: pl.DataFrame, scored: Collection[str]) -> pl.DataFrame:
    """Each row under its quantity, and again as `beta[x1]` if that is `scored` by itself."""
    singly = estimates.drop_nulls("unit").with_columns(quantity=FULL_NAME)
    return pl.concat(
        [estimates.filter(NOT_A_PART), singly.filter(pl.col("quantity").is_in(list(scored)))]
    )


def single_numbers(estimates: pl.DataFrame, scored: Collection[str]) -> dict[str, pl.DataFrame]:
    """The estimates of each scalar, and of each named unit that is `scored` by itself."""
    named = estimates.drop_nulls(["truth", "estimate"]).with_columns(
        name=FULL_NAME, error=pl.col("estimate") - pl.col("truth")
    )
    columns = "name", "replicate", "truth", "error", "sd", "lower_95", "upper_95"
    kept = named.filter(pl.col("name").is_in(list(scored))).select(columns)
    return {
        str(key): rows.drop("name") for (key,), rows in kept.group_by("name", maintain_order=True)
    }


@np.errstate(all="ignore")
def spread(quantity: str, rows: pl.DataFrame) -> list[dict[str, Any]]:
    """Each measure uses the replicates that have what it needs."""
    if (n := len(rows)) < 2:
        return []
    error, sd, truth, lower, upper = (
        rows[name].to_numpy() for name in ("error", "sd", "truth", "lower_95", "upper_95")
    )
    empirical = error.std(ddof=1)
    found = {"empirical_se": (empirical, empirical / np.sqrt(2 * (n - 1)), n)}
    if level := abs(truth.mean()):
        # A ratio's estimates often have a long tail, so this error does not assume normality.
        squares = (error - error.mean()) ** 2
        uncertainty = squares.std(ddof=1) / (2 * empirical * np.sqrt(n)) if empirical else 0.0
        found["cv"] = empirical / level, uncertainty / level, n
    if (with_sd := len(variance := sd[~np.isnan(sd)] ** 2)) > 1:
        model = np.sqrt(variance.mean())
        relative = variance.var(ddof=1) / (4 * with_sd * model**4)
        ratio = model / empirical
        ratio_error = 100 * ratio * np.sqrt(relative + 1 / (2 * (n - 1)))
        found["model_se"] = model, model * np.sqrt(relative), with_sd
        found["se_error"] = 100 * (ratio - 1), ratio_error, with_sd
    has_ends = ~np.isnan(lower) & ~np.isnan(upper)
    if (with_ends := int(has_ends.sum())) and np.isfinite(error.mean()):
        centre = truth + error.mean()
        share = ((lower <= centre) & (centre <= upper))[has_ends].mean()
        share_error = np.sqrt(share * (1 - share) / with_ends)
        found["bias_eliminated_coverage_95"] = share, share_error, with_ends
    return [
        {"quantity": quantity, "metric": metric, "value": value, "mcse": mcse, "n": n}
        for metric, (value, mcse, n) in found.items()
        if np.isfinite(value)
    ]


@np.errstate(all="ignore")
def relative_precision(
    quantity: str, singles: pl.DataFrame, baseline: pl.DataFrame
) -> list[dict[str, Any]]:
    """The percent gain in precision over the baseline."""
    tables = singles, baseline
    places = np.intersect1d(singles["replicate"], baseline["replicate"], return_indices=True)[1:]
    both: Floats = np.stack([t["error"].to_numpy()[i] for t, i in zip(tables, places, strict=True)])
    if (n := both.shape[1]) > 1:
        ratio = both[1].var() / both[0].var()
        mcse = 200 * ratio * np.sqrt(max(1 - np.asarray(np.corrcoef(both))[0, 1] ** 2, 0) / (n - 1))
        if np.isfinite(mcse):
            measure = {"value": 100 * (ratio - 1), "mcse": mcse, "n": n}
            return [{"quantity": quantity, "metric": "relative_precision"} | measure]
    return []
