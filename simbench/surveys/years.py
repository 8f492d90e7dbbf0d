"""Years, however they are written: 2015, 2015.0, 2015/16, 2024*, or 15 after 99."""

import re
from collections.abc import Sequence

import numpy as np
import polars as pl

from simbench.arrays import Floats

# A winter, such as 2015/16, goes by its first year. Marks and bracketed remarks are passed over.
_YEAR = r"((?:18|19|20)\d\d)(?:\.0+|\s*[-/._\u2013]\s*(\d\d|(?:18|19|20)\d\d))?"
_REMARK = r"(?:[\s.]*[*†‡?+#]*|\s*[(\[][^\d]*[)\]])"
_IN_CELL = re.compile(rf"{_YEAR}{_REMARK}")
_IN_HEADER = re.compile(rf"(?i)(?:x|y|yr|year|n|count)?[._ ]?{_YEAR}{_REMARK}")
_TWO_DIGITS = re.compile(r"(?i)[x']?(\d\d)")
_CENTURY, _LEAST_GAP = 100, 30  # years, between the last of this century and the first of the last


def year_in_header(header: str) -> int | None:
    return _year_of(_IN_HEADER.fullmatch(header))


def year_headers(headers: Sequence[str]) -> list[str]:
    """Those that name years; or, if none has four digits, three or more that have two."""
    short = list(filter(_TWO_DIGITS.fullmatch, headers))
    return list(filter(year_in_header, headers)) or (short if len(short) > 2 else [])


def are_spelt_out(cells: pl.Series) -> bool:
    """Whether they are years, some of which are more than a number."""
    if cells.dtype != pl.String or cells.cast(pl.Float64, strict=False).count() == cells.count():
        return False
    return all(_year_of(_IN_CELL.fullmatch(cell)) for cell in cells.drop_nulls().unique())


def as_years(cells: pl.Series) -> pl.Series:
    """Whole numbers, if these are years that are spelt out or that lack their century."""
    if are_spelt_out(cells):
        years = {cell: _year_of(_IN_CELL.fullmatch(cell)) for cell in cells.drop_nulls().unique()}
        return cells.replace_strict(years, return_dtype=pl.Int64)
    numbers = cells.cast(pl.String).str.strip_prefix("'").cast(pl.Float64, strict=False)
    if numbers.count() < cells.count():
        return cells
    whole = with_centuries(numbers.to_numpy())
    if np.array_equal(whole, numbers.to_numpy(), equal_nan=True):
        return cells
    return pl.Series(cells.name, whole, nan_to_null=True).cast(pl.Int64)


def with_centuries(years: Floats) -> Floats:
    """94, ..., 99, 0, ..., 5 are 1994 to 2005. Other small numbers, such as 1 to 12, are kept."""
    known = np.unique(years[~np.isnan(years)])
    if len(known) < 2 or known[0] < 0 or known[-1] >= _CENTURY or (known % 1).any():
        return years
    gaps = np.diff(known)
    if gaps.max() <= max(_CENTURY - np.ptp(known), _LEAST_GAP):
        return years
    return np.asarray(years + np.where(years > known[gaps.argmax()], 1900, 2000))


def _year_of(found: re.Match[str] | None) -> int | None:
    """2015-06 is a month, and no winter."""
    if found is None or (found[2] and (int(found[2]) - int(found[1])) % _CENTURY != 1):
        return None
    return int(found[1])
