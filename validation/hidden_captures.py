"""Is `pooled` as sure of a total as it should be, on real data?

Every unit of the Grande Ronde survey has a mark-recapture. Each trial hides those of a random two
thirds of the units, and asks whether the 95% interval of N_total still holds the estimate from all
the data. An argument gives the number of trials, and a second one the seed that picks the units.
"""

import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from multiprocessing import get_context
from typing import Any

import numpy as np
import polars as pl

import simbench
from validation.grande_ronde import COLUMNS, FORMULA
from validation.reference import reference

_CAPTURES = ("marked", "recaps", "non_recaps")
_ODD_ROW = 130  # its count is twice its mark-recapture estimate


def _total(table: pl.DataFrame, detection: str, seed: int) -> dict[str, Any]:
    options = {"detection": detection}
    fit = simbench.fit(table, "pooled", options=options, columns=COLUMNS, seed=seed)
    return fit.estimates.filter(quantity="N_total").row(0, named=True) | {"status": fit.status}


def with_captures_hidden(table: pl.DataFrame, rng: np.random.Generator) -> pl.DataFrame:
    is_kept = pl.Series(rng.permutation(len(table)) < round(len(table) / 3))
    return table.with_columns(pl.when(is_kept).then(pl.col(name)).alias(name) for name in _CAPTURES)


def _trial(table: pl.DataFrame, detection: str, seed: int, number: int) -> dict[str, Any]:
    hidden = with_captures_hidden(table, np.random.default_rng([seed, number]))
    try:
        return _total(hidden, detection, number + 1)
    except simbench.InputError:  # the units that are left lack one of the formula's habitats
        return {"status": "refused"}


def main() -> None:
    trials = int(sys.argv[1]) if len(sys.argv) > 1 else 100
    seed = int(sys.argv[2]) if len(sys.argv) > 2 else 2026
    whole = pl.read_csv(reference("field/grande_ronde.csv"))
    without_odd_row = whole.filter(pl.int_range(pl.len()) + 1 != _ODD_ROW)
    with ProcessPoolExecutor(2, get_context("spawn")) as pool:
        for name, table, detection in (
            ("The paper's formula", whole, FORMULA),
            (f"The same without row {_ODD_ROW}", without_odd_row, FORMULA),
            ("No covariates", whole, "1"),
        ):
            target = _total(table, detection, 1)["estimate"]
            found = pl.DataFrame(pool.map(partial(_trial, table, detection, seed), range(trials)))
            found = found.drop_nulls("estimate")
            print(
                f"{name}: all the data give {target:,.0f}. Of {len(found)} intervals, "
                f"{(found['upper_95'] < target).sum()} are below that and "
                f"{(found['lower_95'] > target).sum()} above. The estimates have a median of "
                f"{found['estimate'].median():,.0f} and an sd of {found['estimate'].std():,.0f}, "
                f"and the mean of their own sds is {found['sd'].mean():,.0f}. "
                f"{(found['status'] != 'ok').sum()} did not converge.",
                flush=True,
            )


if __name__ == "__main__":
    main()
