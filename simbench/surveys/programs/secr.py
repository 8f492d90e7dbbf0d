"""The capture file of secr and DENSITY (Efford), which has a line for each capture and no header.

Its fields are the session, the animal, the occasion, the trap or its x and y, and any covariates.
A negative occasion is an animal that was not released. A comment starts with #.
"""

import re

import polars as pl

from simbench.errors import InputError
from simbench.surveys.files import ProgramTable, RawFile
from simbench.surveys.grid import table_from

_FIELDS = ("session", "animal", "occasion")
_NO_CAPTURE = "NONE"


def read_captures(file: RawFile) -> ProgramTable | None:
    if file.text is None:
        return None
    lines = [line.partition("#")[0] for line in file.text.split("\n")]
    rows = [_fields(line) for line in lines if line.strip()]
    if not rows or not all(
        len(row) > 2 and re.fullmatch(r"[-+]?0*[1-9]\d*", row[2]) for row in rows
    ):
        return None
    if _is_header(rows):
        return None
    width = max(map(len, rows))
    captures = [row for row in rows if row[1] != _NO_CAPTURE]
    if not captures:
        raise InputError(f"{file.source}: no animal was caught, so there is nothing to estimate.")
    table = table_from(file.source, captures, _names(file.text, width))
    notes = ["Where the animals were caught is not used, so N is not a density."]
    if empty := [row[0] for row in rows if row[1] == _NO_CAPTURE]:
        notes.append(f"Sessions with no capture are left out: {', '.join(empty)}.")
    return ProgramTable(table, "a capture file of secr", notes=notes)


def _is_header(rows: list[list[str]]) -> bool:
    """Such as `animal,1,2,3`, over a few animals that were all caught on the second occasion."""
    return rows[0][1:] == [str(number) for number in range(1, len(rows[0]))] and all(
        set(row[1:]) <= {"0", "1"} for row in rows[1:]
    )


def _fields(line: str) -> list[str]:
    if "," in line or "\t" in line.strip():
        return [cell.strip(' "') for cell in re.split(",|\t+", line.strip())]
    return [quoted or plain for quoted, plain in re.findall(r'"([^"]*)"|(\S+)', line)]


def _names(text: str, width: int) -> list[str]:
    """secr writes the names of any further fields in a comment."""
    comments = (line.lstrip("# ") for line in text.split("\n") if line.lstrip().startswith("#"))
    for names in map(_fields, comments):
        further = names[len(_FIELDS) :]
        is_header = len(names) == width and names[0].casefold() == _FIELDS[0]
        if is_header and all(further) and pl.Series([*_FIELDS, *further]).is_unique().all():
            return [*_FIELDS, *further]
    return list(_FIELDS)
