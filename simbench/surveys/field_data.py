"""From a user's file or data frame to a survey: types, and which column plays which role."""

from collections.abc import Callable, Collection, Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import polars as pl

from simbench.errors import InputError, suggest
from simbench.surveys import cells, column_hints, missing
from simbench.surveys.advice import flag
from simbench.surveys.conventions import Conventions
from simbench.surveys.dates import with_years_first
from simbench.surveys.files import Data, FileFormat, ProgramTable, RawFile, read_files
from simbench.surveys.grid import MOST_ROWS
from simbench.surveys.survey import FREQUENCY, REGION_ROLES, WEIGHT, Survey, SurveyKind, series
from simbench.surveys.years import as_years

_ONLY_IF_NAMED = ("weight", FREQUENCY)  # a column of either name is often something else

Match = Callable[[str, list[str], Mapping[str, str]], dict[str, str]]
"""Takes the source, its headers, and the roles that its format gives. Gives each role's header."""


def read_survey(
    data: Data,
    kind: SurveyKind,
    *,
    needs: Mapping[str, str],
    columns: Mapping[str, str],
    sheet: str | None = None,
    conventions: Conventions | None = None,
    named: Collection[str] = (),
) -> Survey:
    """Read and check field data.

    `needs` maps the further columns that the estimator reads to the option that names them, and
    `columns` maps roles to the user's headers. `named` has any other columns that the user named.
    """

    def match(source: str, found: list[str], given: Mapping[str, str]) -> dict[str, str]:
        usable = {r: h for r, h in given.items() if h in found and h not in columns.values()}
        headers = match_headers(source, found, kind, needs, usable | dict(columns))
        # A formula may well have an animal's weight, whether or not --column renames it.
        is_covariate = "weight" in needs and columns.get("weight", "weight") != "weight"
        if "weight" in (*usable, *columns) and not is_covariate:
            headers[WEIGHT] = headers["weight"] if "weight" in needs else headers.pop("weight")
        return headers

    named = [*named, *columns.values(), *needs]
    survey = read_with_roles(
        data, sheet, match, conventions=conventions, formats=kind.formats, named=named
    )
    if FREQUENCY in survey.headers and FREQUENCY not in needs:
        survey = _with_a_row_for_each(survey)
    if kind.check:
        kind.check(survey)
    return survey


def read_with_roles(
    data: Data,
    sheet: str | None,
    match: Match,
    is_verbatim: Callable[[str], bool] = lambda role: False,
    *,
    conventions: Conventions | None = None,
    formats: Sequence[FileFormat] = (),
    named: Collection[str] = (),
) -> Survey:
    """In a role that `is_verbatim`, words such as NA do not make a cell empty.

    `named` has the columns that the user has named. Ignoring one of those only silences it.
    """
    source = str(data) if isinstance(data, str | Path) else "the data frame"
    conventions = conventions or Conventions()
    files = read_files(data, sheet, conventions.encoding)
    interpret = partial(_interpreted, formats=formats, named=named)
    file, found = _one_sheet(source, files, sheet, interpret, match)
    ignored = _ignored(source, found.table.columns, conventions.ignore)
    wanted = {name.casefold() for name in named}
    factors = [column.name for column in found.table if column.dtype == pl.Categorical]
    codes = [*found.missing, *conventions.missing]
    raw = missing.with_codes_emptied(source, found.table.cast(pl.String), codes)
    raw = raw.drop(name for name in ignored if name.casefold() not in wanted)
    if raw.width == 0:
        raise InputError(f"--ignore: {source} has no other column. Leave the flag out.")
    with_marks = pl.DataFrame([cells.emptied(column) for column in raw])
    text = pl.DataFrame([cells.without_marks(column) for column in with_marks])
    headers = match(source, text.columns, found.roles)
    notes = [f"The file is read as {found.program}."] if found.program else []
    notes += [*found.notes, *file.notes, *_marks_in_words(with_marks, text)]
    text = text.with_columns(
        (cells.emptied(raw[header], ("",)) if is_verbatim(role) else text[header]).alias(role)
        for role, header in headers.items()
    )
    comma = cells.has_decimal_commas(text, file.delimiter)
    typed = partial(cells.typed, decimal_comma=comma, decimal_point=cells.has_decimal_points(text))
    table = pl.DataFrame([typed(column) for column in text])
    table = with_years_first(table, conventions.dates).with_columns(
        as_years(column) for column in table if column_hints.names_a_year(column.name)
    )
    is_settled = any(name in (*named, *ignored) for name in found.settled_by)
    survey = Survey(
        table,
        source,
        pl.DataFrame([cells.without_zero_decimals(column) for column in text]),
        headers,
        file_columns=[name for name in raw.columns if name not in ignored],
        factors=[*factors, *(role for role, header in headers.items() if header in factors)],
        doubts=() if is_settled else tuple(found.doubts),
        notes=notes,
        suspected_codes=missing.suspected_codes(table) if conventions.may_guess_codes else {},
        program=None if set(found.roles.values()) & set(named) else found.program,
    )
    if comma:
        for role in headers:
            dotted = text[role].str.contains(r"^[+-]?[1-9]\d{0,2}\.\d{3}$").fill_null(False)
            reason = "in a file with decimal commas. Remove the point, or make it a comma."
            survey.refuse(role, dotted.to_numpy(), reason)
    return survey


def _interpreted(
    file: RawFile, formats: Sequence[FileFormat], named: Collection[str]
) -> ProgramTable:
    """A first row that has a column which the user names is a header, however it looks."""
    for read in formats:
        if (found := read(file)) is not None:
            first_row = file.plain_rows[0] if file.suffix != ".tcf" and file.plain_rows else []
            if not (set(first_row) & set(named)) - set(found.table.columns):
                return found
    return ProgramTable(file.table)


def _one_sheet(
    source: str,
    files: Mapping[str, RawFile],
    sheet: str | None,
    interpret: Callable[[RawFile], ProgramTable],
    match: Match,
) -> tuple[RawFile, ProgramTable]:
    """The sheet that is named, or else the only one that is a table with the columns wanted."""
    if sheet is not None and sheet not in files:
        raise InputError(
            f'{source}: no sheet with data is named "{sheet}". '
            + suggest(sheet, filter(None, files))
        )
    if sheet is not None or len(files) == 1:
        file = files[sheet or next(iter(files))]
        return file, interpret(file)
    fitting = {}
    for name, file in files.items():
        with suppress(InputError):
            found = interpret(file)
            match(source, found.table.columns, found.roles)
            fitting[name] = file, found
    if len(fitting) != 1:
        raise InputError(
            f"{source}: it has the sheets {', '.join(fitting or files)}. Name one with --sheet."
        )
    return next(iter(fitting.values()))


def _ignored(source: str, headers: list[str], given: Sequence[str]) -> list[str]:
    found = []
    for name in given:
        alike = [header for header in headers if header.casefold() == name.casefold()]
        if not alike:
            raise InputError(f'--ignore: {source} has no column "{name}". {suggest(name, headers)}')
        found += [name] if name in alike else alike
    return found


def _marks_in_words(before: pl.DataFrame, after: pl.DataFrame) -> list[str]:
    marks = pl.concat([old.filter(new.is_null()) for old, new in zip(before, after, strict=True)])
    if not marks.count():
        return []
    listed = " or ".join(f'"{mark}"' for mark in marks.drop_nulls().unique().sort())
    return [f"Cells that hold only {listed} ({marks.count():,}) are read as empty."]


def _with_a_row_for_each(survey: Survey) -> Survey:
    """A row that stands for several sites is repeated, and the rows are then numbered afresh."""
    times = survey.counts(FREQUENCY, most=MOST_ROWS).astype(np.int64)
    if not 0 < times.sum() <= MOST_ROWS:
        raise InputError(
            f"{survey.source}: {survey.header(FREQUENCY)} adds up to {times.sum():,} sites, and it "
            f"should be from 1 to {MOST_ROWS:,}. Check the column."
        )
    note = (
        f"By {survey.header(FREQUENCY)}, the {len(survey):,} rows stand for {times.sum():,} sites."
    )
    rows = survey.take(np.arange(len(survey)).repeat(times))
    return replace(rows, origin=None, notes=[*survey.notes, note])


def match_headers(
    source: str,
    found: list[str],
    kind: SurveyKind,
    needs: Mapping[str, str],
    columns: Mapping[str, str],
) -> dict[str, str]:
    """The header of each role. One that the user has named is not guessed for another role."""
    optional = [*kind.optional, *(REGION_ROLES if kind.has_sites else ())]
    roles = [*kind.columns, *needs, *optional]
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
        is_guessed = role not in columns and not is_required
        if is_guessed and (role.casefold() in claimed or role in _ONLY_IF_NAMED):
            continue
        alike = [name for name in found if name.casefold() == wanted.casefold()]
        if wanted not in found and len(alike) != 1:
            if kind.numbered and (numbered := series(wanted, found)) and role in needs:
                headers |= {f"{role}{number}": name for number, name in numbered.items()}
                continue
            if role in columns:
                fix = f"Correct {flag('--column', f'{role}={wanted}')}."
            elif role in kind.implied or (role in optional and role not in needs):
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
