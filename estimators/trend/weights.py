"""The weight of each count in a region's trend."""

from dataclasses import replace

import numpy as np
import polars as pl

from simbench import WEIGHT, Floats, Region, Survey, inference


def weights_of(rows: Survey, formula: str) -> Floats | None:
    """None if all are alike. They are scaled to add up to the effective number (Kish 1965)."""
    site = rows.groups(["site"])
    if WEIGHT in rows.table:
        rows = _with_one_for_each_site(rows, site, formula)
    region = Region.read(rows, site, np.arange(site.max() + 1), np.arange(0))
    if region is None or np.ptp(weight := region.expansion()[site]) < 1e-9 * weight.max():
        return None
    return np.asarray(weight * weight.sum() / (weight**2).sum())


def _with_one_for_each_site(rows: Survey, site: np.ndarray, formula: str) -> Survey:
    """In TRIM, a weight that changes makes up for a part of the site that was not counted."""
    weight, header = rows.numbers(WEIGHT, allow_empty=True), rows.header(WEIGHT)
    by_site = pl.DataFrame({"site": site, "weight": weight}, nan_to_null=True)
    usual = by_site.select(pl.mean("weight").over("site")).to_series().alias(WEIGHT)
    if header not in map(rows.header, inference.formula_columns(formula)):
        first = by_site.select(pl.col("weight").drop_nulls().first().over("site"))["weight"]
        rows.refuse(
            WEIGHT,
            abs(weight - first.to_numpy()) > 0,
            "unlike an earlier year at the same site. If it makes up for a part of the site that "
            f"was not counted, add --set 'abundance=offset(log(1 / `{header}`))'. If not, type "
            "one weight for each site.",
        )
    return replace(rows, table=rows.table.with_columns(usual))
