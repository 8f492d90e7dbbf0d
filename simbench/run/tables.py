"""Building a study's result tables from the store, one cell at a time."""

import json
import re
import shutil
from collections.abc import Callable, Mapping
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import polars as pl
import pyarrow.parquet as pq

from simbench.run.folder import MANIFEST, TABLES
from simbench.run.records import FIT_COLUMNS
from simbench.scoring.elpd import Elpd, best_elpd, compare_elpd
from simbench.scoring.pooling import MODEL, QUANTILES, compare, summarise
from simbench.scoring.spread import relative_precision, single_numbers, spread

_COUNTED = ("failed", "unconverged", "skipped")
_MEASURE = {
    "quantity": pl.String,
    "metric": pl.String,
    "value": pl.Float64,
    "mcse": pl.Float64,
    "n": pl.Int64,
}
_SUMMARY = pl.Schema(_MEASURE | dict.fromkeys(("sd", *QUANTILES), pl.Float64))


def write_tables(
    settings: Mapping[str, Mapping[str, Any]],
    records: Callable[[str], Mapping[str, pl.DataFrame]],
    baseline: str,
    folder: Path,
) -> None:
    """Replace the folder's tables, leaving it without a manifest until the caller writes one.

    `settings` has each cell's parameters, and `records` gives a cell's fits by estimator. Rows are
    sorted by label, so the tables do not depend on the order of the study file.
    """
    staging = folder / ".staging"
    shutil.rmtree(staging, ignore_errors=True)
    (staging / "estimates").mkdir(parents=True)
    cells = {cell: settings[cell] for cell in sorted(settings, key=_natural)}
    _cell_table(cells).write_parquet(staging / TABLES["cells"])
    with ExitStack() as stack:
        writers: dict[str, pq.ParquetWriter] = {}
        for number, cell in enumerate(cells, 1):
            tables = cell_tables(cell, records(cell), baseline)
            tables.pop("estimates").write_parquet(
                staging / "estimates" / f"cell-{number:05}.parquet"
            )
            for name, frame in tables.items():
                table = frame.to_arrow()
                if name not in writers:
                    writer = pq.ParquetWriter(
                        staging / TABLES[name], table.schema, compression="zstd"
                    )
                    writers[name] = stack.enter_context(writer)
                writers[name].write_table(table)
    (folder / MANIFEST).unlink(missing_ok=True)
    shutil.rmtree(folder / "estimates", ignore_errors=True)
    for path in staging.iterdir():
        path.replace(folder / path.name)
    staging.rmdir()


def cell_tables(
    cell: str, records: Mapping[str, pl.DataFrame], baseline: str
) -> dict[str, pl.DataFrame]:
    records = {label: records[label] for label in sorted(records, key=_natural)}
    elpds = {label: _elpds(own) for label, own in records.items()}
    best = best_elpd(elpds)
    scores = {
        label: pl.concat([_unnested(own, "scores"), best[label]]).sort(
            "replicate", maintain_order=True
        )
        for label, own in records.items()
    }
    estimates = {label: _unnested(own, "estimates") for label, own in records.items()}
    singles = {n: single_numbers(estimates[n], set(own["quantity"])) for n, own in scores.items()}
    by_estimator: dict[str, list[pl.DataFrame]] = {}
    for label, own in records.items():
        counts = {status: pl.lit((own["status"] == status).sum(), pl.Int64) for status in _COUNTED}
        counts["flagged"] = pl.lit(own["flagged"].sum(), pl.Int64)
        used = pl.lit(own["method"].drop_nulls().first(), pl.String)
        method = pl.when(pl.col("quantity") == MODEL).then(used).alias("method")
        differences = []
        if label != baseline and baseline in records:
            differences += compare(scores[label], scores[baseline])
            differences += compare_elpd(elpds[label], elpds[baseline])
        if baseline in records:  # as in rsimsum, the baseline has its row of zero
            for quantity in sorted(singles[label].keys() & singles[baseline].keys()):
                pair = singles[label][quantity], singles[baseline][quantity]
                differences += relative_precision(quantity, *pair)
        measures = summarise(scores[label])
        measures += [row for each in singles[label].items() for row in spread(*each)]
        tables = {
            "fits": own.select(FIT_COLUMNS.names),
            "scores": scores[label],
            "estimates": estimates[label],
            "summary": pl.DataFrame(measures, _SUMMARY)
            .sort("quantity", "metric")
            .with_columns(method, **counts),
            "comparisons": pl.DataFrame(differences, _MEASURE).select(
                pl.lit(baseline).alias("baseline"), pl.all(), method
            ),
        }
        for name, table in tables.items():
            labelled = table.with_columns(cell=pl.lit(cell), estimator=pl.lit(label))
            first = [c for c in ("cell", "replicate", "estimator") if c in labelled.columns]
            by_estimator.setdefault(name, []).append(labelled.select(*first, pl.exclude(first)))
    return {name: pl.concat(parts) for name, parts in by_estimator.items()}


def _unnested(records: pl.DataFrame, column: str) -> pl.DataFrame:
    filled = records.select("replicate", column).filter(pl.col(column).list.len() > 0)
    return filled.explode(column).unnest(column)


def _elpds(records: pl.DataFrame) -> dict[int, Elpd]:
    kept = records.drop_nulls("pointwise").select(
        "replicate", "pointwise", "method", "observations"
    )
    return {
        replicate: Elpd(pointwise.to_numpy(), method, observations)
        for replicate, pointwise, method, observations in zip(*kept.iter_columns(), strict=True)
    }


def _cell_table(cells: Mapping[str, Mapping[str, Any]]) -> pl.DataFrame:
    settings = list(cells.values())
    columns = [_column(name, [each[name] for each in settings]) for name in settings[0]]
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
