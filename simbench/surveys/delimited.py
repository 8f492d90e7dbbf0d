"""From a CSV or TSV file to a table of text cells."""

import csv
import io
import re
from collections import Counter
from pathlib import Path

import polars as pl

from simbench.errors import InputError
from simbench.surveys.text import read_text

_DELIMITERS = ",;\t|"


def read_delimited(path: Path) -> tuple[pl.DataFrame, str]:
    """The trimmed cells, and the delimiter. Blank rows and a title above the header are skipped."""
    if path.suffix.lower() in {".xlsx", ".xls", ".ods"}:
        raise InputError(
            f"{path}: only CSV, TSV and Parquet files can be read. Save the table as CSV."
        )
    text = read_text(path)
    if declared := re.match(r'"?sep=(.)"?\n', text):
        delimiter, text = declared[1], text[declared.end() :]
    else:
        delimiter = max(_DELIMITERS, key=lambda mark: _fit_of(mark, text))
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=True)
    try:
        rows = [[cell.strip() for cell in row] for row in reader]
    except csv.Error as error:
        raise InputError(f"{path}, line {reader.line_num}: {error}. Check its quotes.") from None
    rows = [row for row in rows if any(row)]
    wide = any(sum(map(bool, row)) > 1 for row in rows)
    while wide and (sum(map(bool, rows[0])) == 1 or _is_comment(rows)):
        del rows[0]
    if len(rows) < 2:
        raise InputError(f"{path}: there are no data. It needs a header and at least one row.")
    return _table(path, rows[0], rows[1:]), delimiter


def _is_comment(rows: list[list[str]]) -> bool:
    return len(rows) > 1 and rows[0][0].startswith("#") and len(rows[0]) < len(rows[-1])


def _fit_of(delimiter: str, text: str) -> tuple[int, int]:
    """How many of the first lines this delimiter cuts into the same number of cells, and that."""
    lines = [line for line in text[:50_000].split("\n")[:50] if line.strip()]
    widths = Counter(re.sub(r'"[^"]*"', "", line).count(delimiter) for line in lines)
    return max(((times, width) for width, times in widths.items() if width), default=(0, 0))


def _table(path: Path, header: list[str], rows: list[list[str]]) -> pl.DataFrame:
    names_first = all(len(row) == len(header) + 1 for row in rows) and any(row[-1] for row in rows)
    if names_first and [row[0] for row in rows] == [str(i + 1) for i in range(len(rows))]:
        header = ["", *header]  # R's write.table leaves its row numbers without a header
    named = max(i + 1 for i, name in enumerate(header) if name)
    for number, row in enumerate(rows, start=1):
        if len(row) < named or any(row[len(header) :]):
            raise InputError(
                f"{path}, row {number}: it has {len(row)} cells but the header has {named}. "
                "Give it one cell a column, with quotes around text that holds a separator."
            )
    for name, times in Counter(filter(None, header)).items():
        if times > 1:
            raise InputError(f'{path}: {times} columns are headed "{name}". Rename all but one.')
    columns = {name: [row[i] for row in rows] for i, name in enumerate(header) if name}
    return pl.DataFrame(columns, schema=dict.fromkeys(columns, pl.String))
