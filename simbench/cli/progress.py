"""Progress on standard error: a bar in a terminal, and occasional lines in a log."""

import time
from datetime import timedelta
from types import TracebackType
from typing import Self

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn

_SECONDS_BETWEEN_LINES = 10


class RunProgress:
    """The `progress` callback of `simbench.run`."""

    def __init__(self, console: Console) -> None:
        self._console = console
        columns = BarColumn(), MofNCompleteColumn(), TextColumn("fits, {task.description}")
        self._bar = Progress(*columns, console=console, refresh_per_second=2, redirect_stdout=False)
        self._task = self._bar.add_task("")
        self._started: float | None = None
        self._first: tuple[float, int] | None = None
        self._printed = -float("inf")

    def __enter__(self) -> Self:
        return self

    def __exit__(
        self, kind: type[BaseException] | None, error: BaseException | None, _: TracebackType | None
    ) -> None:
        if self._bar.live.is_started:
            self._bar.stop()

    def __call__(self, done: int, total: int) -> None:
        now = time.monotonic()
        if self._started is None:
            self._started, state = now, "starting"
            if done:
                self._console.print(f"{done} of {total} fits are already stored, and are reused.")
        elif self._first is None or done <= self._first[1]:
            # The pace is measured from the first result, since start-up and compiling do not recur.
            self._first, state = (now, done), "estimating time remaining"
        else:
            pace = (now - self._first[0]) / (done - self._first[1])
            state = f"{timedelta(seconds=round(pace * (total - done)))} remaining"
        if done == total:
            state = f"done in {timedelta(seconds=round(now - self._started))}"
        if self._console.is_terminal:
            self._bar.update(self._task, completed=done, total=total, description=state)
            self._bar.start()
        elif done == total or now - self._printed >= _SECONDS_BETWEEN_LINES:
            self._printed = now
            self._console.print(f"{done}/{total} fits ({100 * done // total}%), {state}")
