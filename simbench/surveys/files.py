"""From a file or a data frame to tables of text cells. A file's kind is told by its content."""

import csv
import io
import itertools
import re
from collections import Counter
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any, TypeAlias

import polars as pl

from simbench.errors import InputError
from simbench.surveys.frames import text_cells
from simbench.surveys.grid import MOST_ROWS, check_size, clean_headers, table_of
from simbench.surveys.sheets import OLD_EXCEL, ZIP, read_sheets
from simbench.surveys.text import decode, read_bytes

if TYPE_CHECKING:
    import pandas as pd

Data: TypeAlias = "str | Path | pl.DataFrame | pd.DataFrame"

_MOST_BYTES = 200_000_000
_MOST_CELLS = 50_000_000
_DELIMITERS = ",;\t|"


def read_tables(
    data: Data, sheet: str | None = None
) -> tuple[dict[str, Callable[[], pl.DataFrame]], str]:
    """A reader for each sheet by name, or for the one table under "", and the delimiter.

    A hidden sheet is among them only if it is the `sheet` that is asked for.
    """
    if not isinstance(data, str | Path):
        return {"": partial(_as_text, "the data frame", data)}, ","
    path = Path(data)
    raw = read_bytes(path, _MOST_BYTES)
    if raw.startswith(b"PAR1") and (raw.endswith(b"PAR1") or path.suffix.lower() == ".parquet"):
        return {"": partial(_parquet, path, raw)}, ","
    if raw.startswith((ZIP, OLD_EXCEL)):
        sheets = {
            name: rows
            for name, rows in read_sheets(path, raw, sheet).items()
            if any(map(any, rows))
        }
        tables = {
            name: partial(table_of, f"{path}, sheet {name}", rows) for name, rows in sheets.items()
        }
        return dict(tables) or {"": partial(table_of, str(path), [])}, ","
    text = decode(path, raw)
    if declared := re.match(r'"?sep=([^"\n])"?\n', text):
        delimiter, text = declared[1], text[declared.end() :]
    else:
        delimiter = max(_DELIMITERS, key=lambda mark: _fit_of(mark, text))
    return {"": partial(_delimited, path, text, delimiter)}, delimiter


def _delimited(path: Path, text: str, delimiter: str) -> pl.DataFrame:
    check_size(str(path), text.count("\n") // 2, text.count(delimiter, 0, text.find("\n")) // 10)
    reader = csv.reader(io.StringIO(text), delimiter=delimiter, skipinitialspace=delimiter != " ")
    try:
        rows = list(itertools.islice(reader, 2 * MOST_ROWS + 2))
    except csv.Error as error:
        raise InputError(f"{path}, line {reader.line_num}: {error}. Check its quotes.") from None
    return table_of(str(path), rows)


def _fit_of(delimiter: str, text: str) -> tuple[int, int]:
    """How many of the first lines this delimiter cuts into the same number of cells, and that."""
    lines = [line for line in text[:50_000].split("\n")[:50] if line.strip()]
    widths = Counter(re.sub(r'"[^"]*"', "", line).count(delimiter) for line in lines)
    return max(((times, width) for width, times in widths.items() if width), default=(0, 0))


def _parquet(path: Path, raw: bytes) -> pl.DataFrame:
    """Its size is checked first, since a small file can unpack into a vast table."""
    import pyarrow as pa
    import pyarrow.parquet as pq

    try:
        file = pq.ParquetFile(pa.BufferReader(raw))
        rows, columns = file.metadata.num_rows, file.metadata.num_columns
        check_size(str(path), rows, columns)
        if rows * columns > _MOST_CELLS:
            raise InputError(f"{path}: there are over {_MOST_CELLS:,} cells. Drop unused columns.")
        clean_headers(str(path), file.schema_arrow.names)
        return _as_text(str(path), file.read())
    except (OSError, pa.ArrowException) as error:
        raise InputError(
            f"{path}: this Parquet file is damaged ({error}). Write it again."
        ) from None


def _as_text(source: str, data: Any) -> pl.DataFrame:
    if hasattr(data, "iloc"):
        clean_headers(source, list(map(str, data.columns)))
    try:
        text = text_cells(data)
    except (TypeError, ValueError, pl.exceptions.PolarsError) as error:
        raise InputError(f"{source}: this is not a table of numbers and text ({error}).") from None
    if text.is_empty():
        raise InputError(f"{source}: there are no data. It needs at least one row.")
    check_size(source, *text.shape)
    return text.rename(dict(zip(text.columns, clean_headers(source, text.columns), strict=True)))
