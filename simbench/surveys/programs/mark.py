"""MARK's `.inp` file (White and Burnham 1999), and tables with a column of histories like it.

A record is a history, a frequency for each group, any covariates, and a semicolon. Comments lie
between /* and */. The file does not say how many of its numbers are frequencies.
"""

import re
from dataclasses import replace

import numpy as np
import polars as pl

from simbench.errors import InputError
from simbench.surveys.advice import flag, setting
from simbench.surveys.files import ProgramTable, RawFile
from simbench.surveys.grid import table_from

PROGRAM = "a MARK input file"
HISTORY_HEADERS = ("history", "ch", "histories", "capture_history")
FREQUENCY_HEADERS = ("animals", "freq", "frequency")
_RECORD = re.compile(r"\s*[0-9A-Za-z.]{2,}([\s,]+[-+]?[\d.]+([eE][-+]?\d+)?)+\s*;\s*")
_MOST_GROUP_DIGITS = 7


def read_captures(file: RawFile) -> ProgramTable | None:
    """With the columns `history`; `animals`, or else `group1`, `group2`, ...; and covariates."""
    if (records := _records(file)) is None:
        return None
    history, *numbers = table_from(file.source, records, ["history"])
    certain, likely = frequency_columns(history, numbers)
    names = [f"group{k + 1}" for k in range(likely)] if likely > 1 else ["animals"]
    covariates = [f"covariate{k + 1}" for k in range(len(numbers) - likely)]
    columns = (each.alias(name) for each, name in zip(numbers, names + covariates, strict=True))
    table, doubts = pl.DataFrame([history, *columns]), []
    if likely > certain:
        doubts.append(
            f"The file does not say how many groups it has, and {likely} were read. If only the "
            f"first numbers are frequencies, name those, as in "
            f"{setting('groups', names[:certain])}. To confirm all, add {setting('groups', names)}."
        )
    elif covariates and _is_whole(numbers[likely]) and not _is_one_a_row(numbers[:likely]):
        doubts.append(
            f"The file does not say how many groups it has, and {likely} was read. If covariate1 "
            f"holds frequencies too, add {setting('groups', [*names, 'covariate1'])}; if not, "
            f"{flag('--ignore', 'covariate1')}."
        )
    return ProgramTable(table, PROGRAM, doubts=doubts, settled_by=[*names, "covariate1"])


def read_sites(file: RawFile) -> ProgramTable | None:
    """Histories of detection at sites, as a column for each visit. A point or a dash is missed."""
    found = read_captures(file)
    if found is None:
        if (history := _header_among(file.table, HISTORY_HEADERS)) is None:
            return None
        has_counts = any(re.fullmatch(r"(?i)count|y[._ ]?\d+", name) for name in file.table.columns)
        is_history = file.table[history].cast(pl.String).str.contains(r"^[01 .'-]+$")
        if has_counts or is_history.sum() <= len(is_history) / 2:
            return None  # it is a covariate, such as a site's history of grazing
        found = ProgramTable(file.table.rename({history: "history"}), "histories of detection")
    table = found.table
    if groups := [name for name in table.columns if re.fullmatch(r"group\d+", name)]:
        others = [name for name in table.columns if name not in groups]
        table = table.unpivot(groups, index=others, variable_name="group", value_name="animals")
    cells = table["history"].cast(pl.String).fill_null("").str.replace_all(r"[\s']", "")
    lengths = cells.str.len_chars()
    longest = int(lengths.fill_null(0).to_numpy().max(initial=0))
    is_wrong = ~cells.str.contains(r"^[0-9.-]+$") | (lengths != longest)
    for row in is_wrong.arg_true()[:1]:
        raise InputError(
            f'{file.source}, row {row + 1}: the history is "{cells[row]}", but each needs '
            f"{longest} digits, with a dash for a missed visit. A spreadsheet drops leading "
            "zeros: store the column as text."
        )
    visits = (cells.str.slice(k, 1).alias(f"y{k + 1}") for k in range(len(cells[0])))
    table = table.drop("history").with_columns(visits)
    frequency = _header_among(table, FREQUENCY_HEADERS)
    roles = {"frequency": frequency} if frequency else {}
    doubts = [
        "The file does not say how many groups it has. Check the number of sites that were read."
    ]
    return replace(found, table=table, roles=roles, doubts=doubts[: len(found.doubts)])


def frequency_columns(history: pl.Series, columns: list[pl.Series]) -> tuple[int, int]:
    """How many of the first columns are certainly frequencies, and how many are likely to be.

    Every row stands for some animal. Once each has exactly one, the rest are its covariates. If
    the rows are distinct histories, they cannot be, since covariates describe single animals.
    """
    whole = next((k for k, column in enumerate(columns) if not _is_whole(column)), len(columns))
    if whole == 0:
        return 1, 1  # the reader of frequencies says what is wrong with it
    is_covered = np.logical_or.accumulate([_sizes(column) > 0 for column in columns[:whole]])
    covered = is_covered.sum(axis=1)
    certain = int(covered.argmax()) + 1
    if _is_one_a_row(columns[:certain]):
        return certain, certain
    is_lost = np.any([column.cast(pl.String).str.starts_with("-") for column in columns[:whole]], 0)
    is_distinct = pl.DataFrame([history, pl.Series("is lost", is_lost)]).is_unique().all()
    return certain, whole if is_distinct else certain


def _records(file: RawFile) -> list[list[str]] | None:
    """None unless it is named `.inp`, or every line but a header is a record."""
    text, is_named = file.text, file.suffix == ".inp"
    if text is None:  # records that were pasted into one column of a workbook
        if file.table.width > 1:
            return None
        text = "\n".join(
            [file.table.columns[0], *file.table.to_series().cast(pl.String).drop_nulls()]
        )
    text = _without_comments(text)
    lines = [line.strip(' \t"') for line in text.split("\n") if line.strip()]
    if lines and re.fullmatch(r"[^\d;]+", lines[0]):
        lines = lines[1:]
    if not is_named and not (lines and all(map(_RECORD.fullmatch, lines))):
        return None
    *records, rest = "\n".join(lines).split(";")
    if rest.strip():
        raise InputError(
            f'{file.source}, row {len(records) + 1}: "{rest.strip()[:40]}" has no semicolon. End '
            "each record with one, and each comment with */."
        )
    rows = [cells for record in records if (cells := record.replace(",", " ").split())]
    for number, cells in enumerate(rows, 1):
        if len(cells) < 2:
            raise InputError(
                f"{file.source}, row {number}: it has no frequency. Write it like 1010 1;"
            )
    return rows


def _without_comments(text: str) -> str:
    """One that is never closed is kept, and so is refused as a record."""
    kept, place = [], 0
    while (start := text.find("/*", place)) >= 0 and (end := text.find("*/", start + 2)) >= 0:
        kept.append(text[place:start])
        place = end + 2
    return " ".join([*kept, text[place:]])


def _header_among(table: pl.DataFrame, names: tuple[str, ...]) -> str | None:
    return next((header for header in table.columns if header.casefold() in names), None)


def _is_whole(column: pl.Series) -> bool:
    cells = column.cast(pl.String).fill_null("")
    return bool(cells.str.contains(rf"^[-+]?[0-9]{{1,{_MOST_GROUP_DIGITS}}}$").all())


def _sizes(column: pl.Series) -> np.ndarray:
    return np.asarray(abs(column.cast(pl.Float64, strict=False).fill_null(0).to_numpy()))


def _is_one_a_row(columns: list[pl.Series]) -> bool:
    return bool((np.sum([_sizes(column) for column in columns], axis=0) <= 1).all())
