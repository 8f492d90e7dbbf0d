"""The three ways to a baseline: the number of fish that a count is taken to be out of."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, replace
from functools import cached_property
from itertools import compress
from typing import NamedTuple

import numpy as np
from scipy import special

from simbench import DUAL_GEAR, Bools, Floats, Ints, Survey

from . import published

Flags = list[tuple[int, str]]
OWN_EFFICIENCY = "capture_efficiency"
_HABITAT = {
    OWN_EFFICIENCY: "the chance of capture in three passes, if known",
    "cross_section": "mean wetted cross-section (square metres)",
    "conductivity": "conductivity (microsiemens a centimetre)",
    "undercut": "undercut banks (percent)",
    "temperature": "water temperature (Celsius)",
    "cobble": "cobble (percent)",
    "pools": "pools (percent)",
    "small": "1 for fish of 60 to 99 mm",
    "large": "1 for fish of 200 to 350 mm",
}
WITH_HABITAT = replace(DUAL_GEAR, optional={**DUAL_GEAR.optional, **_HABITAT})


class Baseline(NamedTuple):
    size: Ints
    flags: Flags


@dataclass(frozen=True)
class Calibrated:
    """Counts beside their baselines. One above its baseline raises that, unless it `drops` out."""

    survey: Survey
    count: Ints
    train: Bools
    baseline: Baseline
    drops: bool
    caught: int = 0  # fish, in all of the rows that have a baseline

    @cached_property
    def _given(self) -> Ints:
        size = np.zeros(len(self.count), dtype=np.int64)
        size[self.train] = self.baseline.size
        return size

    @property
    def _is_over(self) -> Bools:
        return self.train & (self.count > self._given)

    @property
    def _action(self) -> str:
        return "is left out" if self.drops else "is raised to it"

    @property
    def size(self) -> Ints:
        return np.maximum(self._given, self.count * self.train)

    @property
    def used(self) -> Bools:
        return (self.size > 0) & ~(self._is_over & self.drops)

    @property
    def sites(self) -> Ints:
        """The site of each row that is used. Without that column, each row is its own."""
        if "site" not in self.survey.table:
            return np.arange(self.used.sum())
        return np.unique(self.survey.take(self.used).labels("site"), return_inverse=True)[1]

    def flags(self) -> Flags:
        over = zip(self.survey.rows.tolist(), self.count, self._given, strict=True)
        return sorted(
            self.baseline.flags
            + [
                (row, f"the count ({count}) is above the baseline ({size}), which {self._action}.")
                for row, count, size in compress(over, self._is_over)
            ]
        )

    def notes(self) -> list[str]:
        empty = self.train & (self.size == 0)
        rows = {
            f"the count is above the baseline, which {self._action}": self._is_over.sum(),
            "the baseline is in doubt": len({row for row, _ in self.baseline.flags}),
            "no fish was caught or counted, which says nothing of efficiency": empty.sum(),
        }
        return [f"In {number} of the rows {what}." for what, number in rows.items() if number]


def adjusted(catches: Ints, survey: Survey, taxon: published.Taxon) -> Baseline:
    """The total catch over its efficiency, the survey's own or else the paper's, rounded down."""
    efficiency, flags = capture_efficiency(survey, taxon)
    return Baseline(_floor(catches.sum(axis=1) / efficiency), flags)


def efficiency_columns(survey: Survey, taxon: published.Taxon) -> list[str]:
    return [OWN_EFFICIENCY] if OWN_EFFICIENCY in survey.table else [*published.CAPTURE[taxon]]


def lacking_columns(columns: Collection[str], taxon: published.Taxon) -> str:
    """Those that the efficiency of electrofishing cannot be found without, as text."""
    needed = [] if OWN_EFFICIENCY in columns else list(published.CAPTURE[taxon])[1:]
    return ", ".join(name for name in needed if name not in columns)


def capture_efficiency(survey: Survey, taxon: published.Taxon) -> tuple[Floats, Flags]:
    """The chance of capture in three passes, and the rows where that is an extrapolation."""
    flags: Flags = []
    if OWN_EFFICIENCY in survey.table:
        efficiency = survey.numbers(OWN_EFFICIENCY)
        wrong = (efficiency < 0.001) | (efficiency > 1)
        survey.refuse(
            OWN_EFFICIENCY, wrong, "but should be a share, from 0.001 to 1. Write 35% as 0.35."
        )
    else:
        efficiency = special.expit(published.logit(published.CAPTURE[taxon], survey))
        flags = published.outside(published.CAPTURE[taxon], survey)
        for index in np.flatnonzero(efficiency < 0.001).tolist():
            raise survey.error(index, "the capture equation gives nearly 0 here. Check the units.")
    return efficiency, flags


def removal(catches: Ints, rows: Ints) -> Baseline:
    """Zippin's estimate in closed form (Seber 1982), or the total if catches do not decline."""
    total = catches.sum(axis=1).astype(float)
    declines = catches[:, 0] > catches[:, 2]
    x, y = (2.0 * catches[:, 0] + catches[:, 1])[declines], total[declines]
    root = np.sqrt(y**2 + 6 * x * y - 3 * x**2)
    size = total.copy()
    size[declines] = (6 * x**2 - 3 * x * y - y**2 + y * root) / (18 * (x - y))
    why = "catches do not decline, so there is no removal estimate. The total catch stands in."
    return Baseline(
        _floor(np.maximum(size, total)), [(int(r), why) for r in rows[~declines & (total > 0)]]
    )


def mark_recapture(histories: Ints, rows: Ints) -> Baseline:
    """Chapman's (1951) estimate, which is finite with no recaptures too."""
    both, first, second = histories.T
    size = (both + first + 1) * (both + second + 1) / (both + 1) - 1
    why = "no marked fish was recaptured, so the baseline is little more than a lower limit."
    return Baseline(_floor(size), [(int(row), why) for row in rows[(both == 0) & (size > 0)]])


def _floor(size: Floats) -> Ints:
    return np.asarray(np.floor(size + 1e-9), dtype=np.int64)
