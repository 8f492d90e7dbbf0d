"""How many animals there are: clumping, and the limit on how many are simulated one by one."""

import math
from typing import Annotated, Literal

import numpy as np
from pydantic import AfterValidator, Field

from simbench import Floats, Ints

MOST_ANIMALS = 5_000_000
USUAL_SIZE = 5.0
_SMALLEST_SIZE = 0.01

Distribution = Literal["negative_binomial", "poisson"]


def _checked_size(size: float) -> float:
    if 0 < size < _SMALLEST_SIZE:
        raise ValueError(f"size is too small to simulate. Use {_SMALLEST_SIZE} or more")
    return size


Size = Annotated[float, Field(ge=0, allow_inf_nan=True), AfterValidator(_checked_size)]
"""The size of a negative binomial. A study file has no None, so inf and 0 also switch it off."""


def size_in_use(size: float | None, distribution: Distribution) -> float | None:
    """The size of the negative binomial, or None if numbers are Poisson."""
    if size is None or size == 0 or math.isinf(size):
        return None
    if distribution == "negative_binomial":
        return size
    if size != USUAL_SIZE:
        raise ValueError('size does nothing with distribution = "poisson". Keep one of the two')
    return None


def clump(expected: Floats, size: float | None, rng: np.random.Generator) -> Floats:
    """Multiply by gamma noise with a mean of 1, which makes Poisson numbers negative binomial."""
    return expected if size is None else expected * rng.gamma(size, 1 / size, expected.shape)


def refuse_crowds(expected: float, fix: str) -> None:
    """Refuse settings under which a replicate is expected to have too many animals."""
    if expected > MOST_ANIMALS:
        raise ValueError(
            f"This makes about {expected:.2g} animals a replicate, above the limit of "
            f"{MOST_ANIMALS:,}. {fix}"
        )


def draw_abundance(expected: Floats, rng: np.random.Generator) -> Ints:
    """The place of each animal, from 0, given the number expected at each place."""
    if not expected.sum() < 10 * MOST_ANIMALS:
        raise ValueError("the effects on abundance make too many animals to simulate")
    return np.repeat(np.arange(len(expected)), rng.poisson(expected))
