"""The range in which the best design lies, and designs in the words of the file."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from simbench.design.assessment import LEVEL, Assessment
from simbench.design.costs import choice_text
from simbench.design.space import Space, is_number

ENDS = [(1 - LEVEL) / 2, (1 + LEVEL) / 2]


def ranges_of(space: Space, assessment: Assessment) -> dict[str, list[Any]]:
    """The ends for a number, and for another choice those that might be best."""
    ranges = {}
    for k, axis in enumerate(space.axes):
        best = space.indices[assessment.choices[assessment.solved], k]
        leader = space.indices[assessment.leader, k]
        if axis.is_numeric:
            low, high = np.quantile(best, ENDS, method="nearest")
            ranges[axis.name] = [axis.just_above(min(low, leader)), axis.values[max(high, leader)]]
        else:
            shares = np.bincount(best, minlength=len(axis.values)) / len(best)
            ranges[axis.name] = [
                v for i, v in enumerate(axis.values) if shares[i] > ENDS[0] or i == leader
            ]
    return ranges


def point_text(point: Mapping[str, Any]) -> str:
    return " and ".join(f"{name} = {choice_text(value)}" for name, value in point.items())


def ranges_text(ranges: Mapping[str, Sequence[Any]]) -> str:
    def one(values: Sequence[Any]) -> str:
        texts = list(dict.fromkeys(map(choice_text, values)))
        is_span = len(texts) == 2 and all(map(is_number, values))
        return f"from {texts[0]} to {texts[1]}" if is_span else "= " + " or ".join(texts)

    return " and ".join(f"{name} {one(values)}" for name, values in ranges.items())
