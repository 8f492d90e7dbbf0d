"""From repeated counts and formulas to the arrays that the model reads."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple, Self

import numpy as np

from simbench import Floats, InputError, Ints, RepeatedCount, inference

from .terms import Terms, terms_of

_MOST_TERMS = 2_000_000
_NOTHING = -1e30


class Priors(NamedTuple):
    """The mean and sd of an intercept and the sd of slopes, by formula; and the prior on sds."""

    normal: Mapping[str, tuple[tuple[float, float], float]]
    sd_scale: float
    is_sd_uniform: bool


class Sums(NamedTuple):
    """Each distinct sample's terms, in rows of one width. Rows past the first have an `owner`."""

    counts: Floats  # (visits, samples), largest first
    made: Floats
    times: Floats  # how many samples are alike
    log_weight: Floats  # (width, samples + further rows)
    first: Floats
    owner: Ints


@dataclass(frozen=True)
class Formula:
    """A standardised design, the matrix that undoes that, and its grouping with a level a row."""

    text: str
    design: inference.Design
    back: Floats
    own_effect: str | None

    @classmethod
    def of(cls, text: str, design: inference.Design) -> Self:
        rows, groups = len(design.matrix), dict(design.groups)
        own = next((name for name, each in groups.items() if each.max() + 1 == rows > 1), None)
        groups.pop(own or "", None)
        return cls(text, *replace(design, groups=groups).standardised(), own)

    @property
    def groupings(self) -> list[str]:
        return [*self.design.groups, *filter(None, [self.own_effect])]


@dataclass(frozen=True)
class Problem:
    """Each sample's visits are in order of their counts, and those not made come last."""

    data: RepeatedCount
    formulas: Mapping[str, Formula]
    priors: Priors
    is_poisson: bool
    bound: int | None

    def with_counts(self, count: Floats) -> Self:
        order = np.argsort(-np.nan_to_num(count, nan=-1), axis=1, kind="stable")
        count = np.take_along_axis(count, order, 1)
        visit = np.take_along_axis(self.data.visit, order, 1)
        return replace(self, data=replace(self.data, count=count, visit=visit))

    @property
    def has_own_effects(self) -> bool:
        return any(formula.own_effect for formula in self.formulas.values())

    @cached_property
    def patterns(self) -> tuple[Ints, Ints]:
        """One of each kind of sample that is alike in everything, and the kind of every sample."""
        count = self.data.count
        if self.has_own_effects:
            return np.arange(len(count)), np.arange(len(count))
        columns = [np.nan_to_num(count, nan=-1)]
        for name, formula in self.formulas.items():
            design = formula.design
            own = np.column_stack([design.matrix, design.offset, *design.groups.values()])
            columns.append(
                own[self.data.visit].reshape(len(count), -1) if name == "detection" else own
            )
        return inference.unique_rows(np.hstack(columns))

    @cached_property
    def terms(self) -> list[Terms]:
        count = self.data.count[self.patterns[0]]
        sizes = np.nansum(count[:, 1:], axis=1) if self.bound is None else self.bound - count[:, 0]
        if sizes.sum() + len(sizes) > _MOST_TERMS:
            fix = "Fit fewer samples at once" if self.bound is None else "Lower or unset max_n"
            raise InputError(
                f"{self.data.samples.source}: the sum over N has over {_MOST_TERMS:,} terms. {fix}."
            )
        return [terms_of(tuple(row[row >= 0].astype(int).tolist()), self.bound) for row in count]

    def arguments(self) -> dict[str, Any]:
        """The model's keyword arguments."""
        kinds = self.patterns[0]
        # Every data set has its own numbers of kinds and of terms, and each shape is compiled.
        growth = 0.01 if self.has_own_effects else 1 if len(kinds) < 300 else 0.1
        padded = inference.pad(kinds, growth=growth)
        sums = self._sums(padded)
        largest = self.data.count[:, 0]
        information = {
            "abundance": float(np.mean(largest / (1 + 2 * largest))),
            "detection": float(np.mean(largest / (10 + 4 * largest))),
            "presence": float(np.mean(largest > 0) * np.mean(largest == 0) / 2),
        }
        predictors = {}
        for name, formula in self.formulas.items():
            (mean, sd), slope_sd = self.priors.normal[name]
            predictors[name] = inference.Predictor.of(
                formula.design,
                self.data.visit[padded].T.ravel() if name == "detection" else padded,
                intercept=(mean - formula.design.offset.mean(), sd),
                slope_sd=slope_sd,
                group_scale=self.priors.sd_scale,
                is_group_uniform=self.priors.is_sd_uniform,
                row_information=information[name],
            )
        reach = int(sums.first.max()) + len(sums.log_weight)
        return {
            "sums": sums,
            "predictors": predictors,
            "own_effects": {name: bool(own.own_effect) for name, own in self.formulas.items()},
            "most": None if self.is_poisson else 2 ** max(reach.bit_length(), 6),
            "is_bounded": self.bound is not None,
        }

    def _sums(self, padded: Ints) -> Sums:
        lengths = np.array([len(own.log_weight) for own in self.terms])
        width = 1 if lengths.max() == 1 else 2 if np.median(lengths) <= 2 else 8
        further = np.repeat(np.arange(len(lengths)), (lengths - 1) // width)
        owner = inference.pad(further)
        if len(further) and not self.has_own_effects:
            rows = len(padded) * 3 ** max(math.ceil(math.log(len(further) / len(padded), 3)), 0)
            owner = np.append(further, np.zeros(rows - len(further), dtype=np.int64))
        log_weight = np.full((len(padded) + len(owner), width), _NOTHING)
        log_weight[len(lengths) : len(padded), 0] = 0
        first, row = np.zeros(len(log_weight)), len(padded)
        for i, (start, own) in enumerate(self.terms):
            for k in range(0, len(own), width):
                at, row = (row, row + 1) if k else (i, row)
                log_weight[at, : len(own) - k], first[at] = own[k : k + width], start + k
        times = np.bincount(self.patterns[1], minlength=len(padded)).astype(float)
        count = self.data.count[padded].T * (times > 0)
        return Sums(np.nan_to_num(count), 1.0 - np.isnan(count), times, log_weight.T, first, owner)
