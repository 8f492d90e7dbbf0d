"""Any program as an estimator: the survey goes in as CSV, and the estimates come out as CSV."""

import io
import os
import re
import shutil
import subprocess
import tempfile
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
from pydantic import Field, PrivateAttr

from simbench import (
    ANY_SURVEY,
    CarriedFiles,
    Estimate,
    Estimator,
    Fit,
    Floats,
    NotApplicable,
    Survey,
    inference,
    run_program,
)

_DOES_NOT_APPLY = 3
_MOST_CHARACTERS = 4000
_WARNING = re.compile(
    r"(?im)^.*?\b\w*warning(?:s| messages?)?\b(?::| in | \(use).*"  # as R and Python begin one
    r"(?:\n(?:[ \t]|In |\d+: ).*|(?<=:)\n.*)*"  # and the lines that go on with it
)


class Command(Estimator):
    """Any program, such as an R script, that reads a survey and writes estimates as CSV.

    It is run without a shell, in the folder of the study file.
    """

    reads = ANY_SURVEY

    command: tuple[str, ...] = Field(min_length=1)
    """The program and its arguments, in which {survey}, {estimates} and {seed} are filled in.

    Without {survey} it reads standard input, and without {estimates} it writes standard output.
    """
    timeout: float = Field(600.0, gt=0, le=1e6)
    """Seconds after which it is stopped, and the fit is recorded as failed."""

    _folder: Path = PrivateAttr()
    _carried: CarriedFiles = PrivateAttr()

    def model_post_init(self, context: Any) -> None:
        self._folder = Path((context or {}).get("folder", ".")).resolve()
        program = self.command[0]
        if not shutil.which(self._folder / program if os.sep in program else program):
            raise ValueError(
                f'There is no program "{program}". Install it, or correct command: a list with the '
                "program and each argument apart"
            )
        self._carried = CarriedFiles.of(self._folder, self.files())

    def files(self) -> list[Path]:
        program = shutil.which(self.command[0]) or self.command[0]
        paths = (self._folder / part for part in dict.fromkeys([program, *self.command]))
        return [path for path in paths if os.path.isfile(path)]  # noqa: PTH113 (never raises)

    def fit(self, survey: Survey, rng: np.random.Generator) -> Fit:
        with tempfile.TemporaryDirectory() as scratch:
            given, written = Path(scratch, "survey.csv"), Path(scratch, "estimates.csv")
            survey.write_csv(given)
            blanks = {"{survey}": given, "{estimates}": written, "{seed}": rng.integers(2**31 - 1)}
            arguments = list(self.command)
            for blank, value in blanks.items():
                arguments = [part.replace(blank, str(value)) for part in arguments]
            printed, said = self._run(arguments, given, Path(scratch))
            if not any("{estimates}" in part for part in self.command):
                written = printed
            if not written.exists() or not written.stat().st_size:
                raise RuntimeError(f"{self.command[0]} finished without writing any estimates")
            fit = read_fit(written.read_bytes())
        warnings = (" ".join(text.split())[:500] for text in _WARNING.findall(said))
        return replace(fit, warnings=list(dict.fromkeys(warnings)))

    def _run(self, arguments: list[str], survey: Path, scratch: Path) -> tuple[Path, str]:
        """Return the file that holds its standard output, and its standard error."""
        out, log = scratch / "out", scratch / "log"
        with survey.open("rb") as stdin, out.open("wb") as stdout, log.open("wb") as stderr:
            streams = {"stdin": stdin, "stdout": stdout, "stderr": stderr}
            try:
                status = run_program(
                    arguments, self.timeout, cwd=self._carried.home(scratch), **streams
                )
            except subprocess.TimeoutExpired:
                raise TimeoutError(
                    f"{self.command[0]} was stopped after {self.timeout:g} seconds. Raise timeout."
                ) from None
        whole = log.read_text(errors="replace")
        said = whole[-_MOST_CHARACTERS:].strip()
        if status == _DOES_NOT_APPLY:
            raise NotApplicable(said or "the command says that it does not apply")
        if status:
            error = RuntimeError(f"{self.command[0]} ended with status {status}: {_cause(said)}")
            error.add_note(said)
            raise error
        return out, whole


def _cause(said: str) -> str:
    """R's error is followed by its calls and by "Execution halted", and Python's comes last."""
    errors = [found.start() for found in re.finditer(r"(?m)^Error\b", said)]
    if errors:
        return said[errors[-1] :]
    if places := re.findall(r'File "(.*)", line (\d+)', said):
        return f"{said.splitlines()[-1]} ({places[-1][0]}, line {places[-1][1]})"
    return said[-500:]


def read_fit(csv: bytes) -> Fit:
    """Draws are diagnosed as those of simbench's own samplers are."""
    table = _table(csv)
    fit = Fit(_estimates(table), engine="command")
    if "draw" not in table.columns or table["draw"].null_count() == len(table):
        return fit
    return inference.diagnosed(replace(fit, chains=table.drop_nulls("draw")["chain"].n_unique()))


def read_estimates(csv: bytes) -> dict[str, Estimate]:
    """A row for each estimate, or with a `draw` column a row for each draw of each."""
    return _estimates(_table(csv))


def _table(csv: bytes) -> pl.DataFrame:
    table = pl.read_csv(io.BytesIO(csv), infer_schema=False, null_values=["NA", "NaN", ""])
    table = table.rename(lambda name: name.strip().lower())
    if not {"quantity", "estimate"} <= set(table.columns):
        raise ValueError(
            f"the estimates need the columns quantity and estimate, not {table.columns}"
        )
    for usual, other in (("sd", "se"), ("p_value", "p.value"), ("p_value", "pvalue")):
        if usual not in table.columns and other in table.columns:
            table = table.rename({other: usual})
    if "unit" not in table.columns:
        table = table.with_columns(unit=pl.lit(None, pl.String))
    if "draw" in table.columns and "chain" not in table.columns:  # each chain may count from 1
        table = table.with_columns(chain=pl.int_range(pl.len()).over("quantity", "unit", "draw"))
    return table


def _estimates(table: pl.DataFrame) -> dict[str, Estimate]:
    estimates = {}
    for (quantity,), rows in table.group_by("quantity", maintain_order=True):
        has_draws = "draw" in rows.columns and not rows["draw"].has_nulls()
        estimates[str(quantity)] = _from_draws(rows) if has_draws else _from_summaries(rows)
    return estimates


def _units(labels: pl.Series) -> list[Any] | None:
    units = None if labels.has_nulls() else labels.to_list()
    if units and all(label.isdecimal() for label in units):
        return [int(label) for label in units]
    return units


def _from_draws(rows: pl.DataFrame) -> Estimate:
    """Chain by chain, each in the order of its `draw` numbers."""
    units = _units(rows["unit"].unique(maintain_order=True))
    order = "chain", pl.col("draw").cast(pl.Float64, strict=False)
    parts = [part.sort(order, maintain_order=True) for part in rows.partition_by("unit")]
    if len(set(map(len, parts))) > 1:
        raise ValueError(f"the units of {rows['quantity'][0]} need the same number of draws")
    draws = np.column_stack([_numbers(part["estimate"]) for part in parts])
    return Estimate.from_draws(draws if units else draws[:, 0], units)


def _from_summaries(rows: pl.DataFrame) -> Estimate:
    units = _units(rows["unit"])

    def column(name: str) -> Any:
        if name not in rows.columns or rows[name].null_count() == len(rows):
            return None if name != "estimate" else np.nan
        values = _numbers(rows[name])
        return values[0] if units is None and len(values) == 1 else values

    levels = [
        name.removeprefix("lower_")
        for name in rows.columns
        if re.fullmatch(r"lower_\d+(\.\d+)?", name)
    ]
    ends = {float(n): (column(f"lower_{n}"), column(f"upper_{n}")) for n in levels}
    intervals = {n: both for n, both in ends.items() if all(end is not None for end in both)}
    mean, sd, p_value = map(column, ("mean", "sd", "p_value"))
    return Estimate(column("estimate"), units, mean, sd, intervals, p_value=p_value)


def _numbers(cells: pl.Series) -> Floats:
    """R writes a test's verdict as TRUE or FALSE."""
    words = {"TRUE": "1", "FALSE": "0", "True": "1", "False": "0"}
    return cells.str.strip_chars().replace(words).cast(pl.Float64).to_numpy()
