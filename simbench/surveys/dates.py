"""Dates and clock times as numbers: days since 1 January 1970, and hours since midnight."""

import re
from typing import Literal

import numpy as np
import polars as pl

from simbench.arrays import Floats

Kind = Literal["date", "clock"]
LONGEST_SEASON_DAYS = 200
ORDERS = ("day-first", "month-first", "year-first")

_CLOCK = r"(?i)^(\d{1,2}):([0-5]\d)(?::([0-5]\d(?:\.\d+)?))?\s*(?:([ap])\.?m\.?)?$"
_ISO = r"^(\d{4})[-/.:](\d{1,2})[-/.:](\d{1,2})(?:[ T]+(\S.*))?$"
_TIME = r"((?:,? +|T)\S.*)?$"
_YEAR_LAST = rf"^(\d{{1,2}})[-/.](\d{{1,2}})[-/.](\d{{4}}){_TIME}"
# With points or hyphens every part needs two digits, or a plot such as 1.2.10 would be a date.
_SHORT_YEAR = rf"^(?:(\d\d?)/(\d\d?)/|(\d\d)[-.](\d\d)[-.])(\d\d){_TIME}"
_MONTH = r"((?i:jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec))[A-Za-z]{0,6}\.?"
_DAY = r"(\d{1,2})(?:st|nd|rd|th)?"
_DAY_THEN_MONTH = rf"^{_DAY}[ /.-]*{_MONTH}[ ,/-]*(\d{{4}}|\d\d){_TIME}"
_MONTH_THEN_DAY = rf"^{_MONTH}[ -]{_DAY},?[ -](\d{{4}}|\d\d){_TIME}"
_UNSEPARATED = r"^((?:19|20)\d\d)(0[1-9]|1[0-2])(0[1-9]|[12]\d|3[01])$"
_ZONE = r"(Z|\s*UTC|[+-]\d\d:?\d\d)$"
_HOURS_IN_A_DAY, _SHORTEST_BREAK_HOURS = 24, 6


def kind_of(cells: pl.Series) -> Kind | None:
    """What most of a column's first cells are written as."""
    if cells.dtype != pl.String and not cells.dtype.is_temporal():
        return None
    first = as_text(cells.drop_nulls().head(20)).to_list()
    patterns: dict[Kind, tuple[str, ...]] = {
        "date": (_ISO, _YEAR_LAST, _SHORT_YEAR, _DAY_THEN_MONTH, _MONTH_THEN_DAY),
        "clock": (_CLOCK,),
    }
    for kind, forms in patterns.items():
        if sum(any(re.match(form, cell) for form in forms) for cell in first) > len(first) / 2:
            return kind
    return None


def as_numbers(cells: pl.Series, kind: Kind) -> pl.Series:
    """Null where a cell is not of that kind, or where its day cannot be told from its month."""
    text = as_text(cells)
    if kind == "clock":
        return _hours(text)
    text = text.str.replace(_MONTH_THEN_DAY, "${2} ${1} ${3}${4}")
    day, name, year, time = text.str.extract_groups(_DAY_THEN_MONTH).struct.unnest()
    named = (_with_century(year) + "-" + name + "-" + day).str.to_date("%Y-%b-%d", strict=False)
    year, month, day, iso_time = text.str.extract_groups(_ISO).struct.unnest()
    dates = (year + "-" + month + "-" + day).str.to_date("%Y-%m-%d", strict=False)
    time = iso_time.fill_null(time.str.strip_chars_start(", T")).fill_null("0:00")
    hours = _hours(time.str.replace(_ZONE, ""))
    return (dates.fill_null(named).cast(pl.Float64) + hours / _HOURS_IN_A_DAY).alias(cells.name)


def needs_an_order(cell: str) -> bool:
    return any(re.match(form, cell) for form in (_YEAR_LAST, _SHORT_YEAR))


def possible_days(cells: pl.Series) -> list[pl.Series]:
    """The dates as numbers, in each order of their parts that they could have."""
    text = as_text(cells)
    return [as_numbers(_in_order(text, order), "date") for order in _possible_orders(text)]


def with_years_first(table: pl.DataFrame, stated: str | None = None) -> pl.DataFrame:
    """Rewrite dates such as 25/05/2021, if their order is `stated` or the column shows it.

    Numbered columns, such as `date1` and `date2`, count as one. Others may have been typed apart.
    """
    families: dict[str, list[pl.Series]] = {}
    for column in table:
        if column.dtype.is_integer() and re.search("(?i)date|datum|fecha", column.name):
            if (text := column.cast(pl.String)).str.contains(_UNSEPARATED).all() and text.count():
                table = table.with_columns(text.str.replace(_UNSEPARATED, "${1}-${2}-${3}"))
        elif column.dtype == pl.String and kind_of(column) == "date":
            families.setdefault(re.sub(r"\d+", "", column.name).casefold(), []).append(column)
    for columns in families.values():
        orders = [stated] if stated else _possible_orders(pl.concat(columns))
        if len(orders) == 1:
            table = table.with_columns(_in_order(column, orders[0]) for column in columns)
    return table


def across_midnight(hours: Floats, among: Floats | None = None) -> Floats:
    """Clock times run on past 24 if the surveys (or those `among` them) go through the night."""
    return unwrapped(hours, _HOURS_IN_A_DAY, among, _SHORTEST_BREAK_HOURS)


def unwrapped(
    values: Floats, cycle: float, among: Floats | None = None, shortest_break: float = 0
) -> Floats:
    """Places in a cycle, such as a day, counted from the longest break between them."""
    known = np.unique(values if among is None else among)
    known = known[~np.isnan(known)]
    gaps = np.diff(known)
    if len(gaps) == 0 or gaps.max() <= max(cycle - np.ptp(known), shortest_break):
        return values
    return np.where(values < known[gaps.argmax()] + gaps.max() / 2, values + cycle, values)


def _possible_orders(text: pl.Series) -> list[str]:
    """Those that make dates of the most cells.

    21/05/03 and 21/05/10 may be days of 2021, so the year may come first if that part varies less.
    """
    text = text.drop_nulls().unique()
    text = text.filter(text.str.contains(_YEAR_LAST) | text.str.contains(_SHORT_YEAR))
    orders = list(ORDERS[:2])
    if len(text) == 0:
        return orders[:1]
    first, _, last, _ = _parts(text)
    if first.n_unique() < last.n_unique() and (last.str.len_chars() == 2).all():
        orders.append(ORDERS[2])
    valid = [as_numbers(_in_order(text, order), "date").count() for order in orders]
    return [order for order, count in zip(orders, valid, strict=True) if count == max(valid)]


def _parts(text: pl.Series) -> list[pl.Series]:
    """The three numbers as they were written, and any time of day."""
    short = text.str.replace(_SHORT_YEAR, "${1}${3}/${2}${4}/${5}${6}")
    pattern = rf"^(\d\d?)[-/.](\d\d?)[-/.](\d{{4}}|\d\d){_TIME}"
    is_date = text.str.contains(_YEAR_LAST) | text.str.contains(_SHORT_YEAR)
    known = short.set(~is_date.fill_null(False), None)
    return known.str.extract_groups(pattern).struct.unnest().get_columns()


def _in_order(text: pl.Series, order: str) -> pl.Series:
    first, second, last, time = _parts(text)
    year, month, day = {
        "day-first": (last, second, first),
        "month-first": (last, first, second),
        "year-first": (first, second, last),
    }[order]
    iso = _with_century(year) + "-" + month.str.zfill(2) + "-" + day.str.zfill(2)
    iso += time.str.strip_chars_start(",").fill_null("")
    return iso.fill_null(text).alias(text.name)


def _with_century(year: pl.Series) -> pl.Series:
    """Two digits are a year from 1950 to 2049."""
    return year.str.replace(r"^([0-4]\d)$", "20${1}").str.replace(r"^(\d\d)$", "19${1}")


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
