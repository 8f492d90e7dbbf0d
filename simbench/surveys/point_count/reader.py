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
        for axis, own in zip(axes, ends, strict=True):
            kept &= ~axis.beyond(survey, own, row, count, drop=layout.truncate)
        time, *distance = (
            axis.binned(survey, own[kept], row[kept]) for axis, own in zip(axes, ends, strict=True)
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
        )


Records = tuple[Ints, Ints, Floats, list[Floats]]
"""The survey of every row; then each record's row, its count, and its ends on each axis."""


def _by_survey(survey: Survey, layout: PointCountLayout, axes: list[Axis]) -> Records:
    if len(axes) > 1 and not layout.distance_breaks:
        raise InputError(f"{survey.source}: the count columns need distance_breaks. Set them.")
    counts = np.column_stack([survey.counts(c, most=MOST_ANIMALS) for c in layout.counts or ()])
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
    given = np.array([~np.isnan(own[:, 1]) for own in ends])
    count = given.any(axis=0).astype(float)
    if len(axes) == 1 and "distance" in survey.table.columns:
        count[survey.table["distance"].is_not_null().to_numpy()] = 1
    if "count" in survey.table.columns:
        stated = survey.counts("count", most=MOST_ANIMALS, allow_empty=True)
        for index in np.flatnonzero(np.isnan(stated) & (count > 0))[:1].tolist():
            raise survey.error(index, f"{survey.header('count')} is empty. Fill it in.")
        count = np.nan_to_num(stated)
    for axis, own in zip(axes, given, strict=True):
        for index in np.flatnonzero(~own & (count > 0))[:1].tolist():
            raise survey.error(
                index,
                f"this detection has no {axis.name}. Fill it in; only a survey with no detections "
                "leaves it empty.",
            )
    row = np.flatnonzero(count)
    return survey_of_row, row, count[row], [own[row] for own in ends]
