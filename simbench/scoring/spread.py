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


def single_numbers(estimates: pl.DataFrame, scored: Collection[str]) -> dict[str, pl.DataFrame]:
    """The estimates of each scalar, and of each named unit that is `scored` by itself."""
    named = estimates.drop_nulls("truth").with_columns(
        name=FULL_NAME, error=pl.col("estimate") - pl.col("truth")
    )
    columns = "name", "replicate", "truth", "error", "sd", "lower_95", "upper_95"
    kept = named.filter(pl.col("name").is_in(list(scored))).select(columns)
    return {
        str(key): own.drop("name") for (key,), own in kept.group_by("name", maintain_order=True)
    }


@np.errstate(all="ignore")
def spread(quantity: str, own: pl.DataFrame) -> list[dict[str, Any]]:
    error, n = own["error"].to_numpy(), len(own)
    empirical = error.std(ddof=1)
    found = {"empirical_se": (empirical, empirical / np.sqrt(2 * (n - 1)))}
    if not own["sd"].has_nulls():
        variance = own["sd"].to_numpy() ** 2
        model = np.sqrt(variance.mean())
        relative = variance.var(ddof=1) / (4 * n * model**4)
        ratio = model / empirical
        found["model_se"] = model, model * np.sqrt(relative)
        found["se_error"] = 100 * (ratio - 1), 100 * ratio * np.sqrt(relative + 1 / (2 * (n - 1)))
    if not own["lower_95"].has_nulls():
        centre = own["truth"].to_numpy() + error.mean()
        share = (
            (own["lower_95"].to_numpy() <= centre) & (centre <= own["upper_95"].to_numpy())
        ).mean()
        found["bias_eliminated_coverage_95"] = share, np.sqrt(share * (1 - share) / n)
    return [
        {"quantity": quantity, "metric": metric, "value": value, "mcse": mcse, "n": n}
        for metric, (value, mcse) in found.items()
        if np.isfinite(value)
    ]


@np.errstate(all="ignore")
def relative_precision(
    quantity: str, own: pl.DataFrame, baseline: pl.DataFrame
) -> list[dict[str, Any]]:
    """The percent gain in precision over the baseline."""
    tables = own, baseline
    places = np.intersect1d(own["replicate"], baseline["replicate"], return_indices=True)[1:]
    both: Floats = np.stack([t["error"].to_numpy()[i] for t, i in zip(tables, places, strict=True)])
    if (n := both.shape[1]) > 1:
        ratio = both[1].var() / both[0].var()
        mcse = 200 * ratio * np.sqrt(max(1 - np.asarray(np.corrcoef(both))[0, 1] ** 2, 0) / (n - 1))
        if np.isfinite(mcse):
            measure = {"value": 100 * (ratio - 1), "mcse": mcse, "n": n}
            return [{"quantity": quantity, "metric": "relative_precision"} | measure]
    return []
