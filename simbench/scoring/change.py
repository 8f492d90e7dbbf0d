"""Whether two independent surveys show a change."""

import numpy as np
import polars as pl

from simbench.arrays import Floats
from simbench.scoring.significance import Significance, rows_of


def change_found(
    before: pl.DataFrame, after: pl.DataFrame, quantity: str, test: Significance
) -> Floats:
    """1 for each replicate in which the test finds a change in the estimates, and otherwise 0.

    The interval for the change is built from the two surveys' own, by Zou and Donner's (2008)
    method: for the ratio if all the ends are positive, and otherwise for the difference.
    """

    def intervals(estimates: pl.DataFrame) -> pl.DataFrame:
        lower, upper = test.ends
        rows = rows_of(estimates, quantity)
        return rows.select("replicate", lower, "estimate", upper).drop_nulls()

    paired = intervals(before).join(intervals(after), "replicate")
    ends = paired.sort("replicate").drop("replicate").to_numpy().astype(float)
    with np.errstate(all="ignore"):
        low, first, high, lower, second, higher = np.where(
            (ends > 0).all(axis=1), np.log(ends.T), ends.T
        )
        least = second - first - np.hypot(second - lower, high - first)
        most = second - first + np.hypot(first - low, higher - second)
        return test.rejects(least, most).astype(float)
