"""The data of PRESENCE (Hines 2006): its `.pao` file, and the bare histories that it is given.

A `.pao` file has, in order: the numbers of sites and surveys; a history for each site, perhaps with
a frequency; the site covariates; the survey covariates; the surveys in each season; a title; and
the sites' names. Each kind of covariate starts with how many there are, and each one with its name.
"""

import itertools
import re
from collections.abc import Iterator

import polars as pl

from simbench.errors import InputError
from simbench.surveys.cells import MARKS
from simbench.surveys.files import ProgramTable, RawFile
from simbench.surveys.grid import MOST_COLUMNS, check_size, clean_headers, table_from
from simbench.surveys.years import year_headers

_SIZES = re.compile(r"\s*([0-9]{1,7})[\s,]+([0-9]{1,7})[\s,]*")
_NO_COVARIATE = "-9999"


def read_pao(file: RawFile) -> ProgramTable | None:
    """With a row for each site and season."""
    if file.suffix != ".pao" or file.text is None:
        return None
    lines = _Lines(file.source, file.text)
    if not (sizes := _SIZES.fullmatch(lines.take("the numbers of sites and surveys"))):
        raise lines.error("it should have the number of sites and the number of surveys")
    sites, surveys = int(sizes[1]), int(sizes[2])
    if not sites or not surveys:
        raise lines.error("there should be at least one site and one survey")
    check_size(file.source, sites, surveys)
    histories = lines.matrix(sites, (surveys, surveys + 1), "a history")
    of_sites = [(name, rows[0]) for name, rows in lines.covariates(sites, 1)]
    of_surveys = [("y", histories[:surveys]), *lines.covariates(sites, surveys)]
    of_sites += [("frequency", each) for each in histories[surveys:] if set(each) != {"1"}]
    seasons, methods = _seasons(lines, surveys)
    names = lines.rest()[1 : sites + 1]  # after the title
    of_sites.insert(
        0, ("site", names if len(names) == sites else list(map(str, range(1, sites + 1))))
    )

    tables = []
    for number, (first, last) in enumerate(itertools.pairwise([0, *itertools.accumulate(seasons)])):
        columns = [
            *of_sites,
            *([("season", [str(number + 1)] * sites)] if len(seasons) > 1 else []),
        ]
        for name, cells in of_surveys:
            stem = name if name == "y" else f"{name}_"
            columns += [(f"{stem}{k + 1}", each) for k, each in enumerate(cells[first:last])]
        check_size(file.source, sites * len(seasons), len(columns))
        clean_headers(file.source, [name for name, _ in columns])
        tables.append(pl.DataFrame(dict(columns)))
    doubts = [
        f"Each survey has {methods} methods of detection, which were read as separate visits."
    ]
    return ProgramTable(
        pl.concat(tables, how="diagonal").with_columns(pl.all().replace(_NO_COVARIATE, "")),
        "a PRESENCE data file",
        roles={"frequency": "frequency"} if "frequency" in dict(of_sites) else {},
        doubts=doubts if methods > 1 else [],
    )


def read_bare_histories(file: RawFile, noun: str = "site") -> ProgramTable | None:
    """With no header: a cell for each visit, or one history, perhaps after the site's name."""
    rows = file.plain_rows
    if len(rows) < 2 or _is_header(rows[0][1:]) or _is_header(rows[0]):
        return None
    width = max(map(len, rows))
    if width <= 2 and all(re.fullmatch(r"[01.-]{2,}", row[-1]) for row in rows):
        rows = [[*row[:-1], *row[-1]] for row in rows]
    elif width < 2 or not any(rows[0][1:]) or not all(map(_is_result, rows[0][1:])):
        return None
    firsts = [row[0] for row in rows]
    is_serial = (
        len(set(firsts))
        == len(firsts)
        > max(
            (int(cell) + 1 for row in rows for cell in row[1:] if re.fullmatch("[0-9]{1,9}", cell)),
            default=0,
        )
    )
    labels = [noun] if is_serial or not all(map(_is_result, firsts)) else []
    visits = [f"y{k + 1}" for k in range(min(len(rows[0]), MOST_COLUMNS + 1) - len(labels))]
    first_is = f"the first column names the {noun}s, and " if labels else ""
    note = (
        f"The file has no header, so {first_is}{len(visits)} columns are occasions of one season."
    )
    table = table_from(file.source, rows, [*labels, *visits])
    return ProgramTable(table, "histories with no header", notes=[note])


def _is_result(cell: str) -> bool:
    return cell in MARKS or bool(re.fullmatch(r"[0-9]{0,9}|-1|NA", cell))


def _is_header(cells: list[str]) -> bool:
    """Visits may be headed 1, 2, 3, or by their years."""
    is_numbered = len(cells) > 1 and cells == [str(k + 1) for k in range(len(cells))]
    return is_numbered or (
        len(cells) > 1 and all(len(c) > 3 for c in cells) and year_headers(cells) == cells
    )


def _seasons(lines: "_Lines", surveys: int) -> tuple[list[int], int]:
    """The surveys in each, and the methods in a survey. One number holds for every season."""
    if lines.is_done:
        return [surveys], 1
    found = re.fullmatch(r"([0-9,\s]{1,4000})(?:;\s*([0-9]{1,4}))?", lines.take("seasons").strip())
    seasons = [int(each) for each in re.findall("[0-9]+", found[1])] if found else []
    if len(seasons) == 1 and seasons[0]:
        seasons = [min(seasons[0], surveys)] * max(surveys // seasons[0], 1)
    if not found or sum(seasons) != surveys or not all(seasons):
        raise lines.error(f"it should give the surveys in each season, which add up to {surveys}")
    return seasons, int(found[2] or 1)


class _Lines:
    """Those of a `.pao` file that are not blank, read one after another."""

    def __init__(self, source: str, text: str) -> None:
        self._source, self._taken = source, 0
        self._lines = [(n, line) for n, line in enumerate(text.split("\n"), 1) if line.strip()]

    @property
    def is_done(self) -> bool:
        return self._taken == len(self._lines)

    def error(self, problem: str) -> InputError:
        number = self._lines[self._taken - 1][0]
        return InputError(f"{self._source}, line {number}: {problem}. Save it again in PRESENCE.")

    def take(self, wanted: str) -> str:
        if self.is_done:
            raise InputError(f"{self._source}: it ends before {wanted}. Save it again in PRESENCE.")
        self._taken += 1
        return self._lines[self._taken - 1][1]

    def rest(self) -> list[str]:
        return [line.strip() for _, line in self._lines[self._taken :]]

    def matrix(self, rows: int, widths: tuple[int, ...], wanted: str) -> list[list[str]]:
        """Its columns. Every row has the same one of the `widths`."""
        found = []
        for _ in range(rows):
            line = self.take(wanted).strip()
            cells = [line] if widths == (1,) else line.split()
            if len(cells) not in widths:
                raise self.error(f"{wanted} should have {widths[0]} values, and has {len(cells)}")
            found.append(cells)
            widths = (len(cells),)
        return [list(column) for column in zip(*found, strict=True)]

    def covariates(self, rows: int, width: int) -> Iterator[tuple[str, list[list[str]]]]:
        """Each one's name, as a formula can use it, and its columns."""
        if self.is_done:
            return
        if not re.fullmatch("[0-9]{1,4}", number := self.take("covariates").strip()):
            raise self.error("it should have the number of covariates")
        for _ in range(int(number)):
            name = re.sub(r"\W+", "_", self.take("a covariate's name").strip())
            yield name, self.matrix(rows, (width,), f"the covariate {name}")
