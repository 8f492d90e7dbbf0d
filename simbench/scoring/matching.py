"""Lining a fit's estimates up with the truth, unit by unit."""

import math
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from simbench.arrays import Floats
from simbench.estimates import LEVELS, Estimate
from simbench.plugins.truth import Truth, TruthKind

ESTIMATE_COLUMNS = (
    "estimate",
    "mean",
    "sd",
    *(f"{end}_{level}" for level in LEVELS for end in ("lower", "upper")),
)
COLUMNS = ("truth", *ESTIMATE_COLUMNS)
_ROW = {name: i for i, name in enumerate(COLUMNS)}
_LOWER, _UPPER = (slice(_ROW[f"{end}_{LEVELS[0]}"], None, 2) for end in ("lower", "upper"))


@dataclass(frozen=True)
class Matched:
    """One quantity of one fit. `table` is shaped (`COLUMNS`, units), with NaN if unknown."""

    quantity: str
    units: list[str | None]
    named: bool  # the units are names, such as terms, and not rows
    kind: TruthKind
    table: Floats

    @property
    def columns(self) -> dict[str, Floats]:
        return dict(zip(COLUMNS, self.table, strict=True))


def match(quantity: str, estimate: Estimate, truth: Truth | float | None) -> Matched:
    """Raises `ValueError` for an estimate that is malformed or cannot be about this truth."""
    if not isinstance(estimate, Estimate):
        raise ValueError(f"{quantity} must be a simbench.Estimate, not {type(estimate).__name__}")
    table = _table(quantity, estimate)
    size = table.shape[1]
    known = truth if isinstance(truth, Truth) or truth is None else Truth(truth)
    given = estimate.units
    if given is None and known is not None and np.size(known.value) == size:
        given = known.units
    units = unit_labels(quantity, estimate.estimate, given)
    if known is not None:
        true_units = unit_labels(quantity, known.value, known.units)
        values = known.values
        if units == true_units:
            table[_ROW["truth"]] = values
        elif given is None or true_units == [None]:
            raise ValueError(
                f"{quantity} has {size} estimates for {len(values)} true values. Give its units."
            )
        else:
            lookup = dict(zip(map(_unordered, true_units), values, strict=True))
            table[_ROW["truth"]] = [lookup.get(_unordered(unit), np.nan) for unit in units]
    named = given is not None and np.asarray(given).dtype.kind in "UO"
    return Matched(quantity, units, named, known.kind if known else "value", table)


def _table(quantity: str, estimate: Estimate) -> Floats:
    shape = np.shape(estimate.estimate)
    given = {"estimate": estimate.estimate, "mean": estimate.mean, "sd": estimate.sd}
    for level, (lower, upper) in estimate.intervals.items():
        if level not in LEVELS:
            raise ValueError(f"{quantity} has a {level} interval; the levels are {LEVELS}")
        given |= {f"lower_{level}": lower, f"upper_{level}": upper}
    table = np.full((len(COLUMNS), math.prod(shape)), np.nan)
    for name, values in given.items():
        if values is not None:
            array = np.asarray(values, float)
            if len(shape) > 1 or array.shape != shape:
                raise ValueError(f"{quantity}: {name} must hold one number, or one for each unit")
            table[_ROW[name]] = array
    if (crossed := table[_LOWER] > table[_UPPER]).any():
        level = LEVELS[crossed.any(axis=1).argmax()]
        raise ValueError(f"{quantity} has a {level}% interval whose lower end is the higher")
    if np.isnan(table[_ROW["estimate"]]).any():
        raise ValueError(f"{quantity} has estimates that are NaN. Leave those units out.")
    return table


def unit_labels(quantity: str, values: ArrayLike, units: ArrayLike | None) -> list[str | None]:
    if units is None and np.ndim(values) == 0:
        return [None]
    labels = range(1, np.size(values) + 1) if units is None else np.ravel(units).tolist()
    if not len(labels) == len(set(labels)) == np.size(values):
        raise ValueError(
            f"{quantity} needs one distinct unit for each of its {np.size(values)} values"
        )
    return list(map(str, labels))


def _unordered(unit: str | None) -> frozenset[str]:
    """The term x4:x1 is the term x1:x4."""
    return frozenset((unit or "").replace(" ", "").split(":"))
