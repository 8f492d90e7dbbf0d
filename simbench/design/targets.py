"""What is measured at each design, and whether the scenario can supply it."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from simbench.design.schema import Aim
from simbench.errors import InputError, suggest_and_list
from simbench.plugins.truth import Truth
from simbench.scoring.matching import unit_labels
from simbench.scoring.names import MOST_NAMED_UNITS, OF_MODELS, OF_ONE_NUMBER
from simbench.scoring.pooling import MODEL

ANSWERED = "answered"


@dataclass(frozen=True)
class Target:
    """A metric in one cell: with limits, or with a `sense` of 1 to minimise or -1 to maximise."""

    cell: str
    quantity: str
    metric: str
    at_least: float | None = None
    at_most: float | None = None
    change: tuple[tuple[str, float], ...] = ()
    sense: int = 0

    @property
    def name(self) -> str:
        if self.metric == ANSWERED:
            return "the share of fits that give an answer"
        if self.change:
            changes = " and ".join(f"{100 * by:+g}% in {name}" for name, by in self.change)
            return f"power of {self.quantity} for a change of {changes}"
        return f"{self.metric} of {self.quantity}"

    @property
    def limits(self) -> str:
        both = {"at least": self.at_least, "at most": self.at_most}
        return " and ".join(f"{words} {n:g}" for words, n in both.items() if n is not None)

    def shortfall(self, value: float) -> float:
        """How far a value is outside the limits; negative inside them."""
        if not math.isfinite(value):
            return math.inf
        below = -math.inf if self.at_least is None else self.at_least - value
        return max(below, -math.inf if self.at_most is None else value - self.at_most)

    def badness(self, value: float) -> float:
        """Lower is better, whether this is an aim or a requirement."""
        return self.sense * value if self.sense else self.shortfall(value)


class Measured(NamedTuple):
    """NaN stands for a value or an error that could not be worked out."""

    value: float = math.nan
    mcse: float = math.nan
    n: int = 0


def check_aim(aim: Aim, truth: Mapping[str, Any], place: str) -> None:
    """Refuse a quantity that has no truth, and a metric that its kind of truth does not have."""
    kinds: dict[str, str] = {}
    singles = []
    for name, value in truth.items():
        as_truth = value if isinstance(value, Truth) else Truth(value)
        units = unit_labels(name, as_truth.value, as_truth.units)
        named = np.asarray(as_truth.units).dtype.kind == "U" and len(units) <= MOST_NAMED_UNITS
        parts = [f"{name}[{unit}]" for unit in units] if named else []
        kinds |= dict.fromkeys([name, *parts], as_truth.kind)
        singles += [name] if units == [None] else parts
    if aim.quantity not in (*kinds, MODEL):
        hint = suggest_and_list(aim.quantity, kinds)
        raise InputError(f'{place}: unknown quantity "{aim.quantity}". {hint}')
    if aim.metric in OF_MODELS:
        valid = [MODEL]
    elif aim.change or aim.metric in OF_ONE_NUMBER:
        valid = singles
    elif aim.metric == "power":
        valid = [name for name, kind in kinds.items() if kind == "effect"]
    elif aim.metric in ("effects_kept", "nulls_dropped"):
        valid = [name for name, kind in kinds.items() if kind == "indicator"]
    else:
        valid = list(kinds)
    if aim.quantity not in valid:
        hint = f"Choose from: {', '.join(valid)}." if valid else "Choose another metric."
        if aim.metric == "power" and not aim.change:
            hint += " For a change between two surveys, add change = { PARAMETER = -0.25 }."
        raise InputError(f"{place}: {aim.quantity} has no {aim.metric}. {hint}")
