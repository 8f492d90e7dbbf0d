"""Ending a private Ray's processes, however its driver ends.

Ray's agents, and workers that are still starting, can outlive a killed driver by a minute. So this
file also runs as a process of its own, which waits for the driver to go and then ends them.
"""

import os
import shutil
import subprocess
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress

import psutil


@contextmanager
def reaping(scratch: str) -> Iterator[None]:
    """On leaving, or on the death of this process, end the Ray that lives in a folder."""
    from simbench.system import apart  # the reaper itself should not wait for simbench

    command = [sys.executable, "-P", __file__, scratch, str(os.getpid())]
    with subprocess.Popen(command, stdin=subprocess.PIPE, **apart()) as reaper:
        try:
            yield
        finally:
            reaper.communicate(b".")


def _is_ray_of(scratch: str, process: psutil.Process) -> bool:
    words = " ".join(process.cmdline())
    if words.startswith("ray::"):  # it has overwritten its arguments, but keeps its log open
        return any(file.path.startswith(os.path.realpath(scratch)) for file in process.open_files())
    return scratch in words and f"{os.sep}ray{os.sep}" in words


def _reap(scratch: str, driver: int) -> None:
    found = []
    for process in psutil.process_iter():
        with suppress(psutil.Error):
            if process.pid not in (os.getpid(), driver) and _is_ray_of(scratch, process):
                found += [process, *process.children(recursive=True)]
    for process in found:
        with suppress(psutil.Error):
            process.kill()


if __name__ == "__main__":
    sys.stdin.buffer.read(1)
    for _ in range(2):  # a process may have been starting another
        _reap(sys.argv[1], int(sys.argv[2]))
    shutil.rmtree(sys.argv[1], ignore_errors=True)
