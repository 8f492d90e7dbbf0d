"""Warnings that a distance survey's units, effort or searched strip may have been misread."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING

import numpy as np
import polars as pl

from simbench.arrays import Ints
from simbench.surveys import dates
from simbench.surveys.advice import flag
from simbench.surveys.distance.distances import Distances
from simbench.surveys.distance.sightings import visit_columns
from simbench.surveys.survey import Survey

if TYPE_CHECKING:
    from simbench.surveys.distance.layout import DistanceLayout
    from simbench.surveys.distance.reader import Units

_LEAST_W, _LONGEST_LINE, _WIDEST_GAP = 1.0, 100.0, 30  # m, km, and a ratio of efforts
_UNLIKELY = 0.005


def mixed_units(data: Distances, units: Units) -> Iterator[str]:
    effort, far = data.effort, data.distance[:, 1]
    if data.w <= _LEAST_W and not units.distance:
        yield (
            f"w is only {data.w:g}, and was read as metres, not km. If it is in km, the density is "
            "wrong: add --set distance_unit=km."
        )
    tiny = int(((far > 0) & (far <= data.w / 1000)).sum())
    if tiny >= 3 + len(far) / 100:
        yield (
            f"{tiny} distances are under a thousandth of w. If they are in km and the rest in "
            "metres, the density is far too high: convert them."
        )
    order = np.argsort(effort)
    if len(order) > 1 and (gaps := effort[order][1:] / effort[order][:-1]).max() > _WIDEST_GAP:
        fewer = min(np.split(order, [gaps.argmax() + 1]), key=len)
        yield (
            f"The effort of {len(fewer)} of the samples, as in row "
            f"{data.samples.rows[fewer.min()]}, is over {_WIDEST_GAP} times apart from the rest. "
            "Check that metres and km are not mixed."
        )
    elif not data.is_point and np.median(effort) >= _LONGEST_LINE and not units.effort:
        yield (
            f"A typical line is read as {np.median(effort):,g} km long. If effort is in metres, "
            "the density is 1,000 times too low: add --set effort_unit=m. If not, --set "
            "effort_unit=km."
        )
    elif data.is_point and (effort % 1).any():
        yield (
            "At points, effort is the number of visits, but some is not whole. If these are lines, "
            "add --set transect=line."
        )


def empty_near_strip(data: Distances, metres: float) -> Iterator[str]:
    """Detection is highest nearest the line, so its strip should hold at least its share."""
    if data.left or not len(data.distance):
        return
    nearest = data.distance[:, 0].min()
    share = (nearest / data.w) ** (2 if data.is_point else 1)
    if 0 < share < 1 and (1 - share) ** data.number.sum() < _UNLIKELY:
        yield (
            f"Nothing was detected within {nearest:g} m, though detection should be best there. If "
            "that strip was not searched, the density is too low: give its width, as in --set "
            f"left={nearest / metres:g}. If animals fled from it, no option mends that."
        )


def uncounted_visits(
    layout: DistanceLayout, survey: Survey, sample: Ints, data: Distances
) -> Iterator[str]:
    """Effort must cover all of a sample's visits. At a point, the two can be compared."""
    for name in visit_columns(survey) if layout.visits is None else ():
        cells = survey.table[name]
        if dates.kind_of(cells) == "date":
            cells = dates.possible_days(cells)[0].floor()
        visits = pl.DataFrame({"sample": sample, "visit": cells}).drop_nulls().unique()
        made = np.bincount(visits["sample"].to_numpy(), minlength=len(data.effort))
        if made.max() < 2 or (data.is_point and (made <= data.effort).all()):
            continue
        yield (
            f'"{name}" shows up to {made.max()} visits to a sample, and effort was read as that of '
            f"them all. If it is that of one visit, add --set visits={made.max()}, or multiply "
            f"each sample's effort by its own visits. If not, add {flag('--ignore', name)}."
        )
        return
