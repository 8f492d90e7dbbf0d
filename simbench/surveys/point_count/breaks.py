"""The type of a setting that cuts times or distances into intervals."""

import itertools
import math
from typing import Annotated, Any, Literal

from pydantic import PlainSerializer, PlainValidator

_MOST_INTERVALS = 1000


def _rising(value: Any) -> tuple[float, ...]:
    if not isinstance(value, list | tuple) or len(value) < 2:
        raise ValueError("It should be a list of two breaks or more, such as [0, 3, 5, 10]")
    given = [math.inf if str(each).lower() == "inf" else each for each in value]
    if any(isinstance(each, bool | str) or not hasattr(each, "__float__") for each in given):
        raise ValueError("Each break should be a number")
    breaks = tuple(map(float, given))
    for low, high in itertools.pairwise(breaks):
        if not low < high:
            raise ValueError(f"Breaks must increase, but {high:g} follows {low:g}. Reorder them")
    if breaks[0] < 0:
        raise ValueError("The first break cannot be negative. List both ends of every interval")
    if math.isinf(breaks[1]) or len(breaks) > _MOST_INTERVALS + 1:
        raise ValueError(f"Give from 1 to {_MOST_INTERVALS} intervals with finite ends")
    return breaks


def _breaks(value: Any) -> tuple[float, ...]:
    if (breaks := _rising(value))[0] != 0:
        raise ValueError("The first break should be 0. List both ends of every interval")
    return breaks


def _as_json(value: Any) -> Any:
    return value if value == "exact" else ["inf" if math.isinf(x) else x for x in value]


Breaks = Annotated[tuple[float, ...], PlainValidator(_breaks), PlainSerializer(_as_json)]
"""Rising numbers from 0. An interval holds its upper end, and the last may be infinite."""

BreaksFromAnywhere = Annotated[
    tuple[float, ...], PlainValidator(_rising), PlainSerializer(_as_json)
]

BreaksOrExact = Annotated[
    tuple[float, ...] | Literal["exact"],
    PlainValidator(lambda value: value if value == "exact" else _breaks(value)),
    PlainSerializer(_as_json),
]
