"""How an estimator reads the rows of a user's sheet, and that reading in words."""

import re
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Literal

import numpy as np
import polars as pl

from simbench.arrays import Floats, Ints
from simbench.surveys import column_hints as hints
from simbench.surveys import dates
from simbench.surveys.cells import as_counts
from simbench.surveys.survey import Survey

_NAMES_A_PLACE = re.compile(
    r"(?i)(sample|survey|unit|pool|site|point|plot|reach|station|transect|patch|name|id)"
    r"([ ._]?(id|name|code|no))?"
)
_MOST_LISTED = 15
_ROWS_A_PLACE = 1.3  # fewer can be a few places that happen to share a value


@dataclass(frozen=True)
class SheetLayout:
    """A row is a whole `site`, one `visit` to it, one `detection` there, or a marked `animal`.

    `noun` is what the method calls a site. `unit` has the columns that name one, where it has
    several rows, and `option` is the option that sets them. `counts` are the columns of counts,
    `measures` those of a detection's time and distance, and `used` any others that are read.

    The rest is for advice on unused columns. `roles` are those that one could still be given.
    `terms` has an option and a formula, such as "detection=log({})", for a column of "effort", of a
    site's "extent" or "habitat", or of a "condition" that affects what is seen.
    """

    row: Literal["site", "visit", "detection", "animal"]
    noun: str = "site"
    unit: Sequence[str] = ()
    option: str = "unit"
    counts: Sequence[str] = ()
    measures: Sequence[str] = ()
    used: Sequence[str] = ()
    counts_are: str = ""  # what each of several columns of counts is, such as "visit"
    is_closed: bool = True  # whether the rows of a site must be of the same animals
    order_by: str | None = None  # the column that puts the rows of a site in order
    needs_order: bool = False  # whether the answer depends on that order
    roles: Collection[str] = ()
    terms: Mapping[str, str] = field(default_factory=dict)

    def unused(self, survey: Survey) -> list[str]:
        """By the headers that they have in the file."""
        roles = (*self.unit, *self.counts, *self.measures, *self.used)
        read = {survey.header(role) for role in roles}
        return [name for name in survey.file_columns if name not in read]

    def site_of_row(self, survey: Survey) -> Ints:
        is_own_site = not self.unit and self.row != "visit"
        return np.arange(len(survey)) if is_own_site else survey.groups(self.unit)

    def label_columns(self, survey: Survey) -> list[str]:
        """Those by which the user knows a site; none if no column tells the rows apart."""
        if self.unit or self.row in ("animal", "visit"):
            return list(self.unit)
        text = cells_of(survey)
        read = {survey.header(role) for role in self.counts}
        full = [c for c in survey.file_columns if c not in read and not text[c].has_nulls()]
        places = [name for name in full if _NAMES_A_PLACE.fullmatch(name)]
        words = [
            n for n in full if survey.table[n].dtype == pl.String and not dates.kind_of(text[n])
        ]
        firsts = list(dict.fromkeys([*places, *words]))
        seconds = [name for name in full if hints.is_year(survey.table[name])] + firsts
        choices = [[name] for name in firsts]
        choices += [[a, b] for a in firsts[:3] for b in seconds[:6] if a != b]
        return next((names for names in choices if text.n_unique(names) == len(text)), [])

    def labels(self, survey: Survey) -> pl.Series | None:
        if not (columns := self.label_columns(survey)):
            return None
        return cells_of(survey).select(pl.concat_str(columns, separator=" / ")).to_series()

    def year_column(self, survey: Survey) -> str | None:
        """That of the years, if a place is a site of its own in each."""
        names = self.label_columns(survey)
        return next((n for n in names if len(names) > 1 and hints.is_year(survey.table[n])), None)

    def stacked_on(self, survey: Survey, column: str) -> list[str]:
        """The columns of place and time, if places have rows that only this one tells apart."""
        text, cells = cells_of(survey), survey.table[column]
        if cells.dtype != pl.String or hints.says_where_or_when(cells):
            return []
        if hints.names_a_detail(column):
            return []
        read = {survey.header(role) for role in (column, *self.counts)}
        others = [name for name in survey.file_columns if name not in read]
        times = [n for n in others if hints.is_period(survey.table[n]) or hints.names_a_visit(n)]
        if places := [name for name in others if hints.names_a_place(name)]:
            keys = [[*places, *times]]
        else:  # a sheet starts with its places, and has more of them than species
            starts = [n for n in others if n in survey.file_columns[:3] and n not in times]
            keys = [[n, *times] for n in starts if text[n].n_unique() >= cells.n_unique()]
        for key in keys:
            if _ROWS_A_PLACE * text.n_unique(key) <= text.n_unique([*key, column]) == len(text):
                return key
        return []

    def in_words(self, survey: Survey) -> str:
        """Such as "30 sites, 3 years, 3 visits each; unused columns: wind"."""
        site, names = self.site_of_row(survey), self.label_columns(survey)
        parts = [_counted(int(site.max()) + 1, self.noun)]
        if year := self.year_column(survey):
            places = cells_of(survey).n_unique([name for name in names if name != year])
            parts = [_counted(places, "site"), _counted(survey.table[year].n_unique(), "year")]
        filled = sum(survey.table[name].is_not_null().to_numpy() * 1.0 for name in self.counts)
        if self.row == "detection":
            parts.append(_counted(int(self.animals(survey).sum()), "detection"))
        elif self.counts_are:
            each = np.bincount(site, filled).astype(int)
            low, high = each[each > 0].min(initial=each.max()), each.max()
            span = f"{low} to " if low < high else ""
            parts.append(f"{span}{_counted(high, self.counts_are)} each")
        unused = [name for name in self.unused(survey) if name not in (*names, self.order_by)]
        more = f" and {len(unused) - _MOST_LISTED} more" if len(unused) > _MOST_LISTED else ""
        listed = ", ".join(unused[:_MOST_LISTED]) or "none"
        return f"{', '.join(parts)}; unused columns: {listed}{more}."

    def animals(self, survey: Survey) -> Floats:
        """The number recorded in each row."""
        table = survey.table
        if self.counts:
            cells = pl.DataFrame([as_counts(table[name]) for name in self.counts])
            return np.asarray(np.nansum(cells.to_numpy(), axis=1))
        seen = [table[name].is_not_null().to_numpy() for name in self.measures]
        return np.asarray(np.any(seen, axis=0) if seen else np.zeros(len(table)), dtype=float)


def cells_of(survey: Survey) -> pl.DataFrame:
    return survey.table.cast(pl.String) if survey.text is None else survey.text


def _counted(number: int, noun: str) -> str:
    ending = "" if number == 1 else "es" if noun.endswith("s") else "s"
    return f"{number:,} {noun}{ending}"
