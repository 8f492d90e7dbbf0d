"""The data file of TRIM (Pannekoek and van Strien 2005), and the command file that describes it.

The data have no header. Their fields are the site, the time point, the count, perhaps a weight, and
any covariates, which are categories numbered from 1. The command file, `.tcf`, names the data file,
the code for a missed count and the covariates, and says whether there are weights.
"""

import os
import re
from dataclasses import dataclass, replace
from pathlib import Path, PureWindowsPath

import polars as pl

from simbench.errors import InputError
from simbench.surveys.advice import flag
from simbench.surveys.files import ProgramTable, RawFile, read_files
from simbench.surveys.grid import clean_headers, table_from
from simbench.surveys.text import decode, read_bytes
from simbench.surveys.years import year_headers

PROGRAM = "a TRIM data file"
_FIELDS = ["site", "year", "count"]
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?|NA")
_MOST_COMMAND_BYTES = 1_000_000


@dataclass(frozen=True)
class _Commands:
    """What a command file says of its data."""

    path: Path
    data: str
    missing: str | None
    has_weights: bool
    uses_weights: bool
    labels: list[str]


def read_counts(file: RawFile) -> ProgramTable | None:
    """From either file. A command file beside the data is used if it names them."""
    if file.path is None or file.text is None:
        return None
    if file.suffix == ".tcf":
        commands = _commands(file.path, file.text)
        data = read_files(_data_of(commands))[""]
        return _described(data, commands)
    rows = file.plain_rows
    if not rows or len(rows[0]) < len(_FIELDS) or not all(map(_NUMBER.fullmatch, rows[0])):
        return None
    if commands_beside := _commands_beside(file.path):
        return _described(file, commands_beside)
    is_header = all(year_headers(rows[0]).count(cell) for cell in rows[0]) and len(rows[0][0]) > 3
    sites, pairs = {row[0] for row in rows}, {tuple(row[:2]) for row in rows}
    if is_header or len(sites) == len(rows) or len(pairs) < len(rows):
        return None
    return _guessed(file)


def _described(file: RawFile, commands: _Commands) -> ProgramTable:
    names = [*_FIELDS, *(["weight"] if commands.has_weights else []), *commands.labels]
    rows = file.plain_rows
    if rows and len(rows[0]) != len(names):
        raise InputError(
            f"{file.source} has {len(rows[0])} columns, but {commands.path.name} describes "
            f"{len(names)}: {', '.join(names)}. Change its WEIGHT or its NCOVARS."
        )
    table = table_from(file.source, rows, clean_headers(str(commands.path), names))
    table = table.with_columns(pl.col(commands.labels).cast(pl.Categorical))
    notes = [f"The columns are as {commands.path.name} describes them."]
    if commands.has_weights and not commands.uses_weights:
        notes.append("It turns weighting off, so the weights are not used.")
        table = table.drop("weight")
    return ProgramTable(
        table,
        PROGRAM,
        roles={"weight": "weight"} if "weight" in table and commands.has_weights else {},
        missing=[f"count={commands.missing}"] if commands.missing else [],
        notes=notes,
    )


def _guessed(file: RawFile) -> ProgramTable:
    """A fourth field is a weight unless it could be categories, which are numbered 1, 2, 3."""
    further = len(file.plain_rows[0]) - len(_FIELDS)
    fourth = {row[len(_FIELDS)] for row in file.plain_rows if len(row) > len(_FIELDS)}
    has_weights = fourth != {str(number + 1) for number in range(len(fourth))}
    covariates = [f"covariate{k + 1}" for k in range(further - has_weights)]
    names = [*_FIELDS, *(["weight"] if has_weights else []), *covariates]
    table = table_from(file.source, file.plain_rows, names)
    found = ProgramTable(table.with_columns(pl.col(covariates).cast(pl.Categorical)), PROGRAM)
    if has_weights and not all(cell.isdecimal() for cell in fourth):
        return replace(found, roles={"weight": "weight"})
    if has_weights:
        doubt = (
            "No command file says what the fourth column is, and it was read as a weight. Confirm "
            "that with --column weight=weight; or if it is a covariate, "
            f"{flag('--ignore', 'weight')}."
        )
        return replace(found, roles={"weight": "weight"}, doubts=[doubt], settled_by=["weight"])
    if len(fourth) > 1:
        doubt = (
            "No command file says what the fourth column is, and it was read as a covariate. If it "
            "is a weight, add --column weight=covariate1; if not, --ignore covariate1."
        )
        return replace(found, doubts=[doubt], settled_by=["covariate1"])
    return found


def _commands(path: Path, text: str) -> _Commands:
    def value(keyword: str) -> str:
        found = re.search(rf"(?im)^[ \t]*{keyword}[ \t]+(\S.*)", text)
        return found[1].strip() if found else ""

    listed = re.search(r"(?ims)^[ \t]*LABELS\s(.*?)^[ \t]*END\b", text)
    lines = listed[1].split("\n") if listed else []
    labels = [re.sub(r"\W+", "_", line.strip()) for line in lines if line.strip()]
    if re.fullmatch("[0-9]{1,3}", covariates := value("NCOVARS")):
        labels = labels[: int(covariates)]
        labels += [f"covariate{k + 1}" for k in range(len(labels), int(covariates))]
    return _Commands(
        path,
        value("FILE").strip('"'),
        value("MISSING") or None,
        value("WEIGHT").lower() == "present",
        value("WEIGHTING").lower() != "off",
        labels,
    )


def _data_of(commands: _Commands) -> Path:
    """The path is often that of another computer, so the file is looked for by its name too."""
    written, folder = PureWindowsPath(commands.data), commands.path.parent
    beside = [path for path in folder.iterdir() if path.name.casefold() == written.name.casefold()]
    for path in (*beside, folder / written.as_posix()):
        if commands.data and os.path.isfile(path) and path.suffix.lower() != ".tcf":  # noqa: PTH113 (it never raises)
            return path
    raise InputError(
        f'{commands.path}: its FILE is "{commands.data}", which was not found. Put the data file '
        "beside it, and name it on a line such as FILE counts.dat."
    )


def _commands_beside(data: Path) -> _Commands | None:
    """That with the data's own name comes first."""
    paths = [path for path in data.parent.iterdir() if path.suffix.lower() == ".tcf"]
    for path in sorted(
        filter(Path.is_file, paths), key=lambda path: (path.stem != data.stem, path)
    ):
        commands = _commands(path, decode(path, read_bytes(path, _MOST_COMMAND_BYTES)))
        if PureWindowsPath(commands.data).name.casefold() == data.name.casefold():
            return commands
    return None


def read_rtrim_table(file: RawFile) -> ProgramTable | None:
    """rtrim's tables have a header, and call the year `time`."""
    spelt = {name.casefold(): name for name in file.table.columns}
    if "year" in spelt or not {"site", "time", "count"} <= spelt.keys():
        return None
    return ProgramTable(file.table, "a table for rtrim", roles={"year": spelt["time"]})
