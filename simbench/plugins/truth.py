"""What a scenario returns."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal

import polars as pl
from numpy.typing import ArrayLike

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


@dataclass(frozen=True)
class Simulation:
    """One replicate. `held_out` has a row for each observation on which predictions are scored."""

    survey: pl.DataFrame
    truth: Mapping[str, Truth | float]
    held_out: pl.DataFrame | None = None
