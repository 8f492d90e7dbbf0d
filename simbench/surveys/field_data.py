"""From a user's file or data frame to a survey: types, and which column plays which role."""

from collections.abc import Callable, Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path

import polars as pl

from simbench.errors import InputError, suggest
from simbench.surveys.dates import with_years_first
from simbench.surveys.files import Data, read_tables
from simbench.surveys.survey import Survey, SurveyKind, series

_EMPTY = ["", "na", "n/a", "#n/a", "nan", "null"]
_DECIMAL_COMMA = r"^[+-]?\d*,\d+([eE][+-]?\d+)?$"
_MAYBE_THOUSANDS = r"^[+-]?[1-9]\d{0,2},\d{3}$"


def read_survey(
    data: Data,
    kind: SurveyKind,
    *,
    needs: Mapping[str, str],
    columns: Mapping[str, str],
    sheet: str | None = None,
) -> Survey:
    """Read and check field data.

    `needs` maps the further columns that the estimator reads to the option that names them, and
    `columns` maps roles to the user's headers.
    """
    match = partial(match_headers, kind=kind, needs=needs, columns=columns)
    survey = read_with_roles(data, sheet, match, lambda role: False)
    if kind.check:
        kind.check(survey)
    return survey


def read_with_roles(
    data: Data,
    sheet: str | None,
    match: Callable[[str, list[str]], dict[str, str]],
    is_verbatim: Callable[[str], bool],
) -> Survey:
    """`match` takes the source and its headers, and gives the header of each role.

    In a role that `is_verbatim`, words such as NA do not make a cell empty.
    """
    source = str(data) if isinstance(data, str | Path) else "the data frame"
    tables, delimiter = read_tables(data, sheet)
    raw = _one_table(source, tables, sheet, partial(match, source))
    factors = [column.name for column in raw if column.dtype == pl.Categorical]
    raw = raw.cast(pl.String)
    text = pl.DataFrame([_emptied(column, _EMPTY) for column in raw])
    headers = match(source, text.columns)
    text = text.with_columns(
        (_emptied(raw[header], [""]) if is_verbatim(role) else text[header]).alias(role)
        for role, header in headers.items()
    )
    comma = _has_decimal_commas(text, delimiter)
    table = pl.DataFrame([_typed(column, decimal_comma=comma) for column in text])
    factors += [role for role, header in headers.items() if header in factors]
    text = pl.DataFrame([_without_zero_decimals(column) for column in text])
    survey = Survey(with_years_first(table), source, text, headers, None, raw.columns, factors)
    if comma:
        for role in headers:
            dotted = text[role].str.contains(r"^[+-]?[1-9]\d{0,2}\.\d{3}$").fill_null(False)
            reason = "in a file with decimal commas. Remove the point, or make it a comma."
            survey.refuse(role, dotted.to_numpy(), reason)
    return survey


def _emptied(column: pl.Series, words: list[str]) -> pl.Series:
    return column.set(column.str.to_lowercase().is_in(words).fill_null(False), None)


def _without_zero_decimals(column: pl.Series) -> pl.Series:
    """pandas writes 2019 as 2019.0 in a column with a gap. As labels, they are the same."""
    if column.str.contains(r"^-?\d+(\.0)?$").all():
        return column.str.strip_suffix(".0")
    return column


def _one_table(
    source: str,
    tables: Mapping[str, Callable[[], pl.DataFrame]],
    sheet: str | None,
    match: Callable[[list[str]], object],
) -> pl.DataFrame:
    """The sheet that is named, or else the only one that is a table with the columns wanted."""
    if sheet is not None and sheet not in tables:
        raise InputError(
            f'{source}: no sheet with data is named "{sheet}". '
            + suggest(sheet, filter(None, tables))
        )
    if sheet is not None or len(tables) == 1:
        return tables[sheet or next(iter(tables))]()
    fitting = {}
    for name, read in tables.items():
        with suppress(InputError):
            match((table := read()).columns)
            fitting[name] = table
    if len(fitting) != 1:
        raise InputError(
            f"{source}: it has the sheets {', '.join(fitting or tables)}. Name one with --sheet."
        )
    return next(iter(fitting.values()))


def match_headers(
    source: str,
    found: list[str],
    kind: SurveyKind,
    needs: Mapping[str, str],
    columns: Mapping[str, str],
) -> dict[str, str]:
    """The header of each role. One that the user has named is not guessed for another role."""
    roles = [*kind.columns, *needs, *kind.optional]
    claimed = {header.casefold() for header in columns.values()}
    for role in columns:
        if role not in roles:
            raise InputError(
                f'--column {role}={columns[role]}: unknown role "{role}". {suggest(role, roles)}'
            )
    headers: dict[str, str] = {}
    for role in roles:
        wanted = columns.get(role, role)
        is_required = role in kind.columns or role in needs
        if role not in columns and not is_required and role.casefold() in claimed:
            continue
        alike = [name for name in found if name.casefold() == wanted.casefold()]
        if wanted not in found and len(alike) != 1:
            if kind.numbered and (numbered := series(wanted, found)) and role in needs:
                headers |= {f"{role}{number}": name for number, name in numbered.items()}
                continue
            if role in columns:
                fix = f"Correct --column {role}={wanted}."
            elif role in kind.implied or (role in kind.optional and role not in needs):
                continue
            elif role in kind.columns:
                fix = f"Name the column of {kind.columns[role]} with --column {role}=HEADER."
            else:
                fix = (
                    f'The option "{needs[role]}" uses it: change it with --set {needs[role]}=..., '
                    f"or name the column with --column {role}=HEADER."
                )
            raise InputError(
                f'{source}: there is no column "{wanted}". {fix} {suggest(wanted, found)}'
            )
        headers[role] = wanted if wanted in found else alike[0]
    for role in kind.columns:
        for other in kind.columns:
            if role < other and headers[role] == headers[other]:
                raise InputError(
                    f'{source}: the column "{headers[role]}" cannot be both {role} and {other}. '
                    "Give each its own with --column."
                )
    return headers


def _has_decimal_commas(text: pl.DataFrame, delimiter: str) -> bool:
    """1,234 alone could be a thousand and more, unless the file is semicolon-separated."""
    cells = pl.concat([column.drop_nulls() for column in text])
    commas = cells.filter(cells.str.contains(_DECIMAL_COMMA))
    if not commas.str.contains(_MAYBE_THOUSANDS).all():
        return True
    return delimiter == ";" and len(commas) > 0 and not cells.str.contains(r"^-?\d*\.\d+$").any()


def _typed(column: pl.Series, *, decimal_comma: bool) -> pl.Series:
    """Numbers if every cell is one. Codes with leading zeros, such as 007, stay text."""
    cells = column.str.replace("\N{MINUS SIGN}", "-")
    if decimal_comma:
        cells = cells.str.replace(r"^([+-]?\d*),(\d+([eE][+-]?\d+)?)$", "${1}.${2}")
    if not cells.str.contains(r"^0\d").any():
        for dtype in (pl.Int64, pl.Float64):
            numbers = cells.cast(dtype, strict=False)
            if numbers.null_count() == cells.null_count():
                return numbers
    return cells
