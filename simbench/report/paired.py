"""Like-for-like figures, for estimators that answered on different data sets."""

from collections.abc import Iterator

import numpy as np
import polars as pl

from simbench.arrays import Floats
from simbench.report.measures import Measure
from simbench.report.run_view import RunView
from simbench.report.terminal import decimals_for, with_error
from simbench.scoring.medians import median_difference
from simbench.scoring.names import MEDIANS
from simbench.scoring.pooling import measure as with_mcse
from simbench.scoring.pooling import pool
from simbench.store.folder import TABLES

HEADERS = ["cell", "estimator", "other", "measure", "n", "estimator's", "other's", "difference"]
TEXT_COLUMNS = 4
_SCORE_OF = {median: score for score, median in MEDIANS.items()}


def not_comparable(quantity: str) -> str:
    return (
        f"The estimators answered for {quantity} on different data sets, so their rows are not "
        "comparable: one that skips the hard data sets looks better than it is. The paired figures "
        "use only the data sets that both answered."
    )


def paired_rows(run: RunView, quantity: str, most: int) -> list[list[str]]:
    """Each estimator against the baseline, or where that has no answer, against the fullest."""
    rows: list[list[str]] = []
    measures = run.measures(quantity)
    short = run.summary.filter(
        pl.col("metric").is_in([measure.metric for measure in measures]),
        pl.col("n") < pl.col("cell").replace_strict(run.study["replicates_by_cell"]),
        quantity=quantity,
    )
    scores = pl.scan_parquet(run.tables.path / TABLES["scores"], glob=False)
    for cell in filter(set(short["cell"]).__contains__, run.cells):
        of_cell = scores.filter(cell=cell, quantity=quantity).collect()
        found = [row for measure in measures for row in _compared(run, of_cell, measure)]
        rows += [[cell, *row] for row in sorted(found, key=lambda r: run.estimators.index(r[0]))]
        if len(rows) > most:
            break
    return rows


def _compared(run: RunView, scores: pl.DataFrame, measure: Measure) -> Iterator[list[str]]:
    scores = scores.filter(metric=_SCORE_OF.get(measure.metric, measure.metric))
    series = {
        str(label): rows.select("replicate", "value")
        for (label,), rows in scores.group_by("estimator", maintain_order=True)
    }
    if len(series) < 2:
        return
    other = run.study["baseline"]
    if other not in series:
        other = max(series, key=lambda label: len(series[label]))
    for label, rows in series.items():
        both = rows.join(series[other], "replicate", maintain_order="left")
        if not len(both) == len(rows) == len(series[other]):
            values = both["value"].to_numpy(), both["value_right"].to_numpy()
            yield [label, other, measure.header, f"{len(both):,}", *_figures(measure, *values)]


@np.errstate(all="ignore")
def _figures(measure: Measure, values: Floats, others: Floats) -> list[str]:
    if not len(values):
        return ["-", "-", "-"]
    if measure.metric in _SCORE_OF:
        first, second = float(np.median(values)), float(np.median(others))
        error = median_difference(values, others)["mcse"]
    else:
        (one, shares), (two, other_shares) = (pool(measure.metric, v) for v in (values, others))
        first, second = float(one), float(two)
        error = with_mcse(first - second, shares - other_shares)["mcse"]
    decimals = measure.decimals or decimals_for(error or first)
    shown = [with_error(value, None, decimals) for value in (first, second)]
    return [*shown, with_error(first - second, error, decimals, sign="+")]
