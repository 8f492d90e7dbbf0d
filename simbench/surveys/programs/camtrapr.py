"""The detection histories that camtrapR writes (Niedballa et al. 2016).

Stations are row names, under no header. Occasions are headed o1, o2, ..., or by their first and
last days. With several sessions, a station's name ends in __SESS_ and the session; or, for
unmarked, the sessions lie side by side and each starts again from o1.
"""

import itertools
import re

import polars as pl

from simbench.errors import InputError
from simbench.surveys.files import ProgramTable, RawFile
from simbench.surveys.grid import table_from

_DAY = r"(?:X?\d{4}[-.]\d\d[-.]\d\d|day\d+)(?:[+.]\d+h)?"
_OCCASION = re.compile(rf"o\d+(?:\.\d+)?|{_DAY}_{_DAY}")
_FIRST_OCCASION = re.compile(r"o1(\.\d+)?")
_SESSION = "__SESS_"
_UNEVEN_EFFORT = (
    "camtrapR keeps occasions on which a camera ran for only some of the days. To allow for that, "
    "add its effort table as columns effort1, effort2, ..., and --set 'detection=log(effort)'."
)


def read_histories(file: RawFile) -> ProgramTable | None:
    """With a row for each station and session."""
    if len(file.plain_rows) < 2:
        return None
    header, *rows = file.plain_rows
    if len(header) == len(rows[0]) - 1:  # R's write.table leaves the row names without a header
        header = ["", *header]
    if (
        len(header) < 2
        or header[0] not in ("", "X")
        or not all(map(_OCCASION.fullmatch, header[1:]))
    ):
        return None
    if file.path and "__effort__" in file.path.name:
        raise InputError(
            f"{file.source} is camtrapR's table of effort. Fit the file beside it whose name has "
            "__detection_history__."
        )
    site, *cells = table_from(file.source, rows, [f"column{k}" for k in range(len(header))])
    starts = [k for k, name in enumerate(header[1:]) if k == 0 or _FIRST_OCCASION.fullmatch(name)]
    tables = []
    for number, (first, last) in enumerate(itertools.pairwise([*starts, len(cells)]), 1):
        visits = [column.alias(f"y{k + 1}") for k, column in enumerate(cells[first:last])]
        table = pl.DataFrame([site.alias("site"), *visits])
        tables.append(table.with_columns(session=pl.lit(str(number))) if len(starts) > 1 else table)
    table = pl.concat(tables, how="diagonal")
    if site.str.contains(_SESSION).all():
        parts = pl.col("site").str.splitn(_SESSION, 2).struct.rename_fields(["site", "session"])
        table = table.with_columns(parts.struct.unnest())
    notes = [_UNEVEN_EFFORT] if file.path and "with_effort" in file.path.name else []
    return ProgramTable(table, "a detection history of camtrapR", notes=notes)
