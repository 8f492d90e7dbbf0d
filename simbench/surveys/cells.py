"""From cells of text to values: which are empty, which are numbers, and how those are written."""

import polars as pl

from simbench.surveys import dates

EMPTY_WORDS = ("", "na", "n/a", "#n/a", "nan", "null")
MARKS = ("-", "--", "\N{EN DASH}", "\N{EM DASH}", ".", "?")
"""These stand for nothing among numbers or dates. Among words, such as + and -, they are kept."""
_YES, _NO = ("true", "t", "yes", "y"), ("false", "f", "no", "n")
_DECIMAL_COMMA = r"^[+-]?\d*,\d+([eE][+-]?\d+)?$"
_MAYBE_THOUSANDS = r"^[+-]?[1-9]\d{0,2},\d{3}$"
_COMMA_THOUSANDS = r"^[+-]?[1-9]\d{0,2}(,\d{3})+(\.\d+)?$"
_SPACED_THOUSANDS = "^[+-]?[1-9]\\d{0,2}([ '\u2019\u00a0\u202f]\\d{3})+([.,]\\d+)?$"
_ANY_NUMBER = "^[-+\N{MINUS SIGN}]?[\\d.,' \u2019\u00a0\u202f]*\\d([eE][+-]?\\d+)?$"


def emptied(column: pl.Series, words: tuple[str, ...] = EMPTY_WORDS) -> pl.Series:
    return column.set(column.str.to_lowercase().is_in(words).fill_null(False), None)


def without_marks(column: pl.Series) -> pl.Series:
    """With `MARKS` made empty, if the other cells are numbers, yes and no, or dates."""
    if not column.is_in(MARKS).any():
        return column
    others = emptied(column, MARKS)
    is_value = others.str.contains(_ANY_NUMBER) | others.str.to_lowercase().is_in((*_YES, *_NO))
    return others if is_value.all() or dates.kind_of(others) else column


def without_zero_decimals(column: pl.Series) -> pl.Series:
    """pandas writes 2019 as 2019.0 in a column with a gap. As labels, they are the same."""
    if column.str.contains(r"^-?\d+(\.0)?$").all():
        return column.str.strip_suffix(".0")
    return column


def has_decimal_commas(text: pl.DataFrame, delimiter: str) -> bool:
    """1,234 alone could be a thousand and more, unless the file is semicolon-separated."""
    cells = pl.concat([column.drop_nulls() for column in text])
    commas = cells.filter(cells.str.contains(_DECIMAL_COMMA))
    if not commas.str.contains(_MAYBE_THOUSANDS).all():
        return True
    return delimiter == ";" and len(commas) > 0 and not cells.str.contains(r"^-?\d*\.\d+$").any()


def has_decimal_points(text: pl.DataFrame) -> bool:
    """1.234 alone could be a thousand and more."""
    return any(column.str.contains(r"^-?\d+\.(\d\d?|\d{4,})$").any() for column in text)


def typed(column: pl.Series, *, decimal_comma: bool, decimal_point: bool = False) -> pl.Series:
    """Numbers if every cell is one. Codes with leading zeros, such as 007, stay text."""
    cells = column.str.replace("\N{MINUS SIGN}", "-")
    plain = _without_separators(cells, _SPACED_THOUSANDS, r"[^\d.,+-]")
    if decimal_comma:
        comma = r"^([+-]?\d*),(\d+([eE][+-]?\d+)?)$"
        cells, plain = (each.str.replace(comma, "${1}.${2}") for each in (cells, plain))
    elif decimal_point or _has_comma_thousands(plain):
        plain = _without_separators(plain, _COMMA_THOUSANDS, ",")
    if not plain.str.contains(r"^0\d").any():
        for dtype in (pl.Int64, pl.Float64):
            numbers = plain.cast(dtype, strict=False)
            if numbers.null_count() == plain.null_count():
                return numbers
    return cells


def as_counts(column: pl.Series) -> pl.Series:
    """Floats, or null for what cannot be a count. TRUE is 1, and 1,025 can only be over 1,000."""
    if column.dtype == pl.String:
        words = dict.fromkeys(_YES, "1") | dict.fromkeys(_NO, "0")
        column = _without_separators(column.str.to_lowercase(), _COMMA_THOUSANDS, ",")
        column = column.replace(words)
    return column.cast(pl.Float64, strict=False)


def _has_comma_thousands(cells: pl.Series) -> bool:
    """1,250 beside 980 is over a thousand. Beside 2 it could be one and a quarter."""
    if not cells.str.contains(_COMMA_THOUSANDS).any():
        return False
    return bool(cells.str.contains(r"^[+-]?\d{3}$|\.\d|,.*,").any())


def _without_separators(cells: pl.Series, pattern: str, separator: str) -> pl.Series:
    is_grouped = cells.str.contains(pattern).fill_null(False)
    if not is_grouped.any():
        return cells
    return cells.str.replace_all(separator, "").zip_with(is_grouped, cells)
