"""What a capture-recapture study found, whichever layout it came in."""

import hashlib
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import NamedTuple, Self

import numpy as np

from simbench.arrays import Bools, Floats
from simbench.surveys.picture import Picture


class Group(NamedTuple):
    """How many of a group's animals were caught, and how many times in all."""

    animals: float
    captures: float


@dataclass(frozen=True)
class Captures:
    """`animals` were caught in all, over some `occasions`. What a layout cannot tell is None.

    `frequencies[k]` animals were caught k + 1 times. On each occasion some were `caught`, of which
    some were `recaptured`, from those `marked` and at large before it. `histories` has rows of 0
    and 1, each of which `weights` animals had; those that are `lost` were not released after their
    last capture. `groups` are by name, and `one_group` is the flag that fits one by itself.
    `labels` has what the user calls each occasion.
    """

    animals: int
    occasions: int
    frequencies: Floats | None = None
    caught: Floats | None = None
    recaptured: Floats | None = None
    marked: Floats | None = None
    histories: Floats | None = None
    weights: Floats | None = None
    notes: tuple[str, ...] = ()
    doubts: tuple[str, ...] = ()
    lost: Bools | None = None
    groups: Mapping[str, Group] = field(default_factory=dict)
    one_group: str = ""
    labels: tuple[str, ...] = ()

    @classmethod
    def of(cls, histories: Floats, weights: Floats, lost: Bools | None = None) -> Self:
        lost = lost if lost is not None and (lost & (weights > 0)).any() else None
        before = caught_before(histories) * at_large(histories, lost)
        times, occasions = histories.sum(axis=1).astype(int), histories.shape[1]
        frequencies = np.bincount(times, weights, occasions + 1).astype(float)
        notes = []
        if frequencies[0]:
            notes.append(f"Animals with no capture ({frequencies[0]:.0f}) are left out.")
        if lost is not None:
            notes.append(
                f"Animals that were not released ({weights[lost & (times > 0)].sum():.0f}) cannot "
                "be caught again. N is the number at the start, and includes them."
            )
        caught, again, marked = (weights @ each for each in (histories, histories * before, before))
        return cls(
            int(frequencies[1:].sum()),
            occasions,
            frequencies[1:],
            caught,
            again,
            marked,
            histories,
            weights,
            tuple(notes),
            lost=lost,
        )

    @property
    def captures(self) -> float:
        if self.caught is not None:
            return float(self.caught.sum())
        return float(np.arange(1, self.occasions + 1) @ np.asarray(self.frequencies))

    @property
    def removed(self) -> Floats:
        """How many animals had been lost before each occasion."""
        if self.caught is None or self.recaptured is None or self.marked is None:
            return np.zeros(self.occasions)
        first = self.caught - self.recaptured
        return np.asarray(first.cumsum() - first - self.marked)

    def identity(self) -> str:
        """Equal for fits of the same observations."""
        parts = [each for each in (self.frequencies, self.caught) if each is not None]
        parts += [] if self.lost is None else [self.removed]
        return hashlib.sha256(np.concatenate(parts).tobytes()).hexdigest()[:16]

    def picture(self) -> Picture:
        """The catches by occasion; or if those are not known, the animals by their captures."""
        if self.caught is None or self.recaptured is None or self.marked is None:
            times = np.arange(1, self.occasions + 1)
            titles = "times caught", "", "Animals"
            return Picture.of(titles, times, ["animals"] * len(times), np.asarray(self.frequencies))
        rows = {
            "first captures": self.caught - self.recaptured,
            "recaptures": self.recaptured,
            "marked, at large": self.marked,
        }
        if self.removed.any():
            rows["lost before"] = self.removed
        labels = [*self.labels, *map(str, range(len(self.labels) + 1, self.occasions + 1))]
        return Picture.of(
            ("occasion", "", "Animals"),
            np.repeat(labels, len(rows)),
            np.tile(list(rows), self.occasions),
            np.column_stack(list(rows.values())).ravel(),
        )


def caught_before(histories: Floats) -> Floats:
    """1 on each occasion after an animal's first capture."""
    return np.maximum.accumulate(np.pad(histories, ((0, 0), (1, 0))), axis=1)[:, :-1]


def at_large(histories: Floats, lost: Bools | None) -> Floats:
    """0 on each occasion after the last capture of an animal that was lost, and otherwise 1."""
    if lost is None:
        return np.ones_like(histories)
    is_caught_later = np.maximum.accumulate(histories[:, ::-1], axis=1)[:, ::-1]
    return np.where(lost[:, None], is_caught_later, 1.0)
