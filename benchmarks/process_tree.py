"""The CPU time and memory of a command and of every process that it starts."""

import contextlib
import os
import subprocess
import time
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import psutil


@dataclass(frozen=True)
class Usage:
    """`peak_bytes` sums resident memory, so pages that processes share are counted repeatedly."""

    wall_seconds: float
    cpu_seconds: float
    peak_bytes: int


def measure(command: Sequence[str], environment: Mapping[str, str]) -> Usage:
    """Poll the process tree: Ray's workers are not waited for, so `time` would miss them."""
    start = time.monotonic()
    process = subprocess.Popen(command, env=os.environ | dict(environment))
    root = psutil.Process(process.pid)
    cpu: dict[psutil.Process, float] = {}
    peak = 0
    while process.poll() is None:
        resident = 0
        for member in {root, *root.children(recursive=True), *cpu}:
            with contextlib.suppress(psutil.Error):
                times = member.cpu_times()
                cpu[member] = times.user + times.system
                resident += member.memory_info().rss
        peak = max(peak, resident)
        time.sleep(0.1)
    if process.returncode:
        raise subprocess.CalledProcessError(process.returncode, command)
    return Usage(time.monotonic() - start, sum(cpu.values()), peak)
