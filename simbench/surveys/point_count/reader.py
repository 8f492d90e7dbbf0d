"""Reading point counts from either layout: a row for each survey, or for each detection."""

import itertools
import math
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from simbench.arrays import Floats, Ints
from simbench.errors import InputError
from simbench.surveys.point_count.axis import Axis
from simbench.surveys.point_count.layout import PointCountLayout
from simbench.surveys.survey import Survey

MOST_ANIMALS = 1_000_000


@dataclass(frozen=True)
class PointCount:
    """Records of one or more animals each, and the surveys, numbered from 0, that they came from.

    `time` and `distance` hold each record's two ends, which are equal if it is exact. Distances
    can pass `w` only if `is_open`. `is_cut` means that the survey itself went further or longer.
    `durations` has each survey's own, if some stopped early.
    """

    survey_of_row: Ints
    survey: Ints
    count: Floats
    time: Floats
    duration: float
    distance: Floats | None = None
    w: float | None = None
    is_open: bool = False
    is_cut: bool = False
    left_out: int = 0
    durations: Floats | None = None

    @cached_property
    def first_rows(self) -> Ints:
        """The first row of each survey."""
        return np.unique(self.survey_of_row, return_index=True)[1]

    @property
    def totals(self) -> Floats:
        """The animals detected in each survey."""
        return np.bincount(self.survey, self.count, self.survey_of_row.max() + 1).astype(float)

    @classmethod
    def read(cls, survey: Survey, layout: PointCountLayout, *, distances: bool = False) -> Self:
        """Check a table and take its detections. Distances are read if wanted, or if w is set."""
        if not len(survey):
            raise InputError(f"{survey.source}: there are no surveys. It needs at least one row.")
        axes = [Axis("time", layout.time_breaks, layout.time_labels, layout.duration)]
        if distances or layout.w:
            axes.append(Axis("distance", layout.distance_breaks, layout.distance_labels, layout.w))
        read = _by_survey if layout.counts else _by_detection
        survey_of_row, row, count, ends = read(survey, layout, axes)
        axes = [axis.with_limit(survey) for axis in axes]

        kept = np.ones(len(row), dtype=bool)
        for axis, both in zip(axes, ends, strict=True):
            kept &= ~axis.beyond(survey, both, row, count, drop=layout.truncate)
        time, *distance = (
            axis.binned(survey, both[kept], row[kept])
            for axis, both in zip(axes, ends, strict=True)
        )
        duration, *radius = (float(axis.limit or 0) for axis in axes)
        is_open = any(map(math.isinf, radius))
        if is_open and layout.distance_breaks:
            radius = [layout.distance_breaks[-2]]
        return cls(
            survey_of_row,
            survey_of_row[row[kept]],
            count[kept],
            time,
            duration,
            distance[0] if distances else None,
            radius[0] if distances else None,
            is_open,
            is_cut=any(axis.stated_limit(survey) not in (None, axis.limit) for axis in axes),
            left_out=int(count[~kept].sum()),
            durations=_durations(survey, layout, duration),
        )


Records = tuple[Ints, Ints, Floats, list[Floats]]
"""The survey of every row; then each record's row, its count, and its ends on each axis."""


def _wide_counts(survey: Survey, layout: PointCountLayout) -> Floats:
    names = layout.counts or ()
    return np.column_stack([survey.counts(c, most=MOST_ANIMALS, allow_empty=True) for c in names])


def _durations(survey: Survey, layout: PointCountLayout, duration: float) -> Floats | None:
    """A row whose last intervals or passes are empty stopped before them."""
    if not layout.counts or not layout.time_breaks:
        return None
    is_empty = np.isnan(_wide_counts(survey, layout))
    made = (~is_empty).reshape(len(survey), len(layout.time_breaks) - 1, -1).any(axis=2)
    reached = np.maximum((made * np.arange(1, made.shape[1] + 1)).max(axis=1), 1)
    is_due = np.arange(is_empty.shape[1]) < reached[:, None] * (is_empty.shape[1] // made.shape[1])
    for row, column in np.argwhere(is_empty & is_due)[:1].tolist():
        raise survey.error(
            row,
            f"{survey.header(layout.counts[column])} is empty, but only a row's last intervals or "
            "passes can be, if they were not made. Enter 0 if nothing was found; if the number is "
            "lost, empty the later ones too.",
        )
    durations = np.minimum(np.array(layout.time_breaks)[reached], duration)
    return durations if (durations < duration).any() else None


def _by_survey(survey: Survey, layout: PointCountLayout, axes: list[Axis]) -> Records:
    if len(axes) > 1 and not layout.distance_breaks:
        raise InputError(f"{survey.source}: the count columns need distance_breaks. Set them.")
    counts = np.nan_to_num(_wide_counts(survey, layout))
    bands = itertools.pairwise(layout.distance_breaks or (0, math.inf))
    cells = np.array(list(itertools.product(itertools.pairwise(layout.time_breaks or ()), bands)))
    row, cell = np.nonzero(counts)
    ends = [cells[cell, k] for k in range(len(axes))]
    return np.arange(len(survey)), row, counts[row, cell], ends


def _by_detection(survey: Survey, layout: PointCountLayout, axes: list[Axis]) -> Records:
    names = layout.survey or ("survey",)
    if names[0] not in survey.table.columns:
        raise InputError(
            f'{survey.source}: there is no column "survey". If a row is a detection, name that '
            "column with --column survey=HEADER. If a row is a whole survey, name its count "
            """columns with --set 'counts=["A", "B"]', and set time_breaks."""
        )
    survey_of_row = survey.groups(names)

    ends = [axis.read(survey) for axis in axes]
    given = np.array([~np.isnan(both[:, 1]) for both in ends])
    count = given.any(axis=0).astype(float)
    if len(axes) == 1 and "distance" in survey.table.columns:
        count[survey.table["distance"].is_not_null().to_numpy()] = 1
    if "count" in survey.table.columns:
        stated = survey.counts("count", most=MOST_ANIMALS, allow_empty=True)
        for index in np.flatnonzero(np.isnan(stated) & (count > 0))[:1].tolist():
            raise survey.error(index, f"{survey.header('count')} is empty. Fill it in.")
        count = np.nan_to_num(stated)
    for axis, is_given in zip(axes, given, strict=True):
        for index in np.flatnonzero(~is_given & (count > 0))[:1].tolist():
            raise survey.error(
                index,
                f"this detection has no {axis.name}. Fill it in; only a survey with no detections "
                "leaves it empty.",
            )
    row = np.flatnonzero(count)
    return survey_of_row, row, count[row], [both[row] for both in ends]
