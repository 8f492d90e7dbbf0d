"""Whether two independent surveys show a change."""

import numpy as np
import polars as pl

from simbench.arrays import Floats
from simbench.scoring.spread import FULL_NAME


def change_found(before: pl.DataFrame, after: pl.DataFrame, quantity: str) -> Floats:
    """1 for each replicate whose 95% interval for the change excludes none, and otherwise 0.

    The interval is built from the two surveys' own, by Zou and Donner's (2008) method: for the
    ratio if all the ends are positive, and otherwise for the difference.
    """
    paired = _intervals(before, quantity).join(_intervals(after, quantity), "replicate")
    ends = paired.sort("replicate").drop("replicate").to_numpy().astype(float)
    with np.errstate(all="ignore"):
        low, first, high, lower, second, higher = np.where(
            (ends > 0).all(axis=1), np.log(ends.T), ends.T
        )
        rise = second - first > np.hypot(second - lower, high - first)
        fall = first - second > np.hypot(first - low, higher - second)
    return np.asarray(rise | fall, dtype=float)


def _intervals(records: pl.DataFrame, quantity: str) -> pl.DataFrame:
    filled = records.select("replicate", "estimates").filter(pl.col("estimates").list.len() > 0)
    estimates = filled.explode("estimates").unnest("estimates")
    rows = estimates.filter(FULL_NAME.eq(quantity))
    return rows.select("replicate", "lower_95", "estimate", "upper_95").drop_nulls()
