"""Reading distances from either layout, and turning them into metres."""

from __future__ import annotations

from collections.abc import Collection
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, NamedTuple, Self

import numpy as np

from simbench.arrays import Bools, Floats, Ints
from simbench.errors import InputError
from simbench.surveys.distance import doubts as checks
from simbench.surveys.distance.distances import Distances
from simbench.surveys.distance.sightings import unmeasured_sightings
from simbench.surveys.point_count.axis import Axis
from simbench.surveys.programs.flat_file import is_flat_file
from simbench.surveys.repeated_count import MOST_ANIMALS
from simbench.surveys.survey import Survey
from simbench.surveys.units import HECTARES, METRES, unit_in

if TYPE_CHECKING:
    from simbench.surveys.distance.layout import DistanceLayout

_FEW_DISTANCES = 6


class Units(NamedTuple):
    """Those that an option or a header states."""

    distance: str | None
    effort: str | None
    area: str | None

    @classmethod
    def of(cls, layout: DistanceLayout, survey: Survey) -> Units:
        distance = survey.header("distance" if "distance" in survey.table else "distance_to")
        return cls(
            layout.distance_unit or unit_in(distance, METRES),
            layout.effort_unit or unit_in(survey.header("effort"), METRES),
            layout.area_unit or unit_in(survey.header("area"), HECTARES),
        )


@dataclass(frozen=True)
class _Records:
    """The `row` of each, its two `ends`, and its `number` of detections and of `animals`."""

    row: Ints
    ends: Floats
    number: Floats
    animals: Floats

    def take(self, kept: Bools) -> Self:
        return type(self)(self.row[kept], self.ends[kept], self.number[kept], self.animals[kept])


def read_distances(layout: DistanceLayout, survey: Survey, by_sample: Collection[str]) -> Distances:
    axis = Axis(
        "distance", layout.distance_breaks, layout.distance_labels, layout.w, _FEW_DISTANCES
    )
    notes, doubts, units = list[str](), list[str](), Units.of(layout, survey)
    survey = _surveyed_rows(layout, survey, by_sample, notes)
    if layout.wide_columns(survey):
        sample, records, unmeasured = np.arange(len(survey)), _by_sample(layout, survey), None
    else:
        sample, records, unmeasured = _by_detection(layout, survey, axis, notes, doubts)
    if not (layout.w or layout.distance_breaks or "w" in survey.table):
        axis = replace(axis, limit=float(records.ends.max(initial=0)) or 1.0)
        notes.append(
            f"w is not set, so it is the largest distance, {axis.limit:g} {units.distance or 'm'}."
        )
    axis, measured = axis.with_limit(survey), records.number.sum()
    records = _within_limits(layout, survey, axis, records, units.distance or "m", notes)
    if unmeasured is not None:  # as large a share of them lay outside the limits
        unmeasured = unmeasured * records.number.sum() / max(measured, 1)

    first = np.unique(sample, return_index=True)[1]
    _refuse_varying(survey, by_sample, first[sample])
    samples = survey.take(first)
    is_point = _is_point(layout, samples, doubts)
    doubts += _unstated_units(survey, units, is_point)
    metres, w = METRES[units.distance or "m"], float(axis.limit or 0)
    breaks = _breaks(layout, survey, records, w)
    count = np.bincount(sample[records.row], records.animals, len(first)).astype(float)
    data = Distances(
        samples,
        survey.take(records.row),
        (count if unmeasured is None else count + unmeasured)[:, None],
        np.zeros((len(first), 1), dtype=np.int64),
        (*notes, *_units_in_words(units, is_point)),
        owner=sample[records.row],
        distance=records.ends * metres,
        number=records.number,
        animals=records.animals,
        effort=_effort(samples, is_point, units.effort) * (layout.visits or 1),
        w=w * metres,
        is_point=is_point,
        breaks=None if breaks is None else breaks * metres,
        doubts=(),
        left=layout.nearest * metres,
        unmeasured=unmeasured,
        hectares_per_area=HECTARES[units.area or "ha"],
        visits_to_lines=layout.visits or 1.0,
    )
    doubts += [
        *checks.mixed_units(data, units),
        *checks.uncounted_visits(layout, survey, sample, data),
    ]
    if survey.text is not None and layout.left is None:
        doubts += checks.empty_near_strip(data, metres)
    return replace(data, doubts=tuple(doubts))


def _surveyed_rows(
    layout: DistanceLayout, survey: Survey, covariates: Collection[str], notes: list[str]
) -> Survey:
    counts = layout.wide_columns(survey)
    results = counts or [name for name in ("distance", "distance_to") if name in survey.table]
    is_empty = np.all([survey.table[name].is_null().to_numpy() for name in results], axis=0)
    if counts and is_empty.any():
        notes.append(f"Rows with no counts ({is_empty.sum()}) are read as not surveyed.")
        survey = survey.take(~is_empty)
    elif results and not counts and "effort" in survey.table:
        is_listed = is_empty & (np.nan_to_num(survey.numbers("effort", allow_empty=True)) == 0)
        if is_listed.any() and (unit := layout.unit_columns(survey)):
            sample = survey.groups(unit)
            is_listed &= ~np.isin(sample, sample[~is_listed])
            notes += [f"Rows with no effort ({is_listed.sum()}) are read as not surveyed."] * int(
                is_listed.any()
            )
            survey = survey.take(~is_listed)
    for column in covariates if layout.skip_incomplete else ():
        sample = np.arange(len(survey)) if counts else survey.groups(layout.unit_columns(survey))
        if len(lacking := np.unique(sample[survey.table[column].is_null().to_numpy()])):
            notes.append(f"Samples that lack {column} ({len(lacking)}) are left out.")
            survey = survey.take(~np.isin(sample, lacking))
    if not len(survey):
        raise InputError(f"{survey.source}: there are no samples. It needs at least one.")
    return survey


def _by_sample(layout: DistanceLayout, survey: Survey) -> _Records:
    names, breaks = layout.wide_columns(survey), np.array(layout.distance_breaks or ())
    if len(breaks) != len(names) + 1:
        raise InputError(
            f"{survey.source}: the columns {', '.join(names)} need distance_breaks with "
            f"{len(names) + 1} ends, in metres, as in --set 'distance_breaks=[0, 25, 50, 100]'."
        )
    counts = np.column_stack([survey.counts(name, most=MOST_ANIMALS) for name in names])
    row, band = np.nonzero(counts)
    ends, number = np.column_stack([breaks[band], breaks[band + 1]]), counts[row, band]
    return _Records(row, ends, number, number)


def _by_detection(
    layout: DistanceLayout, survey: Survey, axis: Axis, notes: list[str], doubts: list[str]
) -> tuple[Ints, _Records, Floats | None]:
    """The sample of each row, the records, and each sample's animals that have no distance."""
    ends = axis.read(survey)
    if not (unit := layout.unit_columns(survey)):
        raise InputError(
            f'{survey.source}: there is no column "sample". Name the column of lines or points '
            "with --column sample=HEADER."
        )
    sample, is_seen, stated = survey.groups(unit), ~np.isnan(ends[:, 1]), None
    if "count" in survey.table:
        stated = survey.counts("count", most=MOST_ANIMALS, allow_empty=True)
        for index in np.flatnonzero(is_seen & np.isnan(stated))[:1].tolist():
            message = f"{survey.header('count')} is empty. Type the size of the group, such as 1."
            raise survey.error(index, message)
    size = np.ones(len(survey)) if stated is None else stated
    row = np.flatnonzero(is_seen & (size > 0))

    blank = unmeasured_sightings(survey, sample, ~is_seen, stated, layout.blank_distance)
    doubts += blank.doubts
    unmeasured = None
    if blank.rows.any() and len(row):
        sizes = np.nan_to_num(size[blank.rows], nan=size[row].mean())
        unmeasured = np.bincount(sample[blank.rows], sizes, sample.max() + 1).astype(float)
        notes.append(
            f"Sightings with no distance ({blank.rows.sum()}) count toward the density. They are "
            "taken to have been as far away as the others."
        )

    far = ends[row, 1]
    is_banded = ((ends[row, 0] < far) | np.isin(far, layout.distance_breaks or ())).all()
    is_tally = is_banded and len(set(zip(sample[row], far, strict=True))) == len(row)
    if is_tally and (size[row] > 1).any():
        notes.append("Each band of a sample has one row, so count is a tally, not a group.")
    number = size[row] if is_tally else np.ones(len(row))
    return sample, _Records(row, ends[row], number, size[row]), unmeasured


def _within_limits(
    layout: DistanceLayout,
    survey: Survey,
    axis: Axis,
    records: _Records,
    unit: str,
    notes: list[str],
) -> _Records:
    """Those from left to w, in any bands that are asked for."""
    left, w = layout.nearest, float(axis.limit or 0)
    if left >= w:
        raise InputError(f"{survey.source}: no distance is beyond left = {left:g}. Lower left.")
    is_far = axis.beyond(survey, records.ends, records.row, records.number, drop=layout.truncate)
    if is_far.any():
        notes.append(
            f"Detections beyond {w:g} {unit} ({records.number[is_far].sum():.0f}) are left out."
        )
    records = records.take(~is_far)
    total = records.number.sum()
    records = records.take(records.ends[:, 1] >= left)
    low, high = records.ends.T
    for index in np.flatnonzero((low < left) & (left < high))[:1].tolist():
        raise survey.error(
            int(records.row[index]),
            f"left = {left:g} cuts through its band, {low[index]:g} to {high[index]:g}. Use the "
            "end of a band.",
        )
    records = records.take((low == high) | (high > left))
    records = replace(records, ends=axis.binned(survey, records.ends, records.row))
    records = records.take(records.ends[:, 0] >= left)
    if near := total - records.number.sum():
        notes.append(f"Detections nearer than {left:g} {unit} ({near:.0f}) are left out.")
    return records


def _refuse_varying(survey: Survey, covariates: Collection[str], first: Ints) -> None:
    for column in dict.fromkeys([*covariates, *(["effort"] if "effort" in survey.table else [])]):
        is_numeric = survey.table[column].dtype.is_numeric() or column == "effort"
        cells = survey.numbers(column) if is_numeric else np.array(survey.labels(column))
        reason = (
            "unlike an earlier row of the same sample. Type the same in all of its rows; or if "
            "these are different samples, name all the columns that tell them apart, as in --set "
            """'survey=["sample","year"]'."""
        )
        survey.refuse(column, cells != cells[first], reason)


def _is_point(layout: DistanceLayout, samples: Survey, doubts: list[str]) -> bool:
    if "transect_type" in samples.table:
        kinds = np.char.lower(samples.labels("transect_type"))
        kind = layout.transect or ("point" if kinds[0] == "point" else "line")
        samples.refuse("transect_type", kinds != kind, f'but the fit is for "{kind}". Use one.')
        return kind == "point"
    if layout.transect is None and "effort" not in samples.table:
        raise InputError(
            f"{samples.source}: say whether these are points, with --set transect=point, or "
            "lines, whose lengths in km need a column: --column effort=HEADER."
        )
    if layout.transect is None and not (samples.numbers("effort") % 1).any():
        doubts.append(
            "The samples were read as lines, with effort as their length. If they are points, "
            "density is wrong. Say which with --set transect=point or --set transect=line."
        )
    return layout.transect == "point"


def _unstated_units(survey: Survey, units: Units, is_point: bool) -> list[str]:
    """Distance's files come in any units. A user who names the columns gets only a warning."""
    has_area = "area" in survey.table and (survey.table["area"].cast(float, strict=False) > 0).any()
    wanted = {"distance_unit=m": not units.distance}
    wanted |= {
        "effort_unit=km": not (units.effort or is_point),
        "area_unit=ha": has_area and not units.area,
    }
    flags = " ".join(f"--set {setting}" for setting, is_wanted in wanted.items() if is_wanted)
    if not flags or not is_flat_file(survey.file_columns):
        return []
    advice = (
        f"does not say what its units are. State them, as in {flags}. Lengths can be in "
        f"{', '.join(METRES)}, and areas in {', '.join(HECTARES)}."
    )
    if survey.program is None:
        return [f"A flat file of Distance {advice}"]
    points = "" if is_point else " If the samples are points, add --set transect=point."
    raise InputError(f"{survey.source}: a flat file of Distance {advice}{points}")


def _units_in_words(units: Units, is_point: bool) -> list[str]:
    stated = [
        f"{name} in {unit}"
        for name, unit in units._asdict().items()
        if unit and not (name == "effort" and is_point)
    ]
    return [f"The file has {', '.join(stated)}. The results are in metres and hectares."] * bool(
        stated
    )


def _breaks(layout: DistanceLayout, survey: Survey, records: _Records, w: float) -> Floats | None:
    if layout.distance_breaks:
        return np.array([end for end in layout.distance_breaks if layout.nearest <= end <= w])
    if (records.ends[:, 0] == records.ends[:, 1]).all():
        return None
    breaks = np.unique([layout.nearest, w, *records.ends.ravel()])
    axis = Axis("distance", tuple(breaks), None, w)
    axis.binned(survey, records.ends, records.row)  # refuses bands that overlap
    return breaks


def _effort(samples: Survey, is_point: bool, unit: str | None) -> Floats:
    """Visits, or kilometres."""
    if "effort" not in samples.table:
        if is_point:
            return np.ones(len(samples))
        raise InputError(
            f'{samples.source}: there is no column "effort". Name the column that has the length '
            "of each line, in km, with --column effort=HEADER."
        )
    effort = samples.numbers("effort")
    samples.refuse("effort", effort <= 0, "but it must be above 0. Remove a sample that had none.")
    return effort if is_point else effort * (METRES[unit or "km"] / METRES["km"])
