"""Dates and clock times as numbers: days since 1 January 1970, and hours since midnight."""

import re
from typing import Literal

import polars as pl

Kind = Literal["date", "clock"]

_CLOCK = r"(?i)^(\d{1,2}):([0-5]\d)(?::([0-5]\d(?:\.\d+)?))?\s*(?:([ap])\.?m\.?)?$"
_ISO = r"^(\d{4})[-/.](\d{1,2})[-/.](\d{1,2})(?:[ T]+(\S.*))?$"
_YEAR_LAST = r"^(\d{1,2})[-/.](\d{1,2})[-/.](\d{4})( +\S.*)?$"
_NAMED_MONTH = r"^\d{1,2}[ -][A-Za-z]{3,9}[ -]\d{4}$"
_MONTH_THEN_DAY = r"^([A-Za-z]{3,9}) (\d{1,2}),? (\d{4})$"
_SHORT_YEAR = r"^(\d{1,2})/(\d{1,2})/(\d\d)$"
_DAY_FIRST, _MONTH_FIRST = "${3}-${2}-${1}${4}", "${3}-${1}-${2}${4}"
_ZONE = r"(Z|\s*UTC|[+-]\d\d:?\d\d)$"


def kind_of(cells: pl.Series) -> Kind | None:
    """What most of a column's first cells are written as."""
    if cells.dtype != pl.String and not cells.dtype.is_temporal():
        return None
    first = as_text(cells.drop_nulls().head(20)).to_list()
    patterns: dict[Kind, tuple[str, ...]] = {
        "date": (_ISO, _YEAR_LAST, _SHORT_YEAR, _NAMED_MONTH, _MONTH_THEN_DAY),
        "clock": (_CLOCK,),
    }
    for kind, forms in patterns.items():
        if sum(any(re.match(form, cell) for form in forms) for cell in first) > len(first) / 2:
            return kind
    return None


def as_numbers(cells: pl.Series, kind: Kind) -> pl.Series:
    """Null where a cell is not of that kind."""
    text = as_text(cells)
    if kind == "clock":
        return _hours(text)
    year, month, day, time = text.str.extract_groups(_ISO).struct.unnest()
    dates = (year + "-" + month + "-" + day).str.to_date("%Y-%m-%d", strict=False)
    day_first = text.str.replace(_MONTH_THEN_DAY, "${2} ${1} ${3}")
    named = day_first.str.replace_all("-", " ").str.to_date("%d %B %Y", strict=False)
    hours = _hours(time.fill_null("0:00").str.replace(_ZONE, ""))
    return dates.fill_null(named).cast(pl.Float64) + hours / 24


def has_year_last(cell: str) -> bool:
    return any(re.match(form, cell) for form in (_YEAR_LAST, _SHORT_YEAR))


def possible_days(cells: pl.Series) -> list[pl.Series]:
    """The dates as numbers, if the day comes first and if the month does."""
    text = as_text(cells).str.replace(_SHORT_YEAR, "${1}/${2}/20${3}")
    orders = (_DAY_FIRST, _MONTH_FIRST)
    days = [as_numbers(text.str.replace(_YEAR_LAST, order), "date") for order in orders]
    return [each for each in days if each.count() == max(other.count() for other in days)]


def with_years_first(table: pl.DataFrame) -> pl.DataFrame:
    """Rewrite dates such as 25/05/2021, if any in the column shows whether the day comes first.

    Numbered columns, such as `date1` and `date2`, count as one. Others may have been typed apart.
    """
    families: dict[str, list[pl.Series]] = {}
    for column in table:
        if column.dtype == pl.String and kind_of(column) == "date":
            families.setdefault(re.sub(r"\d+", "", column.name).casefold(), []).append(column)
    for columns in families.values():
        parts = [column.str.extract_groups(_YEAR_LAST).struct.unnest() for column in columns]
        is_day = [any((part[:, k].cast(pl.Int64) > 12).any() for part in parts) for k in (0, 1)]
        if is_day[0] != is_day[1]:
            order = _DAY_FIRST if is_day[0] else _MONTH_FIRST
            table = table.with_columns(column.str.replace(_YEAR_LAST, order) for column in columns)
    return table


def as_text(cells: pl.Series) -> pl.Series:
    if cells.dtype != pl.Duration:
        return cells.cast(pl.String)
    seconds = cells.dt.total_seconds()
    parts = [part.cast(pl.String).str.zfill(2) for part in (seconds // 60 % 60, seconds % 60)]
    return ((seconds // 3600).cast(pl.String) + ":" + parts[0] + ":" + parts[1]).alias(cells.name)


def _hours(text: pl.Series) -> pl.Series:
    *numbers, half = text.str.extract_groups(_CLOCK).struct.unnest()
    hour, minute, second = (part.cast(pl.Float64) for part in numbers)
    of_twelve = hour % 12 + 12 * (half.str.to_lowercase() == "p").cast(pl.Float64)
    return of_twelve.fill_null(hour) + minute / 60 + second.fill_null(0) / 3600
