"""Captures of marked animals from one closed population, in any of the usual layouts."""

import hashlib
from dataclasses import dataclass, replace
from typing import Self

import numpy as np
import polars as pl
from pydantic import BaseModel, ConfigDict, Field

from simbench.arrays import Floats
from simbench.errors import InputError
from simbench.surveys import dates
from simbench.surveys.point_count.layout import Texts
from simbench.surveys.sheet_layout import SheetLayout, cells_of
from simbench.surveys.survey import Survey, SurveyKind, series

_MOST_ANIMALS, _MOST_OCCASIONS = 100_000_000, 200
_USUAL_HEADERS = {
    "history": ("history", "ch", "histories", "capture_history"),
    "animals": ("animals", "freq", "frequency"),
    "recaptured": ("recaptured", "recaps", "recaptures"),
    "released": ("released", "retmarks"),
}


@dataclass(frozen=True)
class Captures:
    """`animals` were caught in all, over some `occasions`. What a layout cannot tell is None.

    `frequencies[k]` animals were caught k + 1 times. On each occasion some were `caught`, of which
    some were `recaptured`, from those `marked` before it. `histories` has rows of 0 and 1, each of
    which `weights` animals had.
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

    @classmethod
    def of(cls, histories: Floats, weights: Floats) -> Self:
        before = np.maximum.accumulate(np.pad(histories, ((0, 0), (1, 0))), axis=1)[:, :-1]
        times, occasions = histories.sum(axis=1).astype(int), histories.shape[1]
        frequencies = np.bincount(times, weights, occasions + 1).astype(float)
        notes: tuple[str, ...] = ()
        if frequencies[0]:
            notes = (f"Animals with no capture ({frequencies[0]:.0f}) are left out.",)
        caught, again, marked = (weights @ each for each in (histories, histories * before, before))
        animals = int(frequencies[1:].sum())
        return cls(
            animals, occasions, frequencies[1:], caught, again, marked, histories, weights, notes
        )

    @property
    def captures(self) -> float:
        if self.caught is not None:
            return float(self.caught.sum())
        return float(np.arange(1, self.occasions + 1) @ np.asarray(self.frequencies))

    def identity(self) -> str:
        """Equal for fits of the same observations."""
        parts = [each for each in (self.frequencies, self.caught) if each is not None]
        return hashlib.sha256(np.concatenate(parts).tobytes()).hexdigest()[:16]


class CaptureLayout(BaseModel):
    """An estimator inherits these options, and calls `read_captures`."""

    model_config = ConfigDict(use_attribute_docstrings=True)

    counts: Texts | None = None
    """With a row for each animal, its columns of 0 and 1 in order: y1, y2, ... if not set."""
    occasions: int | None = Field(None, ge=2, le=_MOST_OCCASIONS)
    """The number of occasions, if the table lists times_caught or has a row for each capture."""

    def layout_columns(self) -> dict[str, str]:
        return dict.fromkeys(self.counts or (), "counts")

    def columns_read(self, survey: Survey) -> dict[str, str]:
        """The column of each role, for the first layout whose columns are all there."""
        spelt = {name.casefold(): name for name in reversed(survey.table.columns)}
        found = {role: role for role in CAPTURE_HISTORIES.optional if role in survey.table}
        for role, names in _USUAL_HEADERS.items():
            if name := next((name for name in names if name in spelt), None):
                found[role] = spelt[name]
        occasions = self.counts or series("y", survey.table.columns).values()
        for needed, further in (
            (list(occasions), ["animals", "animal"]),
            (["history"], ["animals", "animal"]),
            (["times_caught"], ["animals"]),
            (["animal", "occasion"], ["caught"]),
            (["caught", "recaptured"], ["marked", "released", "occasion"]),
        ):
            if needed and all(role in found or role in occasions for role in needed):
                return {r: found.get(r, r) for r in [*needed, *(r for r in further if r in found)]}
        raise InputError(
            f"{survey.source}: the layout is not clear. Give a row for each animal, with columns "
            "y1, y2, ... or one column history; or the columns times_caught and animals; or animal "
            "and occasion; or caught and recaptured, with a row for each occasion. Name a column "
            "with, for example, --column history=HEADER."
        )

    def layout_of(self, survey: Survey) -> SheetLayout:
        columns = self.columns_read(survey)
        is_animal = not {"animals", "times_caught", "occasion", "recaptured"} & columns.keys()
        return SheetLayout("animal", "animal" if is_animal else "row", used=[*columns.values()])

    def read_captures(self, survey: Survey) -> Captures:
        columns, weights = self.columns_read(survey), np.ones(len(survey))
        if "animals" in columns:
            weights = survey.counts(columns["animals"], most=_MOST_ANIMALS)
        if "times_caught" in columns:
            return self._from_frequencies(survey, weights)
        if "recaptured" in columns:
            return _from_totals(survey, columns)
        if "occasion" in columns:
            return self._from_single_captures(survey, columns)
        if "animal" in columns:
            again = pl.Series(survey.groups(["animal"])).is_first_distinct().not_().to_numpy()
            reason = "as in an earlier row. Give an animal one row; or fit populations apart, --by."
            survey.refuse("animal", again, reason)
        if "history" in columns:
            histories = _from_text(survey, columns["history"])
        else:
            names = [name for role, name in columns.items() if role not in ("animal", "animals")]
            histories = np.column_stack([survey.counts(name, most=1) for name in names])
        if self.occasions not in (None, histories.shape[1]):
            raise InputError(
                f"{survey.source}: the histories have {histories.shape[1]} occasions, but the "
                f"option occasions is {self.occasions}. Remove the option."
            )
        return Captures.of(histories, weights)

    def _from_frequencies(self, survey: Survey, weights: Floats) -> Captures:
        times = survey.counts("times_caught", most=self.occasions or _MOST_OCCASIONS).astype(int)
        reason = "but animals that were never caught cannot be counted. Remove the row."
        survey.refuse("times_caught", (times == 0) & (weights > 0), reason)
        occasions = self.occasions or int(times.max(initial=1))
        frequencies = np.bincount(times, weights, occasions + 1)[1:].astype(float)
        found = Captures(int(frequencies.sum()), occasions, frequencies)
        if self.occasions:
            return found
        text = (
            f"The number of occasions is taken as {occasions}, the largest times_caught. If there "
            "were more, say so with --set occasions=NUMBER."
        )
        return replace(found, doubts=(text,)) if frequencies[-1] else replace(found, notes=(text,))

    def _from_single_captures(self, survey: Survey, columns: dict[str, str]) -> Captures:
        """Occasions are numbered from 1, or else are dates or names in their sorted order."""
        cells, animal = survey.table["occasion"], survey.groups(["animal"])
        survey.labels("occasion")  # refuses an empty cell
        is_numbered = cells.dtype.is_integer() and cells.is_between(1, _MOST_OCCASIONS).all()
        place = (cells if is_numbered else cells.rank("dense")).to_numpy().astype(int) - 1
        if cells.dtype == pl.String and not dates.kind_of(cells):
            reason = "whose order is not known. Number the occasions from 1, or give their dates."
            survey.refuse("occasion", place >= 0, reason)
        most = self.occasions or _MOST_OCCASIONS
        survey.refuse("occasion", place >= most, f"but there are at most {most} occasions.")
        histories = np.zeros(
            (animal.max(initial=-1) + 1, self.occasions or place.max(initial=0) + 1)
        )
        caught = survey.counts("caught", most=1) if "caught" in columns else 1.0
        np.maximum.at(histories, (animal, place), caught)
        return Captures.of(histories, np.ones(len(histories)))


def _from_text(survey: Survey, column: str) -> Floats:
    cells = cells_of(survey)[column].fill_null("").str.replace_all(r"[\s;']", "")
    is_wrong = ~cells.str.contains("^[01]+$").to_numpy()
    survey.refuse(column, is_wrong, "but a history holds only 0 and 1. Correct it.")
    lengths = cells.str.len_chars().to_numpy()
    reason = (
        f"but the longest history has {lengths.max(initial=0)} occasions. A spreadsheet drops "
        "leading zeros: store the column as text."
    )
    survey.refuse(column, lengths < lengths.max(initial=0), reason)
    return np.array([list(cell) for cell in cells], dtype=float).reshape(
        len(cells), -1 if len(cells) else 1
    )


def _from_totals(survey: Survey, columns: dict[str, str]) -> Captures:
    """A row for each occasion. One row with `marked` stands for marking and then one recapture."""
    if "occasion" in columns:
        survey = survey.take(np.argsort(survey.covariate("occasion"), kind="stable"))
    caught, recaptured = (
        survey.counts(columns[n], most=_MOST_ANIMALS) for n in ("caught", "recaptured")
    )
    survey.refuse(columns["recaptured"], recaptured > caught, "which is more than were caught.")
    released = caught
    if "released" in columns:
        released = survey.counts(columns["released"], most=_MOST_ANIMALS)
        survey.refuse(columns["released"], released > caught, "which is more than were caught.")
    marked = np.cumsum(released - recaptured) - (released - recaptured)
    if "marked" in columns:
        marked = survey.counts("marked", most=_MOST_ANIMALS)
        reason = (
            "which is not the marks of the row above plus its new ones. marked is the number at "
            "large before a row's catch. If the rows are separate populations, fit them with --by."
        )
        gain = np.diff(marked, prepend=marked[:1])
        survey.refuse(
            "marked",
            (gain < -np.roll(recaptured, 1)) | (gain > np.roll(caught - recaptured, 1)),
            reason,
        )
    survey.refuse(columns["recaptured"], recaptured > marked, "which is more than were marked.")
    if len(marked) and marked[0] > 0:
        caught = np.append(marked[0], caught)
        recaptured, marked = np.append(0, recaptured), np.append(0, marked)
    return Captures(int((caught - recaptured).sum()), len(caught), None, caught, recaptured, marked)


CAPTURE_HISTORIES = SurveyKind(
    "capture_histories",
    optional={
        "history": "an animal's captures, such as 0110",
        "animals": "how many animals a row stands for",
        "times_caught": "on how many occasions they were caught",
        "animal": "the animal's mark",
        "occasion": "when it was caught",
        "caught": "animals caught on an occasion",
        "recaptured": "how many of those had marks",
        "marked": "marked animals at large before the occasion",
        "released": "how many of the catch were put back with marks",
    },
    quantities={
        "N": "animals in the population",
        "p_det": "chance that an unmarked animal is caught on one occasion",
        "p_recapture": "chance that a marked animal is caught on one occasion",
        "p_occasion": "chance of capture on each occasion",
        "p_class": "chance of capture in each class",
        "share": "share of the animals that are easy to catch",
        "p_ever": "chance of being caught at all",
    },
    without_animals=lambda table: table.clear(),
)
