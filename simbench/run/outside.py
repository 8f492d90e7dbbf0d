"""Scoring estimates that were made elsewhere."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
from scipy import special

from simbench.arrays import Floats
from simbench.errors import InputError, suggest
from simbench.estimates import LEVELS, Estimate
from simbench.plugins.truth import Truth
from simbench.run.folder import write_manifest
from simbench.run.records import Row, records
from simbench.run.tables import Batches, write_tables
from simbench.scoring.matching import ESTIMATE_COLUMNS, match
from simbench.study.cells import ONLY_CELL
from simbench.surveys.field_data import read_survey
from simbench.surveys.files import Data
from simbench.surveys.survey import Survey, SurveyKind

_DEFAULTS = {"cell": ONLY_CELL, "estimator": "estimator", "quantity": "theta"}
_ESTIMATES = SurveyKind(
    "estimates",
    {"estimate": "estimates"},
    optional=dict.fromkeys(
        (*_DEFAULTS, "replicate", "unit", "truth", "se", *ESTIMATE_COLUMNS[1:]), ""
    ),
)
Fits = dict[str, dict[str, dict[int, dict[str, list[int]]]]]
"""The rows of each quantity, by cell, estimator and replicate."""


class OutsideEstimates:
    """A checked table with a row for each estimate."""

    def __init__(
        self,
        data: Data,
        truth: float | None,
        columns: Mapping[str, str],
        baseline: str | None,
        sheet: str | None,
    ) -> None:
        table = self._table = read_survey(data, _ESTIMATES, needs={}, columns=columns, sheet=sheet)
        self._numbers = _numbers(table, truth)
        self._units: list[str | None] = [None] * len(table)
        if table.text is not None and "unit" in table.headers:
            self._units = table.text["unit"].to_list()
        self._fits = _group(table, self._units)
        labels = list(dict.fromkeys(label for own in self._fits.values() for label in own))
        if baseline is not None and baseline not in labels:
            raise InputError(f'--baseline: no row is of "{baseline}". {suggest(baseline, labels)}')
        self._baseline = baseline or labels[0]

    def write(self, folder: Path, name: str) -> None:
        write_tables({cell: {} for cell in self._fits}, self._records, self._baseline, folder)
        replicates = {cell: max(map(len, own.values())) for cell, own in self._fits.items()}
        study: dict[str, Any] = {
            "name": name,
            "description": f"Estimates read from {self._table.source}",
            "replicates": max(replicates.values()),
            "replicates_by_cell": replicates,
            "baseline": self._baseline,
            "headline": [],
            "cells": {cell: {} for cell in self._fits},
            "pairings": [{"cell": c, "estimator": e} for c, own in self._fits.items() for e in own],
        }
        write_manifest(folder, "score", {"study": study})

    def _records(self, cell: str) -> Batches:
        return {
            label: [pl.DataFrame(records([self._record(*fit) for fit in sorted(own.items())]))]
            for label, own in self._fits[cell].items()
        }

    def _record(self, replicate: int, quantities: dict[str, list[int]]) -> Row:
        matched = []
        for quantity, rows in quantities.items():
            if kept := [row for row in rows if not np.isnan(self._numbers["estimate"][row])]:
                matched.append(match(quantity, *self._pair(kept)))
        if not matched:
            message = f"Row {next(iter(quantities.values()))[0] + 1}:\nthe estimate is empty."
            return {"replicate": replicate, "status": "failed", "message": message}, ()
        return {"replicate": replicate, "status": "ok"}, matched

    def _pair(self, rows: list[int]) -> tuple[Estimate, Truth]:
        labels = [self._units[row] or "" for row in rows]
        units: Any = None if labels == [""] else labels
        if units and all(label.isdecimal() and str(int(label)) == label for label in labels):
            units = list(map(int, labels))
        own = {name: values[rows if units else rows[0]] for name, values in self._numbers.items()}
        intervals = {level: (own[f"lower_{level}"], own[f"upper_{level}"]) for level in LEVELS}
        estimate = Estimate(own["estimate"], units, own["mean"], own["sd"], intervals)
        return estimate, Truth(own["truth"], units, kind="effect")


def _numbers(table: Survey, truth: float | None) -> dict[str, Floats]:
    """Every numeric column. Where there is an sd but no interval, the interval is Wald's."""
    if (truth is None) == ("truth" not in table.headers):
        raise InputError(
            f"{table.source}: give the true value in one way: with --truth NUMBER, or in a column "
            "(--column truth=HEADER)."
        )
    numbers = {
        name: table.numbers(name, allow_empty=True)
        if name in table.headers
        else np.full(len(table), np.nan)
        for name in ("truth", "se", *ESTIMATE_COLUMNS)
    }
    for name in ("sd", "se"):
        table.refuse(name, numbers[name] < 0, "but it cannot be negative. Correct it.")
    numbers["sd"] = numbers["sd" if "sd" in table.headers else "se"]
    if truth is not None:
        numbers["truth"][:] = truth
    for level in LEVELS:
        lower, upper = f"lower_{level}", f"upper_{level}"
        if (lower in table.headers) != (upper in table.headers):
            raise InputError(f"{table.source}: give both {lower} and {upper}, or neither.")
        if lower in table.headers:
            table.refuse(lower, numbers[lower] > numbers[upper], f"above {upper}. Check the two.")
        else:
            half = special.ndtri(0.5 + level / 200) * numbers["sd"]
            numbers[lower], numbers[upper] = numbers["estimate"] - half, numbers["estimate"] + half
    return numbers


def _group(table: Survey, units: list[str | None]) -> Fits:
    if "replicate" not in table.headers:
        raise InputError(
            f"{table.source}: name the column that tells the data sets apart, with --column "
            f"replicate=HEADER. {suggest('replicate', table.table.columns)}"
        )
    labels = table.labels("replicate")
    numbered = table.table["replicate"].dtype.is_integer()
    number = {own: int(own) if numbered else i for i, own in enumerate(dict.fromkeys(labels), 1)}
    keys = (
        table.labels(k) if k in table.headers else [v] * len(table) for k, v in _DEFAULTS.items()
    )
    fits: Fits = {}
    first: dict[tuple[str | None, ...], int] = {}
    for row, key in enumerate(zip(*keys, labels, units, strict=True)):
        if first.setdefault(key, row) != row:
            raise table.error(
                row,
                f"it repeats row {first[key] + 1}. Name the column that tells them apart, with "
                "--column estimator=HEADER, or cell, quantity or unit.",
            )
        cell, label, quantity, replicate, _ = key
        by_replicate = fits.setdefault(cell, {}).setdefault(label, {})
        by_replicate.setdefault(number[replicate], {}).setdefault(quantity, []).append(row)
    return fits
