"""Reading the CSV of estimates that another program writes.

It is usually a few rows, for which plain Python is many times as fast as a data frame.
"""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from simbench import Estimate, Fit, Floats, inference

_Row = dict[str, str]
_EMPTY = ("NA", "NaN", "")
_OTHER_NAMES = (("sd", "se"), ("p_value", "p.value"), ("p_value", "pvalue"))
# R writes a test's verdict as TRUE or FALSE.
_WORDS = {"TRUE": "1", "FALSE": "0", "True": "1", "False": "0", "": "nan"}


def read_fit(text: bytes, engine: str = "command") -> Fit:
    """Draws are diagnosed as those of simbench's own samplers are."""
    rows = _rows(text)
    fit = Fit(_estimates(rows), engine=engine)
    if chains := {row["chain"] for row in rows if row.get("draw")}:
        return inference.diagnosed(replace(fit, chains=len(chains)))
    return fit


def read_estimates(text: bytes) -> dict[str, Estimate]:
    """A row for each estimate, or with a `draw` column a row for each draw of each."""
    return _estimates(_rows(text))


def _rows(text: bytes) -> list[_Row]:
    """With an empty string for a missing value."""
    header, *lines = filter(
        None, csv.reader(io.StringIO(text.decode("utf-8-sig", "replace"), None))
    )
    names = [name.strip().lower() for name in header]
    if not {"quantity", "estimate"} <= set(names):
        raise ValueError(f"the estimates need the columns quantity and estimate, not {names}")
    for usual, other in _OTHER_NAMES:
        if usual not in names and other in names:
            names[names.index(other)] = usual
    if any(len(line) > len(names) for line in lines):
        raise ValueError("a row of the estimates has more cells than their header")
    empty = dict.fromkeys(["unit", *names], "")
    rows = [
        empty | {n: cell for n, cell in zip(names, line, strict=False) if cell not in _EMPTY}
        for line in lines
    ]
    if "draw" in names and "chain" not in names:  # each chain may count from 1
        times: Counter[tuple[str, ...]] = Counter()
        for row in rows:
            times[key := (row["quantity"], row["unit"], row["draw"])] += 1
            row["chain"] = str(times[key])
    return rows


def _estimates(rows: list[_Row]) -> dict[str, Estimate]:
    return {
        quantity: _from_draws(own) if all(row.get("draw") for row in own) else _from_summaries(own)
        for quantity, own in _grouped(rows, "quantity").items()
    }


def _grouped(rows: Iterable[_Row], column: str) -> dict[str, list[_Row]]:
    groups: dict[str, list[_Row]] = {}
    for row in rows:
        groups.setdefault(row[column], []).append(row)
    return groups


def _units(labels: Sequence[str]) -> list[Any] | None:
    """One empty label among names stands for the whole, of which the others are parts."""
    if all(label.isdecimal() for label in labels):
        return list(map(int, labels))
    if not any(labels) or labels.count("") > 1:
        return None
    return [label or None for label in labels]


def _from_draws(rows: list[_Row]) -> Estimate:
    """Chain by chain, each in the order of its `draw` numbers."""
    parts = _grouped(rows, "unit")
    if len(set(map(len, parts.values()))) > 1:
        raise ValueError(f"the units of {rows[0]['quantity']} need the same number of draws")
    in_order = (sorted(part, key=_place_in_chains) for part in parts.values())
    draws, units = (
        np.column_stack([_numbers(part, "estimate") for part in in_order]),
        _units(list(parts)),
    )
    return Estimate.from_draws(draws if units else draws[:, 0], units)


def _place_in_chains(row: _Row) -> tuple[str, float]:
    try:
        return row["chain"], float(row["draw"])
    except ValueError:  # draws that are named keep the order of their rows
        return row["chain"], 0.0


def _from_summaries(rows: list[_Row]) -> Estimate:
    units = _units([row["unit"] for row in rows])

    def column(name: str) -> Any:
        if not any(row.get(name) for row in rows):
            return None if name != "estimate" else np.nan
        values = _numbers(rows, name)
        return values[0] if units is None and len(values) == 1 else values

    levels = [
        name.removeprefix("lower_") for name in rows[0] if re.fullmatch(r"lower_\d+(\.\d+)?", name)
    ]
    ends = {float(n): (column(f"lower_{n}"), column(f"upper_{n}")) for n in levels}
    intervals = {n: both for n, both in ends.items() if all(end is not None for end in both)}
    mean, sd, p_value = map(column, ("mean", "sd", "p_value"))
    return Estimate(column("estimate"), units, mean, sd, intervals, p_value=p_value)


def _numbers(rows: Sequence[_Row], column: str) -> Floats:
    cells = (row[column].strip() for row in rows)
    try:
        return np.array([float(_WORDS.get(cell, cell)) for cell in cells])
    except ValueError as error:
        raise ValueError(
            f"the column {column} of {rows[0]['quantity']} should hold numbers: {error}"
        ) from None
