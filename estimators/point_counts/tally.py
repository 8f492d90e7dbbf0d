"""Detections reduced to what the likelihood needs.

Surveys with the same covariates form one pattern, and detections that a pattern cannot tell apart
form one record. Without covariates, binned counts shrink to their totals.
"""

from __future__ import annotations

import hashlib
import math
from dataclasses import dataclass, replace
from typing import NamedTuple, Self

import numpy as np
from scipy import sparse, special

from simbench import Bools, Floats, Ints, PointCount, inference

_TIME_NODES, _DISTANCE_NODES = 30, 20
_FEW_TERMS = 100


class Records(NamedTuple):
    """Data for a model: both ends of each time and distance (over w), and the animals there."""

    pattern: Ints
    time: Floats
    distance: Floats
    animals: Floats


class Edges(NamedTuple):
    """Data for a model: each pattern and time at which it needs F(t), so that none is done twice.

    The others index these, with -1 for time 0: both ends of each binned record, and each
    pattern's end of survey.
    """

    pattern: Ints
    time: Floats
    of_binned: Ints
    of_end: Ints

    @classmethod
    def of(cls, binned: Records, durations: Floats) -> Edges:
        patterns = len(durations)
        pattern = np.append(binned.pattern.repeat(2), np.arange(patterns))
        time = np.append(binned.time, durations)
        pattern, later = pattern[time > 0], time[time > 0]
        first, same = inference.unique_rows(np.column_stack([pattern, later]))
        index, first = np.full(len(time), -1), inference.pad(first)
        index[time > 0] = same
        return cls(
            pattern[first], later[first], index[:-patterns].reshape(-1, 2), index[-patterns:]
        )


class Totals(NamedTuple):
    """Data for a model: how many surveys of a pattern detected each number of animals."""

    pattern: Ints
    animals: Floats
    surveys: Floats


class Observed(NamedTuple):
    """Data for a model. `constant` holds the likelihood's factorials.

    `duration` is by pattern, and only a negative binomial needs the `totals`.
    """

    surveys: Floats
    binned: Records
    exact: Records
    edges: Edges
    duration: Floats
    constant: Floats
    totals: Totals | None


class ToSurveys(NamedTuple):
    """A survey's log likelihood is its `constant`, plus each of its terms times a weight."""

    survey: Ints
    term: Ints
    weight: Floats
    constant: Floats

    def __call__(self, terms: Floats) -> Floats:
        """From (draws, terms) to (draws, surveys)."""
        shape = len(self.constant), terms.shape[1]
        if shape[1] > _FEW_TERMS:
            matrix = sparse.csr_array((self.weight, (self.survey, self.term)), shape)
            return np.asarray((matrix @ terms.T).T + self.constant)
        dense = np.bincount(self.survey * shape[1] + self.term, self.weight, math.prod(shape))
        with_constant = np.column_stack([dense.reshape(shape), self.constant])
        return np.asarray((with_constant @ np.vstack([terms.T, np.ones(len(terms))])).T)


@dataclass(frozen=True)
class Entries:
    """Weighted detections. The columns of `place` are pattern, two times and two distances."""

    survey: Ints
    place: Floats
    weight: Floats

    def where(self, chosen: Bools) -> Self:
        return type(self)(self.survey[chosen], self.place[chosen], self.weight[chosen])

    def split_in_time(self, duration: float) -> Self:
        """Share each exact time between 0 and `duration`, which leaves sums linear in it alone."""
        share = self.place[:, 1] / duration
        early, late = self.place.copy(), self.place.copy()
        early[:, 1:3], late[:, 1:3] = 0, duration
        weight = np.append((1 - share) * self.weight, share * self.weight)
        return type(self)(np.tile(self.survey, 2), np.vstack([early, late]), weight)

    def at_nodes(self, columns: slice) -> Self:
        """Move exact times or distances to a few nodes, leaving sums of smooth functions alone."""
        is_time = columns.start == 1
        size = _TIME_NODES if is_time else _DISTANCE_NODES
        others = np.delete(self.place, columns, axis=1)
        group = inference.unique_rows(others)[1]
        parts = []
        for part in (self.where(group == k) for k in np.unique(group)):
            value = part.place[:, columns.start]
            smooth = np.log(value) if is_time else value**2
            if len(np.unique(smooth[part.weight > 0])) > 1.5 * size:
                nodes, basis = _gauss_rule(smooth, part.weight, size)
                order = np.argsort(part.survey, kind="stable")
                surveys, starts = np.unique(part.survey[order], return_index=True)
                shares = np.add.reduceat((part.weight[:, None] * basis)[order], starts)
                place = np.repeat(part.place[:1], size, axis=0)
                place[:, columns] = (np.exp(nodes) if is_time else np.sqrt(nodes))[:, None]
                part = type(self)(
                    surveys.repeat(size), np.tile(place, (len(surveys), 1)), shares.ravel()
                )
            parts.append((part.survey, part.place, part.weight))
        return type(self)(*map(np.concatenate, zip(*parts, strict=True))) if parts else self


TIMES, DISTANCES = slice(1, 3), slice(3, 5)


@dataclass(frozen=True)
class Tally:
    """The detections with binned times and with exact ones, and each survey's pattern."""

    pattern: Ints
    binned: Entries
    exact: Entries
    durations: Floats
    totals: Floats
    constant: Floats
    fingerprint: str

    @classmethod
    def of(cls, data: PointCount, pattern: Ints) -> Self:
        distance = (
            np.zeros_like(data.time) if data.distance is None else data.distance / (data.w or 1)
        )
        cells = np.column_stack([data.survey, data.time, distance])
        first, same = inference.unique_rows(cells)
        cells, count, survey = cells[first], np.bincount(same, data.count), data.survey[first]
        is_exact = cells[:, 1] == cells[:, 2]
        if is_exact.any() or (data.distance is not None and (cells[:, 3] == cells[:, 4]).any()):
            constant = -special.gammaln(data.totals + 1)
        else:
            constant = -np.bincount(survey, special.gammaln(count + 1), len(pattern))
        durations = (
            np.full(len(pattern), data.duration) if data.durations is None else data.durations
        )
        limits = np.append(durations, [data.w or 0, data.is_open])
        digest = hashlib.sha256(b"".join(part.tobytes() for part in (cells, count, limits)))
        entries = Entries(
            survey, np.column_stack([pattern[survey], cells[:, 1:]]), count.astype(float)
        )
        binned, exact = entries.where(~is_exact), entries.where(is_exact)
        return cls(
            pattern, binned, exact, durations, data.totals, constant, digest.hexdigest()[:16]
        )

    @property
    def is_uniform(self) -> bool:
        return bool(self.pattern.max() == 0)

    def with_entries(self, binned: Entries, exact: Entries) -> Self:
        return replace(self, binned=binned, exact=exact)

    def for_model(self, with_totals: bool = False) -> tuple[Observed, ToSurveys]:
        """The model's data, and what takes its `terms` to each survey's log likelihood.

        The terms are the expected count of each pattern, then the log intensity of each record,
        and then what the negative binomial adds for each of the totals.
        """
        size = len(self.pattern)
        surveys = inference.pad(np.bincount(self.pattern).astype(float), fill=0)
        parts, width, records = [(np.arange(size), self.pattern, -np.ones(size))], len(surveys), []
        for entries in (self.binned, self.exact):
            first, same = inference.unique_rows(entries.place)
            place = inference.pad(entries.place[first])
            count = inference.pad(np.bincount(same, entries.weight).astype(float), fill=0)
            pattern = place[:, 0].astype(np.int64)
            records.append(Records(pattern, place[:, TIMES], place[:, DISTANCES], count))
            parts.append((entries.survey, width + same, entries.weight))
            width += len(place)
        binned, exact = records
        totals = None
        if with_totals:
            first, same = inference.unique_rows(np.column_stack([self.pattern, self.totals]))
            first, times = inference.pad(first), inference.pad(np.bincount(same), fill=0)
            totals = Totals(self.pattern[first], self.totals[first], times.astype(float))
            parts.append((np.arange(size), width + same, np.ones(size)))
        durations = inference.pad(self.durations[np.unique(self.pattern, return_index=True)[1]])
        edges, constant = Edges.of(binned, durations), np.array(self.constant.sum())
        observed = Observed(surveys, binned, exact, edges, durations, constant, totals)
        return observed, ToSurveys._make(
            [*map(np.concatenate, zip(*parts, strict=True)), self.constant]
        )


def _gauss_rule(values: Floats, weights: Floats, size: int) -> tuple[Floats, Floats]:
    """The Gauss nodes of weighted values (Golub and Welsch 1969), and the Lagrange basis on them.

    The summed weights are positive, so no parameter value can turn the approximation's error
    into a false mode.
    """
    weights = weights / weights.sum()
    polynomials = np.ones((size, len(values)))
    for k in range(1, size):
        new = (values - weights @ values) * polynomials[k - 1]
        for _ in range(2):
            new -= polynomials[:k] @ (weights * new) @ polynomials[:k]
        polynomials[k] = new / np.sqrt(weights @ new**2)
    nodes, vectors = np.linalg.eigh(polynomials * (weights * values) @ polynomials.T)
    return nodes.clip(values.min(), values.max()), polynomials.T @ vectors * vectors[0]
