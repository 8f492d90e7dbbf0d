"""Distance sampling on lines or at points, with a row for each detection or for each sample."""

import math
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Literal, Self

import numpy as np
import polars as pl
from pydantic import PositiveFloat, model_validator

from simbench.arrays import Floats, Ints
from simbench.errors import InputError
from simbench.surveys.point_count.axis import Axis
from simbench.surveys.point_count.breaks import Breaks
from simbench.surveys.point_count.layout import Texts
from simbench.surveys.repeated_count import MOST_ANIMALS, RepeatedCount, RepeatedCountLayout
from simbench.surveys.sheet_layout import SheetLayout
from simbench.surveys.survey import TREND_WORDS, Survey, SurveyKind, series

_MEASURES = ("distance", "distance_from", "distance_to")
_FEW_DISTANCES = 6
_LEAST_W, _LONGEST_LINE, _WIDEST_GAP = 1.0, 100.0, 30  # m, km, and a ratio of efforts


@dataclass(frozen=True, kw_only=True)
class Distances(RepeatedCount):
    """`samples` and `count` have a row for each sample, and `visits` one for each record.

    A record is `number` detections at one `distance`, whose two ends are equal if it is exact, and
    it has `animals` in all. `owner` is its sample. `hectares` is each sample's area within `w`,
    times its visits. `breaks` are those of the bands, if the distances are in bands.
    """

    owner: Ints
    distance: Floats
    number: Floats
    animals: Floats
    effort: Floats
    w: float
    is_point: bool
    breaks: Floats | None
    doubts: tuple[str, ...]

    @property
    def hectares(self) -> Floats:
        each = math.pi * self.w**2 if self.is_point else 2 * self.w * 1000
        return self.effort * each / 10_000

    def identity(self, observed: Floats | None = None) -> str:
        records = np.column_stack([self.distance, self.number, np.full(len(self.owner), self.w)])
        return super().identity(records[np.lexsort(records.T)])


class DistanceLayout(RepeatedCountLayout):
    """An estimator inherits these options, and calls `read_distances`."""

    counts: Texts | None = None
    """With a row for each sample, its count columns, from the nearest band to the furthest."""
    survey: Texts | None = None
    """The columns that together name a sample: region and sample, if not set."""
    transect: Literal["line", "point"] | None = None
    """Lines, whose effort is in km; or points, whose effort is the number of visits."""
    distance_breaks: Breaks | None = None
    """The ends of the distance bands in metres, from 0. Exact distances are put into them."""
    distance_labels: Texts | None = None
    """The codes of the bands, in order, if the distance column holds codes."""
    w: PositiveFloat | None = None
    """The furthest distance in metres: the last break, or the largest distance, if not set."""
    truncate: bool = False
    """Leave out detections beyond w, which are otherwise refused."""

    @model_validator(mode="after")
    def _bands_are_consistent(self) -> Self:
        breaks = self.distance_breaks or ()
        for option in ("counts", "distance_labels"):
            if (names := getattr(self, option)) and len(names) != len(breaks) - 1:
                raise ValueError(
                    f"{option} has {len(names)} entries, so distance_breaks needs {len(names) + 1} "
                    "ends, such as [0, 25, 50, 100] for three bands"
                )
        if breaks and self.w not in (None, *breaks):
            raise ValueError("w falls between or beyond distance_breaks. Make it a break")
        if breaks and math.isinf(self.w or breaks[-1]):
            raise ValueError(
                f"The last band needs an end. Leave it out, with w = {breaks[-2]:g} and "
                "truncate = true"
            )
        if breaks and (self.w or breaks[-1]) == breaks[1]:
            raise ValueError("One band cannot show how detection falls with distance. Use more")
        return self

    def wide_columns(self, survey: Survey) -> list[str]:
        if self.counts or set(_MEASURES) & set(survey.table.columns):
            return list(self.counts or ())
        found = (series(stem, survey.table.columns) for stem in ("band", "bin", "y", "dc", "d"))
        return list(next(filter(None, found), {}).values())

    def unit_columns(self, survey: Survey) -> list[str]:
        """Samples are often numbered afresh in each region."""
        usual = [name for name in ("sample", "survey", "site") if name in survey.table][:1]
        if usual and "region" in survey.table:
            usual = ["region", *usual]
        return list(self.unit or self.survey or usual)

    def layout_of(self, survey: Survey, used: Iterable[str]) -> SheetLayout:
        read = [*used, "effort", "w", "transect_type"]
        if counts := self.wide_columns(survey):
            return SheetLayout("site", "sample", counts=counts, used=read, counts_are="band")
        return SheetLayout(
            "detection",
            "sample",
            unit=self.unit_columns(survey),
            option="survey",
            counts=[name for name in ["count"] if name in survey.table],
            measures=[name for name in _MEASURES if name in survey.table],
            used=read,
        )

    def read_distances(self, survey: Survey, by_sample: Collection[str]) -> Distances:
        """`by_sample` names the covariates that must have one value for each sample."""
        axis = Axis("distance", self.distance_breaks, self.distance_labels, self.w, _FEW_DISTANCES)
        notes: list[str] = []
        survey = self._complete_rows(survey, by_sample, notes)
        if self.wide_columns(survey):
            sample, row, ends, number, animals = self._by_sample(survey)
        else:
            sample, row, ends, number, animals = self._by_detection(survey, axis, notes)
        if not (self.w or self.distance_breaks or "w" in survey.table):
            axis = replace(axis, limit=float(ends.max(initial=0)) or 1.0)
            notes.append(f"w is not set, so it is the largest distance, {axis.limit:g} m.")
        axis = axis.with_limit(survey)
        w, kept = (
            float(axis.limit or 0),
            ~axis.beyond(survey, ends, row, number, drop=self.truncate),
        )
        if not kept.all():
            notes.append(f"Detections beyond {w:g} m ({number[~kept].sum():.0f}) are left out.")
        row, number, animals = row[kept], number[kept], animals[kept]
        ends = axis.binned(survey, ends[kept], row)

        first = np.unique(sample, return_index=True)[1]
        for column in dict.fromkeys(
            [*by_sample, *(["effort"] if "effort" in survey.table else [])]
        ):
            is_numeric = survey.table[column].dtype.is_numeric() or column == "effort"
            cells = survey.numbers(column) if is_numeric else np.array(survey.labels(column))
            reason = (
                "unlike an earlier row of the same sample. Correct it; or if these are different "
                "samples, name all the columns that tell them apart in the option survey."
            )
            survey.refuse(column, cells != cells[first[sample]], reason)
        samples, doubts = survey.take(first), list[str]()
        is_point = self._is_point(samples, doubts)
        effort = _effort(samples, is_point)
        doubts += _mixed_units(samples, effort, ends, w, is_point)
        return Distances(
            samples,
            survey.take(row),
            np.bincount(sample[row], animals, len(first)).astype(float)[:, None],
            np.zeros((len(first), 1), dtype=np.int64),
            tuple(notes),
            owner=sample[row],
            distance=ends,
            number=number,
            animals=animals,
            effort=effort,
            w=w,
            is_point=is_point,
            breaks=self._breaks(survey, ends, row, w),
            doubts=tuple(doubts),
        )

    def _complete_rows(
        self, survey: Survey, covariates: Collection[str], notes: list[str]
    ) -> Survey:
        if counts := self.wide_columns(survey):
            is_empty = np.all([survey.table[name].is_null().to_numpy() for name in counts], axis=0)
            if is_empty.any():
                notes.append(f"Rows with no counts ({is_empty.sum()}) are read as not surveyed.")
                survey = survey.take(~is_empty)
        for column in covariates if self.skip_incomplete else ():
            sample = np.arange(len(survey)) if counts else survey.groups(self.unit_columns(survey))
            if len(lacking := np.unique(sample[survey.table[column].is_null().to_numpy()])):
                notes.append(f"Samples that lack {column} ({len(lacking)}) are left out.")
                survey = survey.take(~np.isin(sample, lacking))
        if not len(survey):
            raise InputError(f"{survey.source}: there are no samples. It needs at least one.")
        return survey

    def _by_sample(self, survey: Survey) -> tuple[Ints, Ints, Floats, Floats, Floats]:
        names, breaks = self.wide_columns(survey), np.array(self.distance_breaks or ())
        if len(breaks) != len(names) + 1:
            raise InputError(
                f"{survey.source}: the columns {', '.join(names)} need distance_breaks with "
                f"{len(names) + 1} ends, in metres, as in --set 'distance_breaks=[0, 25, 50, 100]'."
            )
        counts = np.column_stack([survey.counts(name, most=MOST_ANIMALS) for name in names])
        row, band = np.nonzero(counts)
        ends, number = np.column_stack([breaks[band], breaks[band + 1]]), counts[row, band]
        return np.arange(len(survey)), row, ends, number, number

    def _by_detection(
        self, survey: Survey, axis: Axis, notes: list[str]
    ) -> tuple[Ints, Ints, Floats, Floats, Floats]:
        ends = axis.read(survey)
        if not (unit := self.unit_columns(survey)):
            raise InputError(
                f'{survey.source}: there is no column "sample". Name the column of lines or points '
                "with --column sample=HEADER."
            )
        is_seen, size = ~np.isnan(ends[:, 1]), np.ones(len(survey))
        if "count" in survey.table:
            size = survey.counts("count", most=MOST_ANIMALS, allow_empty=True)
            reason = "but the row has no distance. Fill it in; or if nothing was seen, empty both."
            survey.refuse("count", (size > 0) & ~is_seen, reason)
            for index in np.flatnonzero(is_seen & np.isnan(size))[:1].tolist():
                raise survey.error(index, f"{survey.header('count')} is empty. Fill it in.")
        row = np.flatnonzero(is_seen & (size > 0))
        sample, far = survey.groups(unit), ends[row, 1]
        is_banded = ((ends[row, 0] < far) | np.isin(far, self.distance_breaks or ())).all()
        if is_banded and len(set(zip(sample[row], far, strict=True))) == len(row):
            if (size[row] > 1).any():
                notes.append("Each band of a sample has one row, so count is a tally, not a group.")
            return sample, row, ends[row], size[row], size[row]
        return sample, row, ends[row], np.ones(len(row)), size[row]

    def _is_point(self, samples: Survey, doubts: list[str]) -> bool:
        if "transect_type" in samples.table:
            kinds = np.char.lower(samples.labels("transect_type"))
            kind = self.transect or ("point" if kinds[0] == "point" else "line")
            samples.refuse("transect_type", kinds != kind, f'but the fit is for "{kind}". Use one.')
            return kind == "point"
        if self.transect is None and "effort" not in samples.table:
            raise InputError(
                f"{samples.source}: say whether these are points, with --set transect=point, or "
                "lines, whose lengths in km need a column: --column effort=HEADER."
            )
        if self.transect is None and not (samples.numbers("effort") % 1).any():
            doubts.append(
                "The samples were read as lines, with effort in km. If they are points, density "
                "is wrong. Say which with --set transect=point or --set transect=line."
            )
        return self.transect == "point"

    def _breaks(self, survey: Survey, ends: Floats, row: Ints, w: float) -> Floats | None:
        if self.distance_breaks:
            return np.array([end for end in self.distance_breaks if end <= w])
        if (ends[:, 0] == ends[:, 1]).all():
            return None
        breaks = np.unique([0, w, *ends.ravel()])
        Axis("distance", tuple(breaks), None, w).binned(survey, ends, row)  # refuses any overlap
        return breaks


def _effort(samples: Survey, is_point: bool) -> Floats:
    if "effort" not in samples.table:
        if is_point:
            return np.ones(len(samples))
        raise InputError(
            f'{samples.source}: there is no column "effort". Name the column that has the length '
            "of each line, in km, with --column effort=HEADER."
        )
    effort = samples.numbers("effort")
    samples.refuse("effort", effort <= 0, "but it must be above 0. Remove a sample that had none.")
    return effort


def _mixed_units(
    samples: Survey, effort: Floats, ends: Floats, w: float, is_point: bool
) -> Iterator[str]:
    if w <= _LEAST_W:
        yield f"w is only {w:g}. Distances must be in metres, not km, or the density is wrong."
    tiny = int(((ends[:, 1] > 0) & (ends[:, 1] <= w / 1000)).sum())
    if tiny >= 3 + len(ends) / 100:
        yield (
            f"{tiny} distances are under a thousandth of w. If they are in km and the rest in "
            "metres, the density is far too high: convert them."
        )
    order = np.argsort(effort)
    if len(order) > 1 and (gaps := effort[order][1:] / effort[order][:-1]).max() > _WIDEST_GAP:
        fewer = min(np.split(order, [gaps.argmax() + 1]), key=len)
        yield (
            f"The effort of {len(fewer)} of the samples, as in row {samples.rows[fewer.min()]}, is "
            f"over {_WIDEST_GAP} times apart from the rest. Check that metres and km are not mixed."
        )
    elif not is_point and np.median(effort) >= _LONGEST_LINE:
        yield (
            f"A typical line is read as {np.median(effort):,g} km long. If effort is in metres, "
            "divide it by 1,000, or the density is 1,000 times too low."
        )
    elif is_point and (effort % 1).any():
        yield "At points, effort is the number of visits, but some is not whole. Are these lines?"


def _without_animals(table: pl.DataFrame) -> pl.DataFrame:
    samples = table.unique("sample", maintain_order=True).drop("count", strict=False)
    return samples.with_columns(distance=pl.lit(None, pl.Float64))


DISTANCE = SurveyKind(
    "distance",
    optional={
        "sample": "which line or point a row belongs to",
        "region": "the stratum, within which samples may be numbered",
        "effort": "km of line, or visits to a point",
        "distance": "metres from the line or point",
        "count": "animals in the group",
        "distance_from": "inner edge of the distance band",
        "distance_to": "outer edge of the distance band",
        "w": "furthest distance that was searched",
        "transect_type": '"line" or "point"',
    },
    quantities={
        "density": "density (animals a hectare)",
        "expected": "expected density at each sample (animals a hectare)",
        "p_det": "chance of detection within w",
        "encounter_rate": "animals detected for each km of line or visit to a point",
        "hazard_shape": "shape of the hazard rate: the larger, the wider its shoulder",
        "N": "animals within w of each sample",
        "N_group": "animals within w of the samples of each group",
        "abundance": "effect on log density",
        "scale": "effect on the log of sigma (metres)",
        **TREND_WORDS,
    },
    without_animals=_without_animals,
)
