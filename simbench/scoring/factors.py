"""Which settings of a study drive its judged metric: an analysis of variance of the verdict."""

import itertools
from collections.abc import Mapping
from typing import Any

import numpy as np
import polars as pl

from simbench.arrays import Floats, Ints

SCHEMA = pl.Schema({"term": pl.String, "share": pl.Float64, "scale": pl.String})
_WILD = 30  # times the upper quartile of the sizes
_MOST_SWEEPS = 200


def settings_of(study: Mapping[str, Any]) -> pl.DataFrame:
    """Each cell's level of each factor that varies, as text. Named cells are a factor too."""
    places = study.get("grid", {})
    if not any(place["point"] for place in places.values()):
        return pl.DataFrame({"cell": list(study["cells"])})
    taken = {"cell": "cell_parameter", "estimator": "estimator_parameter"}
    rows = [
        {"cell": cell, "named cell": place["cell"]}
        | {taken.get(key, key): level for key, level in place["point"].items()}
        for cell, place in places.items()
    ]
    table = pl.DataFrame(rows)
    return table.select("cell", *(each.name for each in table[:, 1:] if each.n_unique() > 1))


def factor_shares(verdict: pl.DataFrame, settings: pl.DataFrame) -> pl.DataFrame:
    """The share of the variation that is due to each factor, the estimator, and each pair of them.

    A wild value would be nearly all of the variation, so with one the values' ranks are used.
    """
    table = verdict.filter(pl.col("value").is_finite())
    values, scale = table["value"].to_numpy(), "value"
    if settings.width < 2 or len(values) < 2 or np.ptp(values) == 0:
        return pl.DataFrame(schema=SCHEMA)
    if abs(values).max() > _WILD * np.quantile(abs(values), 0.75) > 0:
        values, scale = table["value"].rank().to_numpy(), "rank"
    levels = table.select("cell", "estimator").join(settings, "cell", maintain_order="left")
    names = [name for name in (*settings.columns[1:], "estimator") if levels[name].n_unique() > 1]
    terms = [*((name,) for name in names), *itertools.combinations(names, 2)]
    residuals, groups, rows = values - values.mean(), [], []
    total = residuals @ residuals
    for term in terms:
        groups.append(levels.select(pl.struct(term).rank("dense")).to_series().to_numpy() - 1)
        before, residuals = residuals @ residuals, _without(groups, residuals)
        rows.append((":".join(term), max(before - residuals @ residuals, 0) / total, scale))
    return pl.DataFrame(rows, SCHEMA, orient="row").sort(
        "share", descending=True, maintain_order=True
    )


def _without(groups: list[Ints], residuals: Floats) -> Floats:
    """Least squares by taking out each grouping's means in turn. A full grid needs one sweep."""
    for _ in range(_MOST_SWEEPS):
        before = residuals @ residuals
        for group in reversed(groups):
            residuals = residuals - (np.bincount(group, residuals) / np.bincount(group))[group]
        if before - residuals @ residuals <= 1e-12 * before:
            break
    return residuals
