"""Padding ragged data to a few lengths, so that a model is compiled only a few times."""

import math
from typing import Any

import numpy as np
from numpy.typing import NDArray


def pad(values: NDArray[Any], *, fill: float | None = None) -> NDArray[Any]:
    """Lengthen the first axis to the next of 0, 1, 10, 20, 30, ..., and later by 8% a step.

    New rows hold `fill`, or repeat the first row, which is safe in any formula. Give them a weight
    of zero.
    """
    length = min(len(values), 1)
    while length < len(values):
        length += 10 * math.ceil(length / 120) if length > 1 else 9
    extra = np.repeat(values[:1], length - len(values), axis=0)
    return np.concatenate([values, extra if fill is None else np.full_like(extra, fill)])
