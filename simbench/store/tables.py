"""Building a study's result tables from the store, one cell at a time.

Estimates pass through in batches. Only a cell's scores are held, in compact form.
"""

import json
import re
from collections.abc import Callable, Collection, Iterable, Iterator, Mapping
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from typing import Any

import polars as pl
import pyarrow.parquet as pq

from simbench.scoring.elpd import Elpd, best_elpd
from simbench.scoring.plan import USUAL_ALPHA, Scoring
from simbench.scoring.rejections import rejection_scores
from simbench.scoring.spread import single_numbers
from simbench.scoring.summaries import Answers, measures_of
from simbench.store.folder import TABLES, estimates_file
from simbench.store.records import FIT_COLUMNS, estimates_of, unnested

Batches = Mapping[str, Iterable[pl.DataFrame]]
"""A cell's records by estimator, in order of replicate."""
Sink = Callable[[str, str, pl.DataFrame], None]
"""Takes the name of a table, an estimator, and some rows."""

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
                table = labelled(rows.slice(start, _ROWS_AT_ONCE), cell, label).to_arrow()
                if name not in writers:
                    path = staging / TABLES.get(name, estimates_file(number))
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
            parts[name].append(labelled(rows, cell, label))

    _make_tables(records, scoring, keep)
    return {name: pl.concat(tables) for name, tables in parts.items()}


def _answers(
    label: str,
    batches: Iterable[pl.DataFrame],
    scoring: Scoring,
    sink: Sink,
    further_columns: Collection[str],
) -> Answers:
    fits, scores, elpds = [], [], dict[int, Elpd]()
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
        fits.append(compact(batch.select("replicate", "status", "flagged")))
        scores.append(compact(stored))
        later += rejection_scores(estimates, names, scoring.alphas or [USUAL_ALPHA])
        if scoring.metrics:
            held.append(estimates)
        elpds |= dict(_elpds(batch))
    whole = {name: pl.concat(parts) for name, parts in singles.items()}
    method = next((each.method for each in elpds.values()), None)
    answers = Answers(pl.concat(fits), pl.concat(scores), whole, method, elpds)
    if held:
        answers = replace(answers, estimates=pl.concat(held, how="diagonal"))
    for metric in scoring.metrics:
        later += metric.scores(answers.estimates, every_name)
    return _with_scores(answers, later)


def _with_scores(answers: Answers, further: list[pl.DataFrame]) -> Answers:
    if not any(map(len, further)):
        return answers
    scores = pl.concat([answers.scores, *map(compact, further)])
    return replace(answers, scores=scores.sort("replicate", maintain_order=True))


def _make_tables(
    records: Batches, scoring: Scoring, sink: Sink, further_columns: Collection[str] = ()
) -> None:
    answers = {
        label: _answers(label, records[label], scoring, sink, further_columns)
        for label in sorted(records, key=_natural)
    }
    best = best_elpd({label: each.elpds for label, each in answers.items()})
    for label in answers:
        answers[label] = _with_scores(answers[label], [best[label]])
        sink("scores", label, answers[label].scores)
    for name, label, rows in measures_of(answers, scoring):
        sink(name, label, rows)


def compact(rows: pl.DataFrame) -> pl.DataFrame:
    """With its text, of which there are only a few kinds, as categories."""
    return rows.with_columns(pl.col(pl.String).cast(pl.Categorical))


def labelled(rows: pl.DataFrame, cell: str, label: str) -> pl.DataFrame:
    plain = pl.col(pl.Categorical).cast(pl.String)
    rows = rows.with_columns(plain, cell=pl.lit(cell), estimator=pl.lit(label))
    first = [name for name in ("cell", "replicate", "estimator") if name in rows.columns]
    return rows.select(*first, pl.exclude(first))


def _elpds(records: pl.DataFrame) -> Iterator[tuple[int, Elpd]]:
    kept = records.select("replicate", "pointwise", "method", "observations").drop_nulls(
        "pointwise"
    )
    for replicate, pointwise, method, observations in zip(*kept.iter_columns(), strict=True):
        yield replicate, Elpd(pointwise.to_numpy(writable=True), method, observations)


def _cell_table(cells: Mapping[str, Mapping[str, Any]]) -> pl.DataFrame:
    settings = list(cells.values())
    names = dict.fromkeys(name for each in settings for name in each)
    headers = {name: name for name in names} | {"cell": "cell_parameter"}
    columns = [_column(headers[name], [each.get(name) for each in settings]) for name in names]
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
