"""The order of occasions, from their times and never from their spelling or their row."""

import re
from collections.abc import Sequence

import numpy as np
import polars as pl

from simbench.arrays import Floats, Ints
from simbench.surveys import column_hints as hints
from simbench.surveys import dates
from simbench.surveys.survey import Survey, series

_ORDINALS = ("first", "second", "third", "fourth", "fifth", "sixth", "seventh", "eighth", "ninth")
_MONTHS = ("jan", "feb", "mar", "apr", "may", "jun", "jul", "aug", "sep", "oct", "nov", "dec")
_NUMBERED = re.compile(r"(\D*?)[\s._#-]*(\d{1,9})(?:st|nd|rd|th)?(\D*)")
_IN_A_YEAR = re.compile(r"(?:(\d\d?)[ -]?)?([a-z]{3})[a-z]*\.?(?: (\d\d?))?")
_DAYS_IN_A_MONTH = 31


def times_of(survey: Survey, column: str) -> Floats | None:
    """Numbers that rise with time, with NaN for an empty cell; None if the column shows no order.

    They come from numbers, dates, clock times, labels such as "night 10", or names of months.
    """
    cells = survey.table[column]
    if cells.dtype.is_numeric():
        return cells.to_numpy().astype(float)
    if (numbers := cells.cast(pl.String).cast(pl.Float64, strict=False)).count() == cells.count():
        return np.asarray(numbers.to_numpy())
    if (kind := dates.kind_of(cells)) == "clock":
        return dates.across_midnight(dates.as_numbers(cells, kind).to_numpy())
    if kind == "date":
        readings = [days.to_numpy() for days in dates.possible_days(cells)]
        is_whole = np.isnan(readings[0]).sum() == cells.null_count()
        is_agreed = all((ranks(days) == ranks(readings[0])).all() for days in readings)
        shortest = (
            min(readings, key=lambda days: np.ptp(days[~np.isnan(days)])) if is_whole else None
        )
        return shortest if is_agreed else None
    labels = cells.cast(pl.String).str.to_lowercase()
    distinct = labels.drop_nulls().unique().to_list()
    if (known := _numbered(distinct) or _in_a_year(distinct)) is None:
        return None
    return np.asarray(labels.replace_strict(known, return_dtype=pl.Float64).to_numpy())


def required_times(survey: Survey, column: str) -> Floats:
    """For a method whose answer depends on the order."""
    survey.labels(column)  # refuses an empty cell
    times = times_of(survey, column)
    if times is not None:
        survey.refuse(column, abs(times) > 1e15, "which is no occasion. Number them 1, 2, 3.")
    if times is None or np.isnan(times).any():
        if dates.kind_of(survey.table[column]):
            survey.covariate(column)  # says which cell is at fault
        raise survey.error(
            0,
            f'{survey.header(column)} is "{survey.labels(column)[0]}", whose order is not known. '
            "Number the occasions 1, 2, 3, or give their dates, like 2021-05-25.",
        )
    return times


def time_column(survey: Survey, unit: Sequence[str] = ()) -> str | None:
    """The column of a user's file that best says when each row of one `unit` was recorded."""
    full = [survey.table[name] for name in survey.file_columns if survey.table[name].count()]
    names = [cells.name for cells in full if dates.kind_of(cells) == "date"]
    names += [cells.name for cells in full if hints.names_a_visit(cells.name)]
    names += [cells.name for cells in full if dates.kind_of(cells) == "clock"]
    if "month" in map(str.lower, names):  # then a day is one of the month
        names = [name for name in names if name.lower() != "day"]

    def occasions_told_apart(name: str) -> int:
        return survey.table.n_unique(list(dict.fromkeys([*unit, name])))

    units = survey.table.n_unique(list(unit)) if names and unit else 1
    usable = [
        n for n in names if occasions_told_apart(n) > units and times_of(survey, n) is not None
    ]
    return max(usable, key=occasions_told_apart, default=None)


def occasion_headers(headers: Sequence[str]) -> list[str]:
    """Those that are dates, in order of time; or else those that are 1, 2, 3, and so on."""
    dated = [name for name in headers if dates.kind_of(pl.Series([name])) == "date"]
    if len(dated) > 1:
        times = times_of(Survey(pl.DataFrame({"date": dated})), "date")
        return dated if times is None else [dated[k] for k in np.argsort(times, kind="stable")]
    numbered = series("", headers)
    return list(numbered.values()) if len(numbered) > 1 and min(numbered) == 1 else []


def ranks(times: Floats) -> Ints:
    """From 0, with equal times sharing one."""
    return np.asarray(np.unique(times, return_inverse=True)[1])


def ranks_within(owner: Ints, times: Floats | Ints) -> Ints:
    """Each row's place, from 0, among those of its owner. Equal times keep the order of rows."""
    order, places = np.lexsort([times, owner]), np.zeros(len(owner), dtype=np.int64)
    places[order] = np.arange(len(owner)) - np.searchsorted(owner[order], owner[order])
    return places


def _numbered(labels: list[str]) -> dict[str, float] | None:
    """Such as V1 and V10, or 1st and 2nd, or first and second."""
    if all(label in _ORDINALS for label in labels):
        return {label: _ORDINALS.index(label) + 1.0 for label in labels}
    found = [each for label in labels if (each := _NUMBERED.fullmatch(label))]
    if len(found) < len(labels) or len({(each[1], each[3]) for each in found}) > 1:
        return None
    return {each[0]: float(each[2]) for each in found}


def _in_a_year(labels: list[str]) -> dict[str, float] | None:
    """Such as May, 3-May or May 3. A winter runs on past December."""
    found = [each for label in labels if (each := _IN_A_YEAR.fullmatch(label))]
    if len(found) < len(labels) or any(each[2] not in _MONTHS for each in found):
        return None
    days = [
        _MONTHS.index(each[2]) * _DAYS_IN_A_MONTH + int(each[1] or each[3] or 1) for each in found
    ]
    in_order = dates.unwrapped(np.array(days, dtype=float), len(_MONTHS) * _DAYS_IN_A_MONTH)
    return dict(zip(labels, in_order.tolist(), strict=True))
