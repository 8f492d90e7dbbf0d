"""Limits on the time and memory of one fit, so that a plugin gone wrong costs only that fit."""

import faulthandler
import os
import signal
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from dataclasses import dataclass
from pathlib import Path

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

        def ring(*_: object) -> None:
            raise OutOfTime(
                f"The fit was stopped after {self.seconds:g} seconds. Raise time_limit."
            )

        can_ring = (
            hasattr(signal, "setitimer") and threading.current_thread() is threading.main_thread()
        )
        can_ring &= self.expendable or not ("pdb" in sys.modules and sys.gettrace())

        def clock(on: bool) -> None:
            if can_ring:
                signal.setitimer(signal.ITIMER_REAL, self.seconds if on else 0)
            if self.expendable and on:  # it needs no Python, so it works inside compiled code too
                faulthandler.dump_traceback_later(self.seconds + _GRACE_SECONDS, file=2, exit=True)

        with ExitStack() as stack:
            if can_ring:
                stack.callback(signal.signal, signal.SIGALRM, signal.signal(signal.SIGALRM, ring))
            if self.expendable:
                stack.callback(faulthandler.cancel_dump_traceback_later)
            stack.callback(clock, False)
            if sys.platform == "linux":
                self._limit_memory(stack)
            yield clock

    def _limit_memory(self, stack: ExitStack) -> None:
        """An allocation past the limit fails, which Python sees as a `MemoryError`."""
        import resource

        before = resource.getrlimit(resource.RLIMIT_DATA)
        pages = int(Path("/proc/self/statm").read_text().split()[5])
        share = _SHARE_OF_MEMORY * _machine_bytes() / (self.sharing or os.cpu_count() or 1)
        allowed = int(1e9 * self.gigabytes if self.gigabytes else max(share, 2e9))
        wanted = pages * resource.getpagesize() + allowed
        if before[0] == resource.RLIM_INFINITY or wanted < before[0]:
            stack.callback(resource.setrlimit, resource.RLIMIT_DATA, before)
            resource.setrlimit(resource.RLIMIT_DATA, (wanted, before[1]))


def _machine_bytes() -> int:
    sizes = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")]
    for container in ("memory.max", "memory/memory.limit_in_bytes"):
        with suppress(OSError, ValueError):
            sizes.append(int(Path("/sys/fs/cgroup", container).read_text()))
    return min(sizes)
