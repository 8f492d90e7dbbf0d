"""The time and memory of a simbench command and of every process that it starts."""

import contextlib
import math
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Mapping
from dataclasses import dataclass
from pathlib import Path

import psutil


@dataclass(frozen=True)
class Usage:
    """`peak_bytes` sums resident memory, so pages that processes share are counted repeatedly."""

    wall_seconds: float
    cpu_seconds: float
    peak_bytes: int
    driver_bytes: int
    first_words: float  # seconds until it says anything
    first_fit: float  # seconds until one is stored


def measure(*arguments: str, out: Path, environment: Mapping[str, str] | None = None) -> Usage:
    """Poll the process tree: Ray's workers are not waited for, so `time` would miss them."""
    if out.exists():
        sys.exit(f"{out} exists, and its fits would be reused. Name a new folder.")
    command = [sys.executable, "-m", "simbench", *arguments, f"--out={out}"]
    start, cpu = time.monotonic(), dict[psutil.Process, float]()
    peak, driver, first_words, first_fit = 0, 0, math.inf, math.inf
    with tempfile.TemporaryFile() as log:
        variables = os.environ | dict(environment or {})
        process = psutil.Popen(command, env=variables, stdout=log, stderr=log)
        while process.poll() is None:
            resident = {}
            with contextlib.suppress(psutil.Error):
                cpu = dict.fromkeys([process, *process.children(recursive=True)], 0.0) | cpu
            for member in cpu:
                with contextlib.suppress(psutil.Error):
                    times = member.cpu_times()
                    cpu[member] = times.user + times.system
                    resident[member] = member.memory_info().rss
            peak, driver = max(peak, sum(resident.values())), max(driver, resident.get(process, 0))
            if first_words == math.inf and log.tell():
                first_words = time.monotonic() - start
            if first_fit == math.inf and any(out.glob("parts/*/*.parquet")):
                first_fit = time.monotonic() - start
            with contextlib.suppress(psutil.TimeoutExpired):
                process.wait(0.5)  # polling more often takes CPU time from the workers
        if process.returncode:
            log.seek(0)
            sys.stderr.buffer.write(log.read())
            raise subprocess.CalledProcessError(process.returncode, command)
    return Usage(time.monotonic() - start, sum(cpu.values()), peak, driver, first_words, first_fit)
