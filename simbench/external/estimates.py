"""Scoring estimates that were made elsewhere."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl

from simbench.errors import InputError, suggest
from simbench.estimates import LEVELS, Estimate, Fit
from simbench.external.columns import Named, numbers_of, read_estimates, roles_of
from simbench.plugins.truth import Truth
from simbench.scoring.cautions import infinite_estimates
from simbench.scoring.failures import FailureRule
from simbench.scoring.judge import Judge
from simbench.scoring.matching import Matched, match
from simbench.scoring.plan import Scoring
from simbench.store.folder import manifest_of, save_manifest
from simbench.store.judging import write_verdict
from simbench.store.records import Row, describe, records
from simbench.store.saving import staged
from simbench.store.tables import Batches, write_tables
from simbench.study.cells import ONLY_CELL
from simbench.surveys.files import Data
from simbench.surveys.survey import Survey

_DEFAULTS = {"cell": ONLY_CELL, "estimator": "estimator", "quantity": "theta"}
Fits = dict[str, dict[str, dict[int, dict[str, list[int]]]]]
"""The rows of each quantity, by cell, estimator and replicate."""


class ExternalEstimates:
    """A checked table with a row for each estimate. An empty `baseline` stands for the first."""

    def __init__(
        self,
        data: Data,
        truth: float | None,
        columns: Named,
        sheet: str | None,
        levels: Sequence[float],
        scoring: Scoring,
    ) -> None:
        table = self._table = read_estimates(data, columns, truth, sheet)
        self._numbers = numbers_of(table, columns, truth, levels, tests=bool(scoring.alphas))
        self._levels = levels
        self._units: list[str | None] = [None] * len(table)
        if table.text is not None and "unit" in table.headers:
            self._units = table.text["unit"].to_list()
        self._fits = _group(table, self._units)
        labels = list(dict.fromkeys(label for cell in self._fits.values() for label in cell))
        if scoring.baseline and scoring.baseline not in labels:
            hint = suggest(scoring.baseline, labels)
            raise InputError(f'--baseline: no row is of "{scoring.baseline}". {hint}')
        rule = FailureRule().changed(scoring.rule.on_failure, scoring.rule.unconverged, labels, "")
        self._scoring = replace(scoring, baseline=scoring.baseline or labels[0], rule=rule)
        known = {name: ~np.isnan(values) for name, values in self._numbers.columns.items()}
        self._has_estimate = known["estimate" if "estimate" in table.headers else "p_value"]
        ends = [has for name, has in known.items() if name.startswith("lower_")]
        self._is_usable = np.any([self._has_estimate, known["p_value"], *ends], axis=0)
        further = [f"{level:g}" for level in self._numbers.levels if level not in LEVELS]
        names = ["p_value", *(f"{end}_{n}" for n in further for end in ("lower", "upper"))]
        self._further = [name for name in names if known[name].any()]

    def write(self, folder: Path, name: str, origin: Mapping[str, Any]) -> None:
        cells = self._factors()
        replicates = {cell: len(set().union(*fits.values())) for cell, fits in self._fits.items()}
        study: dict[str, Any] = {
            "name": name,
            "description": f"Estimates read from {self._table.source}",
            "replicates": max(replicates.values()),
            "replicates_by_cell": replicates,
            "baseline": self._scoring.baseline,
            "levels": self._levels,
            **self._scoring.described(),
            "headline": [],
            "origin": origin,
            "cells": cells,
            "pairings": [
                {"cell": c, "estimator": e} for c, fits in self._fits.items() for e in fits
            ],
            "notes": self._numbers.notes,
            "warnings": self._numbers.warnings,
        }
        if len(roles_of(self._table, "cell")) > 1:
            study["grid"] = {
                cell: {"cell": "", "point": {key: str(value) for key, value in factors.items()}}
                for cell, factors in cells.items()
            }
        with staged(folder, replacing="score") as staging:
            write_tables(cells, self._records, self._scoring, staging, self._further)
            write_verdict(staging, study, check=self._scoring.judge != Judge())
            save_manifest(staging, manifest_of("score", {"study": study}), folder)

    def _factors(self) -> dict[str, dict[str, Any]]:
        """Each cell's values in the columns that make the cells."""
        table, roles = self._table, roles_of(self._table, "cell")
        if [table.header(role).casefold() for role in roles] == ["cell"]:
            roles = []
        first_rows: dict[str, int] = {}
        for row, cell in enumerate(_labels(table, "cell")):
            first_rows.setdefault(cell, row)
        return {
            cell: {table.header(role): table.table[role][row] for role in roles}
            for cell, row in first_rows.items()
        }

    def _records(self, cell: str) -> Batches:
        return {
            label: [pl.DataFrame(records([self._record(*fit) for fit in sorted(fits.items())]))]
            for label, fits in self._fits[cell].items()
        }

    def _record(self, replicate: int, quantities: dict[str, list[int]]) -> Row:
        matched = []
        for quantity, rows in quantities.items():
            if usable := [row for row in rows if self._is_usable[row]]:
                matched.append(self._matched(quantity, usable))
        every_row = [row for rows in quantities.values() for row in rows]
        if not self._has_estimate[every_row].any():
            message = f"Row {every_row[0] + 1}:\nthe estimate is empty."
            return {"replicate": replicate, "status": "failed", "message": message}, matched
        fit = Fit({}, warnings=infinite_estimates(matched))
        return {"replicate": replicate} | describe(fit), matched

    def _matched(self, quantity: str, rows: list[int]) -> Matched:
        labels = [self._units[row] or "" for row in rows]
        units: Any = None if labels == [""] else labels
        if units and all(label.isdecimal() and str(int(label)) == label for label in labels):
            units = list(map(int, labels))
        row = {n: values[rows if units else rows[0]] for n, values in self._numbers.columns.items()}
        intervals = {n: (row[f"lower_{n:g}"], row[f"upper_{n:g}"]) for n in self._numbers.levels}
        estimate = Estimate(
            row["estimate"], units, row["mean"], row["sd"], intervals, p_value=row["p_value"]
        )
        truth = Truth(row["truth"], units, kind="effect")
        return match(quantity, estimate, truth, allow_empty=True)


def _labels(table: Survey, role: str) -> list[str]:
    """Several columns make labels such as `n=10/law=a`."""
    roles = roles_of(table, role)
    if len(roles) < 2 or table.text is None:
        return table.labels(role) if roles else [_DEFAULTS[role]] * len(table)
    parts = (pl.lit(f"{table.header(each)}=") + pl.col(each).fill_null("NA") for each in roles)
    return table.text.select(pl.concat_str(parts, separator="/")).to_series().to_list()


def _group(table: Survey, units: list[str | None]) -> Fits:
    if "replicate" not in table.headers:
        raise InputError(
            f"{table.source}: name the column that tells the data sets apart, with --column "
            f"replicate=HEADER. {suggest('replicate', table.file_columns)}"
        )
    labels = table.labels("replicate")
    numbered = table.table["replicate"].dtype.is_integer()
    number = {text: int(text) if numbered else i for i, text in enumerate(dict.fromkeys(labels), 1)}
    keys = (_labels(table, role) for role in _DEFAULTS)
    fits: Fits = {}
    first: dict[tuple[str | None, ...], int] = {}
    for row, key in enumerate(zip(*keys, labels, units, strict=True)):
        if first.setdefault(key, row) != row:
            raise table.error(
                row,
                f"it repeats row {first[key] + 1}. Name the column that tells them apart, with "
                "--column estimator=HEADER, or cell, quantity or unit. Repeat --column cell=HEADER "
                "for each factor of the design.",
            )
        cell, label, quantity, replicate, _ = key
        by_replicate = fits.setdefault(cell, {}).setdefault(label, {})
        by_replicate.setdefault(number[replicate], {}).setdefault(quantity, []).append(row)
    return fits
