"""Codes for a missing value, such as 999 or -1: those that a user names, and those that show."""

from collections.abc import Iterable

import numpy as np
import polars as pl

from simbench.arrays import Floats
from simbench.errors import InputError, suggest
from simbench.surveys.advice import flag
from simbench.surveys.conventions import NO_CODES

_NINES = (999, 9999, 99_999, 999_999)
_NEGATIVE_COUNTS = (-1, -9, -99, *(-code for code in _NINES))
_FAR = 4  # a code is over this many times any real value
_SPIKE = 20  # or it is this many times as common as the numbers near it


def with_codes_emptied(source: str, text: pl.DataFrame, codes: Iterable[str]) -> pl.DataFrame:
    """A code holds for every column, unless it is written as HEADER=CODE."""
    for given in codes:
        header, _, code = given.rpartition("=")
        names = [name for name in text.columns if header.casefold() in ("", name.casefold())]
        if not names:
            hint = suggest(header, text.columns)
            raise InputError(f'--missing {given}: {source} has no column "{header}". {hint}')
        if given == NO_CODES:
            continue
        number = pl.Series([code]).cast(pl.Float64, strict=False)[0]
        for cells in text.select(names):
            is_code = cells.str.to_lowercase() == code.strip().lower()
            if number is not None:
                is_code |= (cells.cast(pl.Float64, strict=False) == number).fill_null(False)
            text = text.with_columns(cells.set(is_code.fill_null(False), None))
    return text


def suspected_codes(table: pl.DataFrame) -> dict[str, float]:
    """By column, a row of nines that lies far beyond all of its other values."""
    found = {}
    for column in table:
        if column.dtype.is_numeric() and column.count():
            values = column.drop_nulls().to_numpy()
            for code in (-99, *_NINES, *(-each for each in _NINES)):
                if code in (values.min(), values.max()) and _is_far(values, code):
                    found[column.name] = float(code)
    return found


def codes_among_counts(counts: Floats) -> list[float]:
    """Counts tell more: none is negative, and none is far commoner than its neighbours."""
    counts = counts[~np.isnan(counts)]
    found = [code for code in _NEGATIVE_COUNTS if code in counts]
    for code in reversed((9, 99, *_NINES)):
        rest = counts[~np.isin(counts, found)]
        times = int((rest == code).sum())
        if times == 0:
            continue
        if code == 9:
            is_code = times > 2 and _is_far(rest, code) and rest[rest != code].max() == 1
        else:
            is_far = _is_far(rest, code) and (times > 1 or code > 99)
            is_code = is_far or _is_spike(rest, code)
        if is_code:
            found.append(code)
    return list(map(float, found))


def how_to_say(code: float, headers: list[str]) -> str:
    """The flag for a code. A site may be numbered 999, so one column is named if it can be."""
    return flag("--missing", f"{headers[0]}={code:.0f}" if len(headers) == 1 else f"{code:.0f}")


def _is_far(values: Floats, code: float) -> bool:
    others = values[values != code]
    return len(others) > 0 and bool(abs(code) > _FAR * abs(others).max())


def _is_spike(counts: Floats, code: float) -> bool:
    """Round numbers are left out, since large flocks are estimated to the nearest ten."""
    is_near = (abs(counts - code) <= code / 10) & (counts != code) & (counts % 10 != 0)
    usual = is_near.sum() / (code / 5)
    return bool(4 + _SPIKE * usual < (counts == code).sum() < len(counts))
