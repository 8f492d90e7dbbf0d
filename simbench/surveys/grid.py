"""From rows of text cells to a table: finding the header, and refusing what does not line up."""

import re
import unicodedata
from collections import Counter
from collections.abc import Sequence

import polars as pl

from simbench.errors import InputError

Rows = list[list[str]]
MOST_ROWS, MOST_COLUMNS = 1_000_000, 2000
_MOST_TITLE_ROWS = 30
_TOTAL = re.compile(r"(grand )?(total|sum)s?:?", re.IGNORECASE)


def check_size(source: str, rows: int, columns: int) -> None:
    for size, most, noun in ((rows, MOST_ROWS, "rows"), (columns, MOST_COLUMNS, "columns")):
        if size > most:
            raise InputError(
                f"{source}: there are over {most:,} {noun}, which is the limit. Split the file."
            )


def clean_headers(source: str, header: Sequence[str]) -> list[str]:
    names = [unicodedata.normalize("NFC", name).strip().strip("\ufeff\u200b") for name in header]
    names = [re.sub(r"^(\*|\^.*\$)$", r"(\1)", name) for name in names]  # Polars' own patterns
    for name, times in Counter(filter(None, names)).items():
        if times > 1:
            raise InputError(f'{source}: {times} columns are headed "{name}". Rename all but one.')
    return names


def trimmed(rows: Rows) -> Rows:
    """Without spaces around cells, and without blank rows."""
    return [cells for row in rows if any(cells := [cell.strip() for cell in row])]


def table_from(source: str, rows: Rows, names: Sequence[str]) -> pl.DataFrame:
    """For rows that have no header. Columns beyond the `names` are called column4, and so on."""
    if not rows:
        raise InputError(f"{source}: there are no data. It needs at least one row.")
    width = max(len(rows[0]), len(names))
    check_size(source, len(rows), width)
    for number, row in enumerate(rows, start=1):
        if len(row) != width:
            raise InputError(
                f"{source}, row {number}: it has {len(row)} values, where {width} are expected. "
                "Give every row as many, with NA for one that is missing."
            )
    header = clean_headers(source, [*names, *(f"column{k + 1}" for k in range(len(names), width))])
    return pl.DataFrame(rows, dict.fromkeys(header, pl.String), orient="row")


def table_of(source: str, rows: Rows) -> pl.DataFrame:
    """From trimmed rows with a header. A title above the header is skipped."""
    rows = rows[_header_row(rows) :]
    if len(rows) < 2:
        raise InputError(f"{source}: there are no data. It needs a header and at least one row.")
    header, *rows = rows
    names_first = all(len(row) == len(header) + 1 for row in rows) and any(row[-1] for row in rows)
    if names_first and [row[0] for row in rows] == [str(i + 1) for i in range(len(rows))]:
        header = ["", *header]  # R's write.table leaves its row numbers without a header
    named = max(i + 1 for i, name in enumerate(header) if name)
    check_size(source, len(rows), named)
    for number, row in enumerate(rows, start=1):
        if len(row) < named or any(row[len(header) :]):
            raise InputError(
                f"{source}, row {number}: it has {len(row)} cells but the header has {named}. "
                "Give it one cell a column, with quotes around text that holds a separator."
            )
    _refuse_totals(source, rows)
    header = clean_headers(source, header)
    columns = {name: [row[i] for row in rows] for i, name in enumerate(header) if name}
    if not columns:
        raise InputError(f"{source}: no column has a header. Add a row of them.")
    return pl.DataFrame(columns, schema=dict.fromkeys(columns, pl.String))


def _refuse_totals(source: str, rows: Rows) -> None:
    """A label that other rows have too, such as a quantity named total, is left alone."""
    *others, last = rows
    for i, cell in enumerate(last):
        if others and _TOTAL.fullmatch(cell) and not any(cell in row[i : i + 1] for row in others):
            raise InputError(
                f'{source}, row {len(rows)}: "{cell}" looks like a row of totals, which would be '
                "read as one more unit. Remove it, or give it another name."
            )


def _header_row(rows: Rows) -> int:
    """A title has one cell, starts with #, or is far narrower than a row of names below it."""
    filled = [[cell for cell in row if cell] for row in rows[:_MOST_TITLE_ROWS]]
    widest = max(map(len, filled), default=0)
    first = next(
        (i for i, row in enumerate(filled) if len(row) > 1 and not _is_comment(row, widest)), 0
    )
    for i, row in enumerate(filled[first + 1 :], first + 1):
        is_names = not any(re.fullmatch(r"[-+]?[\d.,]+|NA", cell) for cell in row)
        if (
            is_names
            and len(row) > max(map(len, filled[:i]))
            and len(row) >= widest - 1 > len(filled[first]) - 1
        ):
            return i
    return first


def _is_comment(row: list[str], widest: int) -> bool:
    return row[0].startswith("#") and len(row) < widest
