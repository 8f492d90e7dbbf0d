"""Limits on the time and memory of one fit, so that a plugin gone wrong costs only that fit."""

import faulthandler
import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass

from simbench import system

_GRACE_SECONDS = 3
_SHARE_OF_MEMORY = 0.8


class OutOfTime(BaseException):
    """Not an `Exception`, so that a plugin's own `except` does not swallow it."""


@dataclass(frozen=True)
class Limits:
    """Seconds for a fit, and gigabytes that it may add to its process.

    Without `gigabytes`, the processes that share a machine, or else its cores, share its memory.
    In an `expendable` process, a fit that ignores the time limit ends the process.
    """

    seconds: float = 3600.0
    gigabytes: float | None = None
    sharing: int | None = None
    expendable: bool = False

    @contextmanager
    def enforced(self) -> Iterator[Callable[[bool], None]]:
        """Yield a switch that starts or stops the clock of a fit."""

        message = f"The fit was stopped after {self.seconds:g} seconds. Raise time_limit."
        out_of_time = type("OutOfTime", (OutOfTime,), {"__str__": lambda _: message})
        is_debugged = not self.expendable and "pdb" in sys.modules and sys.gettrace()
        share = _SHARE_OF_MEMORY * system.usable_bytes() / (self.sharing or system.usable_cores())
        allowed = int(1e9 * self.gigabytes if self.gigabytes else max(share, 2e9))
        with system.memory_capped(allowed), system.alarm(out_of_time) as set_alarm:

            def clock(on: bool) -> None:
                set_alarm(self.seconds if on and not is_debugged else 0)
                if self.expendable and on:  # this works inside compiled code too
                    patience = self.seconds + _GRACE_SECONDS
                    faulthandler.dump_traceback_later(patience, file=2, exit=True)

            try:
                yield clock
            finally:
                if self.expendable:
                    faulthandler.cancel_dump_traceback_later()
