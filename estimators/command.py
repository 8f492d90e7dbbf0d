"""Any program as an estimator: the survey goes in as CSV, and the estimates come out as CSV."""

import io
import os
import shutil
import signal
import subprocess
import tempfile
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np
import polars as pl
from pydantic import Field, PrivateAttr

from simbench import ANY_SURVEY, LEVELS, Estimate, Estimator, Fit, NotApplicable, Survey

_DOES_NOT_APPLY = 3
_MOST_CHARACTERS = 4000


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
    _carried: dict[Path, tuple[bytes, int]] = PrivateAttr()

    def model_post_init(self, context: Any) -> None:
        self._folder = Path((context or {}).get("folder", ".")).resolve()
        program = self.command[0]
        if not shutil.which(self._folder / program if os.sep in program else program):
            raise ValueError(
                f'There is no program "{program}". Install it, or correct command: a list with the '
                "program and each argument apart"
            )
        inside = (path for path in self.files() if path.resolve().is_relative_to(self._folder))
        self._carried = {
            path.resolve().relative_to(self._folder): (path.read_bytes(), path.stat().st_mode)
            for path in inside
        }

    def files(self) -> list[Path]:
        paths = (self._folder / part for part in self.command)
        return [path for path in paths if os.path.isfile(path)]  # noqa: PTH113 (never raises)

    def fit(self, survey: Survey, rng: np.random.Generator) -> Fit:
        with tempfile.TemporaryDirectory() as scratch:
            given, written = Path(scratch, "survey.csv"), Path(scratch, "estimates.csv")
            survey.table.write_csv(given)
            blanks = {"{survey}": given, "{estimates}": written, "{seed}": rng.integers(2**31 - 1)}
            arguments = list(self.command)
            for blank, value in blanks.items():
                arguments = [part.replace(blank, str(value)) for part in arguments]
            printed = self._run(arguments, given, Path(scratch))
            if not any("{estimates}" in part for part in self.command):
                written = printed
            if not written.exists() or not written.stat().st_size:
                raise RuntimeError(f"{self.command[0]} finished without writing any estimates")
            return Fit(read_estimates(written.read_bytes()), engine="command")

    def _home(self, scratch: Path) -> Path:
        """The study's folder or, if that is missing or changed, copies of the command's files."""
        files = {self._folder / name: content for name, (content, _) in self._carried.items()}
        if self._folder.is_dir() and all(
            p.is_file() and p.read_bytes() == own for p, own in files.items()
        ):
            return self._folder
        (home := scratch / "home").mkdir()
        for name, (content, mode) in self._carried.items():
            (home / name).parent.mkdir(parents=True, exist_ok=True)
            (home / name).write_bytes(content)
            (home / name).chmod(mode)
        return home

    def _run(self, arguments: list[str], survey: Path, scratch: Path) -> Path:
        """Return the file that holds its standard output."""
        out, log = scratch / "out", scratch / "log"
        with survey.open("rb") as stdin, out.open("wb") as stdout, log.open("wb") as stderr:
            process = subprocess.Popen(
                arguments,
                stdin=stdin,
                stdout=stdout,
                stderr=stderr,
                cwd=self._home(scratch),
                process_group=0,
            )
            try:
                status = process.wait(self.timeout)
            except subprocess.TimeoutExpired:
                raise TimeoutError(
                    f"{self.command[0]} was stopped after {self.timeout:g} seconds. Raise timeout."
                ) from None
            finally:
                with suppress(ProcessLookupError, PermissionError):
                    os.killpg(process.pid, signal.SIGKILL)  # and whatever it started
                process.wait()
        said = log.read_text(errors="replace")[-_MOST_CHARACTERS:].strip()
        if status == _DOES_NOT_APPLY:
            raise NotApplicable(said or "the command says that it does not apply")
        if status:
            raise RuntimeError(f"{self.command[0]} ended with status {status}: {said}")
        return out


def read_estimates(csv: bytes) -> dict[str, Estimate]:
    """A row for each estimate, or with a `draw` column a row for each draw of each."""
    table = pl.read_csv(io.BytesIO(csv), infer_schema=False, null_values=["NA", "NaN", ""])
    table = table.rename(lambda name: name.strip().lower())
    if not {"quantity", "estimate"} <= set(table.columns):
        raise ValueError(
            f"the estimates need the columns quantity and estimate, not {table.columns}"
        )
    if "unit" not in table.columns:
        table = table.with_columns(unit=pl.lit(None, pl.String))
    return {
        str(quantity): _estimate(own)
        for (quantity,), own in table.group_by("quantity", maintain_order=True)
    }


def _estimate(rows: pl.DataFrame) -> Estimate:
    labels = rows["unit"].unique(maintain_order=True) if "draw" in rows.columns else rows["unit"]
    units = None if labels.has_nulls() else labels.to_list()
    if units and all(label.isdecimal() for label in units):
        units = [int(label) for label in units]

    def column(name: str) -> Any:
        if name not in rows.columns or rows[name].null_count() == len(rows):
            return None if name != "estimate" else np.nan
        values = rows[name].cast(pl.Float64).to_numpy()
        return values[0] if units is None and len(values) == 1 else values

    if "draw" in rows.columns:
        parts = rows.partition_by("unit", maintain_order=True)
        draws = np.column_stack([own["estimate"].cast(pl.Float64).to_numpy() for own in parts])
        return Estimate.from_draws(draws if units else draws[:, 0], units)
    ends = {level: (column(f"lower_{level}"), column(f"upper_{level}")) for level in LEVELS}
    intervals = {n: own for n, own in ends.items() if all(end is not None for end in own)}
    return Estimate(column("estimate"), units, column("mean"), column("sd"), intervals)
