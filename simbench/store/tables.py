"""Building a study's result tables from the store, one cell at a time.

Estimates pass through in batches. Only a cell's scores are held, in compact form.
"""

import json
import re
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import ExitStack
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self

import polars as pl
import pyarrow.parquet as pq

from simbench.scoring.elpd import Elpd, best_elpd, compare_elpd
from simbench.scoring.medians import median_differences, median_rows
from simbench.scoring.plan import USUAL_ALPHA, Scoring
from simbench.scoring.pooling import MODEL, QUANTILES, compare, summarise
from simbench.scoring.rejections import rejection_scores
from simbench.scoring.spread import relative_precision, single_numbers, spread
from simbench.store.folder import TABLES
from simbench.store.records import FIT_COLUMNS, estimates_of, unnested

Batches = Mapping[str, Iterable[pl.DataFrame]]
"""A cell's records by estimator, in order of replicate."""
Sink = Callable[[str, str, pl.DataFrame], None]
"""Takes the name of a table, an estimator, and some rows."""

_COUNTED = ("failed", "unconverged", "skipped")
_MEASURE = {
    "quantity": pl.String,
    "metric": pl.String,
    "value": pl.Float64,
    "mcse": pl.Float64,
    "n": pl.Int64,
}
_SUMMARY = pl.Schema(_MEASURE | dict.fromkeys(("sd", *QUANTILES), pl.Float64))
_ROWS_AT_ONCE = 50_000


def write_tables(
    settings: Mapping[str, Mapping[str, Any]],
    records: Callable[[str], Batches],
    scoring: Scoring,
    staging: Path,
    further_columns: Collection[str],
) -> None:
    """Write the tables to an empty folder.

    `settings` has each cell's parameters. Rows are sorted by label, so the tables do not depend on
    the order of the study file.
    """
    (staging / "estimates").mkdir()
    cells = {cell: settings[cell] for cell in sorted(settings, key=_natural)}
    _cell_table(cells).write_parquet(staging / TABLES["cells"])
    with ExitStack() as stack:
        writers: dict[str, pq.ParquetWriter] = {}

        def write(name: str, label: str, rows: pl.DataFrame) -> None:
            for start in range(0, max(len(rows), 1), _ROWS_AT_ONCE):
                table = _labelled(rows.slice(start, _ROWS_AT_ONCE), cell, label).to_arrow()
                if name not in writers:
                    path = staging / TABLES.get(name, f"estimates/cell-{number:05}.parquet")
                    writer = pq.ParquetWriter(path, table.schema, compression="zstd")
                    writers[name] = stack.enter_context(writer)
                writers[name].write_table(table)

        for number, cell in enumerate(cells, 1):  # noqa: B007 (`write` reads it)
            _make_tables(records(cell), scoring, write, further_columns)
            writers.pop("estimates").close()


def cell_measures(cell: str, records: Batches, scoring: Scoring) -> dict[str, pl.DataFrame]:
    """A cell's `summary` and `comparisons`."""
    parts: dict[str, list[pl.DataFrame]] = {"summary": [], "comparisons": []}

    def keep(name: str, label: str, rows: pl.DataFrame) -> None:
        if name in parts:
            parts[name].append(_labelled(rows, cell, label))

    _make_tables(records, scoring, keep)
    return {name: pl.concat(tables) for name, tables in parts.items()}


@dataclass(frozen=True)
class _Scored:
    """What the measures need of one estimator's records."""

    scores: pl.DataFrame
    singles: dict[str, pl.DataFrame]
    elpds: dict[int, Elpd]
    counts: dict[str, int]
    overall: list[dict[str, Any]]  # of the user's metrics that have no score for a replicate

    @classmethod
    def of(
        cls,
        label: str,
        batches: Iterable[pl.DataFrame],
        scoring: Scoring,
        sink: Sink,
        further_columns: Collection[str],
    ) -> Self:
        scores, elpds, counts = [], dict[int, Elpd](), dict.fromkeys((*_COUNTED, "flagged"), 0)
        singles: dict[str, list[pl.DataFrame]] = {}
        later: list[pl.DataFrame] = []  # scores that are not stored with the fits
        held, every_name = [], set[str]()
        for batch in batches:
            stored, estimates = unnested(batch, "scores"), estimates_of(batch, further_columns)
            sink("fits", label, batch.select(FIT_COLUMNS.names))
            sink("estimates", label, estimates)
            every_name.update(names := stored["quantity"].unique().to_list())
            for name, rows in single_numbers(estimates, names).items():
                singles.setdefault(name, []).append(rows)
            scores.append(_compact(stored))
            later += rejection_scores(estimates, names, scoring.alphas or [USUAL_ALPHA])
            if scoring.metrics:
                held.append(estimates)
            elpds |= dict(_elpds(batch))
            for status in _COUNTED:
                counts[status] += int((batch["status"] == status).sum())
            counts["flagged"] += int(batch["flagged"].sum())
        overall = []
        for metric in scoring.metrics:
            by_replicate, summaries = metric.measure(pl.concat(held, how="diagonal"), every_name)
            later += by_replicate
            overall += summaries
        table = pl.concat([*scores, *map(_compact, later)])
        if later:
            table = table.sort("replicate", maintain_order=True)
        whole = {name: pl.concat(parts) for name, parts in singles.items()}
        return cls(table, whole, elpds, counts, overall)


def _make_tables(
    records: Batches, scoring: Scoring, sink: Sink, further_columns: Collection[str] = ()
) -> None:
    baseline = scoring.baseline
    scored = {
        label: _Scored.of(label, records[label], scoring, sink, further_columns)
        for label in sorted(records, key=_natural)
    }
    best = best_elpd({label: result.elpds for label, result in scored.items()})
    for label, result in scored.items():
        scores = result.scores
        if len(best[label]):
            scores = pl.concat([scores, _compact(best[label])]).sort(
                "replicate", maintain_order=True
            )
        sink("scores", label, scores)
        used = pl.lit(next((each.method for each in result.elpds.values()), None), pl.String)
        method = pl.when(pl.col("quantity") == MODEL).then(used).alias("method")
        measures = summarise(scores)
        measures += median_rows(scores, measures, result.singles) + result.overall
        measures += [row for each in result.singles.items() for row in spread(*each)]
        counts = {name: pl.lit(count, pl.Int64) for name, count in result.counts.items()}
        summary = pl.DataFrame(measures, _SUMMARY).sort("quantity", "metric")
        sink("summary", label, summary.with_columns(method, **counts))

        differences = []
        if base := scored.get(baseline):
            singles = sorted(result.singles.keys() & base.singles.keys())
            if label != baseline:
                differences += compare(result.scores, base.scores)
                differences += median_differences(result.scores, base.scores, singles)
                differences += compare_elpd(result.elpds, base.elpds)
            # As in rsimsum, the baseline has its row of zero.
            for quantity in singles:
                differences += relative_precision(
                    quantity, result.singles[quantity], base.singles[quantity]
                )
        table = pl.DataFrame(differences, _MEASURE)
        sink(
            "comparisons", label, table.select(pl.lit(baseline).alias("baseline"), pl.all(), method)
        )


def _compact(scores: pl.DataFrame) -> pl.DataFrame:
    return scores.with_columns(pl.col("quantity", "metric").cast(pl.Categorical))


def _labelled(rows: pl.DataFrame, cell: str, label: str) -> pl.DataFrame:
    plain = pl.col(pl.Categorical).cast(pl.String)
    labelled = rows.with_columns(plain, cell=pl.lit(cell), estimator=pl.lit(label))
    first = [name for name in ("cell", "replicate", "estimator") if name in labelled.columns]
    return labelled.select(*first, pl.exclude(first))


def _elpds(records: pl.DataFrame) -> Iterator[tuple[int, Elpd]]:
    kept = records.select("replicate", "pointwise", "method", "observations").drop_nulls(
        "pointwise"
    )
    for replicate, pointwise, method, observations in zip(*kept.iter_columns(), strict=True):
        yield replicate, Elpd(pointwise.to_numpy(writable=True), method, observations)


def _cell_table(cells: Mapping[str, Mapping[str, Any]]) -> pl.DataFrame:
    settings = list(cells.values())
    headers = {name: name for name in settings[0]} | {"cell": "cell_parameter"}
    columns = [_column(headers[name], [each[name] for each in settings]) for name in settings[0]]
    return pl.DataFrame([pl.Series("cell", list(cells)), *columns])


def _column(name: str, values: list[Any]) -> pl.Series:
    """A typed column, or JSON text for values that have no one Parquet type."""
    kinds = {type(value) for value in values if value is not None}
    if len(kinds) <= 1 and dict not in kinds:
        try:
            return pl.Series(name, values, dtype=None if kinds else pl.Float64)
        except (TypeError, pl.exceptions.PolarsError):
            pass
    return pl.Series(name, [json.dumps(value) for value in values])


def _natural(label: str) -> tuple[str, str]:
    """A sort key under which s6 comes before s19."""
    return re.sub(r"(?<![\d.])\d+", lambda digits: digits[0].zfill(20), label), label
