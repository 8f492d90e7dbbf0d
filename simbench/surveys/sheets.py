"""From an Excel workbook to rows of text cells."""

import datetime
import io
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any

from simbench.errors import InputError
from simbench.surveys.grid import MOST_COLUMNS, MOST_ROWS, Rows

ZIP, OLD_EXCEL = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_MOST_UNPACKED = 1_000_000_000


def read_sheets(path: Path, raw: bytes, wanted: str | None = None) -> dict[str, Rows]:
    """Every sheet by name that is visible or `wanted`.

    An error such as #DIV/0! stays in its cell, as text.
    """
    try:
        with warnings.catch_warnings(action="ignore"):
            return dict(_new(path, raw, wanted) if raw.startswith(ZIP) else _old(raw, wanted))
    except InputError:
        raise
    except Exception as error:  # the two readers raise many kinds
        raise InputError(
            f"{path}: this is not an Excel workbook that can be read ({error}). Remove any "
            "password, and save it as .xlsx or CSV."
        ) from None


def _new(path: Path, raw: bytes, wanted: str | None) -> Iterator[tuple[str, Rows]]:
    import openpyxl
    from openpyxl.cell.read_only import EMPTY_CELL
    from openpyxl.utils import range_boundaries

    if sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(raw)).infolist()) > _MOST_UNPACKED:
        raise InputError(
            f"{path}: unpacked, this is above the limit of 1 GB. Save one sheet as CSV."
        )
    values, typed = (
        openpyxl.load_workbook(io.BytesIO(raw), read_only=True, data_only=only)
        for only in (True, False)
    )
    for sheet, as_typed in zip(values.worksheets, typed.worksheets, strict=True):
        if sheet.sheet_state != "visible" and sheet.title != wanted:
            continue
        sheet.reset_dimensions()
        as_typed.reset_dimensions()
        rows, spilled = [], list[tuple[int, int, int, int]]()
        both = zip(sheet.iter_rows(), as_typed.iter_rows(values_only=True), strict=True)
        for number, (cells, written) in enumerate(both, 1):
            spilled += [range_boundaries(each.ref) for each in written if hasattr(each, "ref")]
            spilled = [bounds for bounds in spilled if bounds[3] >= number]
            entries = _with_spills(written, spilled)
            cells = [*cells, *[EMPTY_CELL] * (len(entries) - len(cells))]
            if any(row := list(map(_shown, cells[: MOST_COLUMNS + 1], entries))):
                rows.append(row)
            if len(rows) > 2 * MOST_ROWS:
                break
        yield sheet.title, _even(rows)


def _with_spills(entries: Any, spilled: list[tuple[int, int, int, int]]) -> list[Any]:
    """An array formula is written in its first cell alone, and stands for all of its range."""
    filled = list(entries)
    for left, _, right, _ in spilled:
        filled += [None] * (right - len(filled))
        filled[left - 1 : right] = ["={array formula}"] * (right - left + 1)
    return filled


def _shown(cell: Any, entry: Any) -> str:
    """A formula that was never worked out is not an empty cell, and 7 shown as 007 is a code."""
    if cell.value is None:
        return entry if isinstance(entry, str) and cell.data_type == "n" else ""
    if isinstance(cell.value, int) and set(cell.number_format) == {"0"}:
        return f"{cell.value:0{len(cell.number_format)}}"
    return _text(cell.value)


def _old(raw: bytes, wanted: str | None) -> Iterator[tuple[str, Rows]]:
    import xlrd

    book = xlrd.open_workbook(file_contents=raw, logfile=io.StringIO())

    def moment(days: float) -> datetime.datetime | datetime.time:
        """Less than a day is a clock time."""
        when: datetime.datetime = xlrd.xldate_as_datetime(days, book.datemode)
        return when.time() if 0 <= days < 1 else when

    readers: dict[int, Callable[[Any], object]] = {
        xlrd.XL_CELL_ERROR: xlrd.error_text_from_code.get,
        xlrd.XL_CELL_BOOLEAN: bool,
        xlrd.XL_CELL_DATE: moment,
    }
    for sheet in book.sheets():
        if sheet.visibility and sheet.name != wanted:
            continue
        yield (
            sheet.name,
            _even(
                [_text(readers[c.ctype](c.value) if c.ctype in readers else c.value) for c in row]
                for row in sheet.get_rows()
            ),
        )


def _text(value: object) -> str:
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ").removesuffix(" 00:00:00")
    if isinstance(value, bool):
        return str(value).upper()
    return str(value).removesuffix(".0") if isinstance(value, float) else str(value)


def _even(rows: Iterable[list[str]]) -> Rows:
    kept = list(rows)
    width = max(map(len, kept), default=0)
    return [row + [""] * (width - len(row)) for row in kept]
