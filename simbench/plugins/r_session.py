"""An R process that stays open, with one script loaded. The other end is `r_server.R`."""

import json
import math
import os
import subprocess
import tempfile
import threading
import time
import uuid
import warnings
from collections import deque
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from queue import Empty, SimpleQueue
from typing import Any

import polars as pl

from simbench import system
from simbench.errors import NotApplicable
from simbench.plugins.carried import CarriedFiles

_SERVER = Path(__file__).with_name("r_server.R")
_DOES_NOT_APPLY = 3  # the status with which a script may quit, as for `command`
_LINES_KEPT, _LONGEST_LINE = 20, 10_000
_LONGEST_START, _A_DAY = 3600, 86_400
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1")
_TYPES = {"integer": pl.Int64, "double": pl.Float64, "logical": pl.Boolean, "character": pl.String}


class RError(RuntimeError):
    """An error in a user's R code, or the end of its process."""


class RWarning(UserWarning):
    """A warning from a user's R code."""


class RSession:
    """`arguments` has the text of each default of the function. `versions` are those of R and of
    what it has loaded so far, and `packages` have each one's version and DESCRIPTION file."""

    def __init__(self, program: str, script: str, function: str, files: CarriedFiles) -> None:
        self.arguments: dict[str, str] = {}
        self.versions: dict[str, str] = {}
        self.packages: dict[str, tuple[str, Path]] = {}
        self._tables: dict[str, list[str]] = {}
        self._printed: deque[str] = deque(maxlen=_LINES_KEPT)
        self._replies: SimpleQueue[list[str] | None] = SimpleQueue()
        self._scratch = tempfile.TemporaryDirectory(ignore_cleanup_errors=True)
        self.folder, token = Path(self._scratch.name), uuid.uuid4().hex
        self._program = system.KeptProgram(
            [program, str(_SERVER), token, str(self.folder), script, function],
            cwd=files.home(self.folder),
            env=_ONE_THREAD | dict(os.environ) | {"TMPDIR": str(self.folder)},
            stdin=subprocess.PIPE,
            stdout=subprocess.PIPE,
            stderr=subprocess.STDOUT,
        )
        threading.Thread(target=self._listen, args=(token,), daemon=True).start()
        try:
            self._wait(_LONGEST_START)  # what the script warns of as it loads belongs to no fit
        except BaseException:
            self.close()
            raise

    @property
    def is_open(self) -> bool:
        return self._program.process.poll() is None

    def call(
        self,
        seed: int,
        options: Mapping[str, Any],
        timeout: float | None,
        survey: pl.DataFrame | None = None,
    ) -> None:
        """The function's tables are then in `folder`, and its warnings are raised here."""
        request: dict[str, Any] = {
            "seed": seed,
            "options": options,
            "patience": 2 * (timeout or _A_DAY),
        }
        if survey is not None:
            survey.write_csv(self.folder / "survey.csv")
            request["classes"] = list(map(_r_class, survey))
        self._printed.clear()
        self._tables.clear()
        stdin = self._program.process.stdin
        assert stdin is not None
        with suppress(OSError):  # if R has ended, the wait says so
            stdin.write(_r_code(request).encode() + b"\n")
            stdin.flush()
        for text in self._wait(timeout or math.inf):
            warnings.warn(text, RWarning, stacklevel=1)

    def table(self, name: str) -> pl.DataFrame | None:
        """One that the last call returned, with the types that it had in R."""
        if (kinds := self._tables.get(f"{name}.csv")) is None:
            return None
        types = [_TYPES[kind] for kind in kinds]
        return pl.read_csv((self.folder / f"{name}.csv").read_bytes(), schema_overrides=types)

    def close(self) -> None:
        self._program.end()
        self._scratch.cleanup()

    def _listen(self, token: str) -> None:
        stdout = self._program.process.stdout
        assert stdout is not None
        with stdout:
            while raw := stdout.readline(_LONGEST_LINE * 100):
                first, *fields = (line := raw.decode(errors="replace").rstrip("\r\n")).split("\t")
                if first == token:
                    self._replies.put(fields)
                elif line.strip():
                    self._printed.append(line[:_LONGEST_LINE])
        self._replies.put(None)

    def _wait(self, seconds: float) -> list[str]:
        """Until R is done, with its warnings. If the wait is cut short, R is ended."""
        said, end = list[str](), time.monotonic() + seconds
        while True:
            try:
                kind, *fields = self._next_reply(end, seconds)
            except BaseException:
                self.close()
                raise
            if kind == "done":
                return list(dict.fromkeys(said))
            if kind == "skipped":
                raise NotApplicable(fields[0])
            if kind == "error":
                raise RError(fields[0])
            if kind == "warning":
                said.append(fields[0][:500])
            else:
                self._note(kind, fields)

    def _next_reply(self, end: float, seconds: float) -> list[str]:
        while (left := end - time.monotonic()) > 0:
            try:
                reply = self._replies.get(timeout=min(left, system.LONGEST_WAIT))
            except Empty:
                reply = [] if self.is_open else None
            if reply is None:
                raise self._ending()
            if reply:
                return reply
        raise TimeoutError(f"R was stopped after {seconds:g} seconds. Raise timeout.")

    def _ending(self) -> Exception:
        status, printed = self._program.process.wait(), "\n".join(self._printed)
        if status == _DOES_NOT_APPLY:
            return NotApplicable(printed or "the script says that it does not apply")
        how = f"crashed, by signal {-status}" if status < 0 else f"quit with status {status}"
        error = RError(f"R {how}. It is started again for the next fit.")
        error.add_note(printed)
        return error

    def _note(self, kind: str, fields: list[str]) -> None:
        name, *rest = fields
        if kind == "argument":
            self.arguments[name] = rest[0]
        elif kind == "table":
            self._tables[name] = rest
        elif kind == "program":
            self.versions[name] = rest[0]
        else:
            self.versions[f"R package {name}"] = rest[0]
            self.packages[f"R package {name}"] = rest[0], Path(rest[1])


def _r_class(column: pl.Series) -> str:
    if (
        column.dtype.is_integer()
        and abs(column.cast(pl.Float64).fill_null(0).to_numpy()).max(initial=0) < 2**31
    ):
        return "integer"
    if column.dtype.is_numeric():
        return "numeric"
    if column.dtype in (pl.Categorical, pl.Enum):
        return "factor"
    return {pl.Boolean: "logical", pl.Date: "Date"}.get(column.dtype.base_type(), "character")


def _r_code(value: Any) -> str:
    """A table is a named list, and a list of plain values is a vector."""
    if isinstance(value, Mapping):
        return f"list({', '.join(f'{json.dumps(k)} = {_r_code(v)}' for k, v in value.items())})"
    if isinstance(value, list | tuple):
        is_plain = not any(isinstance(each, list | tuple | Mapping) for each in value)
        return f"{'c' if is_plain else 'list'}({', '.join(map(_r_code, value))})"
    words = {"null": "NA", "true": "TRUE", "false": "FALSE", "Infinity": "Inf", "-Infinity": "-Inf"}
    return words.get(text := json.dumps(value), text)
