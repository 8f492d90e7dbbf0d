"""Lining a fit's estimates up with the truth, unit by unit."""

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


@dataclass(frozen=True)
class Matched:
    """One quantity of one fit. `columns` holds `truth` and `ESTIMATE_COLUMNS`, NaN if unknown."""

    quantity: str
    units: list[str | None]
    named: bool  # the units are names, such as terms, and not rows
    kind: TruthKind
    columns: dict[str, Floats]


def match(quantity: str, estimate: Estimate, truth: Truth | float | None) -> Matched:
    """Raises `ValueError` for an estimate that is malformed or cannot be about this truth."""
    if not isinstance(estimate, Estimate):
        raise ValueError(f"{quantity} must be a simbench.Estimate, not {type(estimate).__name__}")
    columns = _columns(quantity, estimate)
    size = len(columns["estimate"])
    known = truth if isinstance(truth, Truth) or truth is None else Truth(truth)
    given = estimate.units
    if given is None and known is not None and np.size(known.value) == size:
        given = known.units
    units = unit_labels(quantity, estimate.estimate, given)
    columns["truth"] = np.full(size, np.nan)
    if known is not None:
        true_units = unit_labels(quantity, known.value, known.units)
        values = known.values
        if units == true_units:
            columns["truth"] = values
        elif given is None or true_units == [None]:
            raise ValueError(
                f"{quantity} has {size} estimates for {len(values)} true values. Give its units."
            )
        else:
            lookup = dict(zip(map(_unordered, true_units), values, strict=True))
            columns["truth"] = np.array([lookup.get(_unordered(unit), np.nan) for unit in units])
    named = given is not None and np.asarray(given).dtype.kind in "UO"
    return Matched(quantity, units, named, known.kind if known else "value", columns)


def _columns(quantity: str, estimate: Estimate) -> dict[str, Floats]:
    shape = np.shape(estimate.estimate)
    given = {"estimate": estimate.estimate, "mean": estimate.mean, "sd": estimate.sd}
    for level, (lower, upper) in estimate.intervals.items():
        if level not in LEVELS:
            raise ValueError(f"{quantity} has a {level} interval; the levels are {LEVELS}")
        if np.any(np.greater(lower, upper)):
            raise ValueError(f"{quantity} has a {level}% interval whose lower end is the higher")
        given |= {f"lower_{level}": lower, f"upper_{level}": upper}
    columns = dict.fromkeys(ESTIMATE_COLUMNS, np.full(shape, np.nan).ravel())
    for name, values in given.items():
        if values is not None:
            array = np.array(values, float)
            if len(shape) > 1 or array.shape != shape:
                raise ValueError(f"{quantity}: {name} must hold one number, or one for each unit")
            columns[name] = array.ravel()
    if np.isnan(columns["estimate"]).any():
        raise ValueError(f"{quantity} has estimates that are NaN. Leave those units out.")
    return columns


def unit_labels(quantity: str, values: ArrayLike, units: ArrayLike | None) -> list[str | None]:
    if units is None and np.ndim(values) == 0:
        return [None]
    labels = range(1, np.size(values) + 1) if units is None else np.ravel(units).tolist()
    if not len(labels) == len(set(labels)) == np.size(values):
        raise ValueError(
            f"{quantity} needs one distinct unit for each of its {np.size(values)} values"
        )
    return [str(label) for label in labels]


def _unordered(unit: str | None) -> frozenset[str]:
    """The term x4:x1 is the term x1:x4."""
    return frozenset((unit or "").replace(" ", "").split(":"))
