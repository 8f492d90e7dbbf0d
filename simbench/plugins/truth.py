"""What a scenario returns."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import polars as pl
from numpy.typing import ArrayLike

from simbench.arrays import Floats

TruthKind = Literal["value", "effect", "indicator"]


@dataclass(frozen=True)
class Truth:
    """A quantity's true value: one number, or one for each unit.

    Units are names, such as terms, or 1-based rows of the survey (the default). An `effect` is
    also scored for power. An `indicator` is 1 or 0, and its estimate is a probability.
    """

    value: ArrayLike
    units: ArrayLike | None = None
    kind: TruthKind = "value"

    @property
    def values(self) -> Floats:
        return np.asarray(self.value, dtype=float).ravel()


@dataclass(frozen=True)
class Simulation:
    """One replicate. `held_out` has a row for each observation on which predictions are scored.

    A table may be given as pandas, or as a dict of columns in which NaN is an empty cell.
    """

    survey: pl.DataFrame
    truth: Mapping[str, Truth | float]
    held_out: pl.DataFrame | None = None

    def __post_init__(self) -> None:
        for name in ("survey", "held_out"):
            table = getattr(self, name)
            if table is not None and not isinstance(table, pl.DataFrame):
                object.__setattr__(self, name, _frame(table))


def _frame(table: Any) -> pl.DataFrame:
    if isinstance(table, dict) and all(isinstance(own, np.ndarray) for own in table.values()):
        return pl.DataFrame([pl.Series(n, own, nan_to_null=True) for n, own in table.items()])
    return pl.DataFrame(table).fill_nan(None)  # several times slower
