"""The stored form of a fit: one row, with its estimates and scores nested in it."""

from collections.abc import Collection, Iterator, Sequence
from itertools import chain, islice
from typing import Any

import numpy as np
import polars as pl
import pyarrow as pa
import pyarrow.compute as pc

from simbench.estimates import Fit
from simbench.scoring.matching import COLUMNS, Matched
from simbench.scoring.metrics import score

Row = tuple[dict[str, Any], Sequence[Matched]]
"""A fit's columns, with the `scores` of its model as a whole; and its quantities."""

FIT_COLUMNS = pa.schema(
    {
        "replicate": pa.int64(),
        "status": pa.string(),
        "engine": pa.string(),
        "ess": pa.float64(),
        "rhat": pa.float64(),
        "pareto_k": pa.float64(),
        "flagged": pa.bool_(),
        "seconds": pa.float64(),
        "message": pa.string(),
    }
)
_SCORE = pa.struct({"quantity": pa.string(), "metric": pa.string(), "value": pa.float64()})
_ESTIMATE = pa.struct(
    {"quantity": pa.string(), "unit": pa.string()} | dict.fromkeys(COLUMNS, pa.float64())
)
_FURTHER = pa.struct(
    {"quantity": pa.string(), "unit": pa.string(), "column": pa.string(), "value": pa.float64()}
)
RECORD = pa.schema(
    [
        *FIT_COLUMNS,
        ("scores", pa.list_(_SCORE)),
        ("estimates", pa.list_(_ESTIMATE)),
        ("pointwise", pa.list_(pa.float64())),
        ("method", pa.string()),
        ("observations", pa.string()),
        ("further", pa.list_(_FURTHER)),
    ]
)


def describe(fit: Fit) -> dict[str, Any]:
    """The columns of `fits.parquet` that a finished fit fills."""
    messages = [f"Warning: {warning}" for warning in fit.warnings]
    messages += [*fit.notes, *(f"Row {row}: {why}" for row, why in fit.flags)]
    return {
        "status": "ok" if fit.converged else "unconverged",
        "engine": None if fit.engine is None else str(fit.engine),
        "ess": None if fit.ess is None else float(fit.ess),
        "rhat": None if fit.rhat is None else float(fit.rhat),
        "flagged": bool(fit.warnings),
        "message": " ".join(messages) or None,
    }


def records(rows: Sequence[Row]) -> pa.Table:
    """A table with a row for each fit, which is scored here. Columns that it lacks are null."""
    quantities = [each for _, matched in rows for each in matched]
    scores = iter(score(quantities))
    scored = [
        row
        | {"scores": [*chain(*islice(scores, len(matched)), row.get("scores", ()))]}
        | {"further": list(_further_values(matched))}
        for row, matched in rows
    ]
    table = pa.Table.from_pylist(scored, schema=RECORD)
    if not quantities:
        return table
    columns = [
        pa.array([each.quantity for each in quantities for _ in each.units], pa.string()),
        pa.array([unit for each in quantities for unit in each.units], pa.string()),
    ]
    for values in np.concatenate([each.table for each in quantities], axis=1):
        columns.append(pa.array(values, mask=np.isnan(values)))
    ends = np.cumsum([0, *(sum(len(each.units) for each in matched) for _, matched in rows)])
    estimates = pa.StructArray.from_arrays(columns, fields=list(_ESTIMATE))
    nested = pa.ListArray.from_arrays(ends, estimates)
    return table.set_column(RECORD.get_field_index("estimates"), "estimates", nested)


def _further_values(quantities: Sequence[Matched]) -> Iterator[tuple[str, str | None, str, float]]:
    for each in quantities:
        for column, values in each.further.items():
            for unit, value in zip(each.units, values.tolist(), strict=True):
                if not np.isnan(value):
                    yield each.quantity, unit, column, value


def further_columns(table: pa.Table) -> set[str]:
    return set(pc.struct_field(pc.list_flatten(table["further"]), "column").unique().to_pylist())


def unnested(table: pl.DataFrame, column: str) -> pl.DataFrame:
    filled = table.select("replicate", column).filter(pl.col(column).list.len() > 0)
    return filled.explode(column).unnest(column)


def estimates_of(table: pl.DataFrame, columns: Collection[str] = ()) -> pl.DataFrame:
    """A row for each estimate in some records, with these further `columns` and any of theirs."""
    estimates, further = unnested(table, "estimates"), unnested(table, "further")
    for name in in_column_order({*columns, *further["column"]}):
        values = further.filter(column=name).drop("column").rename({"value": name})
        keys = ["replicate", "quantity", "unit"]
        estimates = estimates.join(values, keys, "left", nulls_equal=True, maintain_order="left")
    return estimates


def in_column_order(further: Collection[str]) -> list[str]:
    """The two ends of an interval come side by side."""
    return sorted(further, key=lambda name: name.split("_")[::-1])
