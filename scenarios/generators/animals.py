"""How many animals there are, how they come and go, and how they are counted or caught."""

import math
from collections.abc import Iterable
from typing import Annotated, Literal

import numpy as np
from pydantic import AfterValidator, Field
from scipy import special

from simbench import Floats, Ints

MOST_ANIMALS = 5_000_000
USUAL_SIZE = 5.0
_SMALLEST_SIZE = 0.01
# A standard normal distribution on a grid, for averaging over animals.
NORMAL_VALUES = np.linspace(-6, 6, 61)
NORMAL_WEIGHTS = special.softmax(-(NORMAL_VALUES**2) / 2)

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


def chance_of_any(mean: Floats, size: float | None) -> Floats:
    """The chance of at least one animal, when this many are expected."""
    return np.asarray(-np.expm1(-size * np.log1p(mean / size) if size else -mean))


def states_by_visit(psi: Floats, n_visits: int, turnover: float, rng: np.random.Generator) -> Ints:
    """1 where a site is occupied, shaped (visits, sites)."""
    states = np.tile(rng.random(len(psi)) < psi, (n_visits, 1))
    if turnover:
        for visit in range(1, n_visits):
            is_redrawn = rng.random(len(psi)) < turnover
            fresh = rng.random(len(psi)) < psi
            states[visit] = np.where(is_redrawn, fresh, states[visit - 1])
    return states.astype(np.int64)


def animals_by_visit(
    expected: Floats, size: float | None, n_visits: int, turnover: float, rng: np.random.Generator
) -> Ints:
    """The animals present, shaped (visits, sites)."""
    mean = clump(expected, size, rng)
    present = [rng.poisson(mean)]
    for _ in range(1, n_visits):
        present.append(rng.binomial(present[-1], 1 - turnover) + rng.poisson(mean * turnover))
    return np.array(present)


def count_repeatedly(
    abundance: Ints,
    mean: Floats,
    p: Floats,
    double_count_prob: float,
    turnover: float,
    rng: np.random.Generator,
) -> Ints:
    """Counts shaped like `p`, (visits, samples). Animals that leave are replaced on average."""
    counts = []
    for chance in p:
        seen = rng.binomial(abundance, chance)
        counts.append(seen + rng.binomial(seen, double_count_prob))
        abundance = rng.binomial(abundance, 1 - turnover) + rng.poisson(mean * turnover)
    return np.array(counts)


def fish_out(
    row: Ints, chances: Iterable[Floats], n_rows: int, escape_prob: float, rng: np.random.Generator
) -> list[Ints]:
    """Each pass's catch in every row, from each fish's row and its chance on every pass."""
    catches, left = [], np.arange(len(row))
    for chance in chances:
        caught = rng.random(len(left)) < chance[left]
        catches.append(np.bincount(row[left[caught]], minlength=n_rows))
        left = left[~caught & (rng.random(len(left)) >= escape_prob)]
    return catches


def trap(first: Floats, again: Floats, mark_loss: float, rng: np.random.Generator) -> Ints:
    """Histories shaped (occasions, marks), from chances of capture and of recapture.

    Those are shaped (occasions, animals).
    """
    unmarked, size = -1, first.shape[1]
    mark = np.full(size, unmarked)
    caught_before = np.zeros(size, dtype=bool)  # an animal remembers, with or without a mark
    marks_used, marks_read = 0, []
    for if_new, if_caught_before in zip(first, again, strict=True):
        chance = np.where(caught_before, if_caught_before, if_new)
        caught = rng.random(size) < chance
        caught_before |= caught
        new = np.flatnonzero(caught & (mark == unmarked))
        mark[new] = marks_used + np.arange(len(new))
        marks_used += len(new)
        marks_read.append(mark[caught])
        mark[rng.random(size) < mark_loss] = unmarked
    return np.array([np.bincount(marks, minlength=marks_used) for marks in marks_read])
