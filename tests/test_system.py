import os
import signal
import subprocess
import sys
import time

import psutil
import pytest

import simbench
from simbench import system
from simbench.workers.limits import Limits, OutOfTime


@pytest.fixture
def like_windows(monkeypatch):
    for name in ("killpg", "setsid", "sched_getaffinity", "sysconf"):
        monkeypatch.delattr(os, name, raising=False)
    for name in ("setitimer", "SIGALRM"):
        monkeypatch.delattr(signal, name, raising=False)


@pytest.fixture
def machine(monkeypatch, tmp_path):
    """One with 64 cores and 256 GB, in the control group /job/step."""
    for name in [name for name in os.environ if name.startswith("SLURM_")]:
        monkeypatch.delenv(name)
    monkeypatch.setattr(os, "sched_getaffinity", lambda _: range(64), raising=False)
    memory = psutil.virtual_memory()._replace(total=2**38)
    monkeypatch.setattr(psutil, "virtual_memory", lambda: memory)
    monkeypatch.setattr(system, "_GROUPS", tmp_path)
    monkeypatch.setattr(system, "_OWN_GROUPS", tmp_path / "own")
    (tmp_path / "own").write_text("0::/job/step\n3:cpu,cpuacct:/job\n")

    def write(name, text):
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(text)

    return write


def test_a_containers_limits_are_respected_at_any_depth(machine):
    machine("job/step/cpu.max", "max 100000")
    machine("job/step/memory.max", "max")
    assert (system.usable_cores(), system.usable_bytes()) == (64, 2**38)
    machine("job/cpu.max", "250000 100000")
    machine("job/memory.max", "4000000000")
    assert (system.usable_cores(), system.usable_bytes()) == (3, 4e9)
    machine("cpu/job/cpu.cfs_quota_us", "200000")
    machine("cpu/job/cpu.cfs_period_us", "100000")
    assert system.usable_cores() == 2


def test_a_slurm_jobs_limits_are_respected(machine, monkeypatch):
    monkeypatch.setenv("SLURM_CPUS_PER_TASK", "4")
    monkeypatch.setenv("SLURM_MEM_PER_CPU", "1024")
    assert (system.usable_cores(), system.usable_bytes()) == (4, 2**32)


def test_the_time_limit_holds_without_signals(like_windows):
    def work_for_ever():
        with Limits(seconds=0.2).enforced() as clock:
            clock(True)
            for _ in range(3000):
                time.sleep(0.01)

    with pytest.raises(OutOfTime, match=r"stopped after 0\.2 seconds"):
        work_for_ever()


def test_a_command_is_fitted_without_process_groups(like_windows):
    script = "print('quantity,estimate'); print('N,7')"
    options = {"command": [sys.executable, "-c", script]}
    fit = simbench.fit(simbench.example("trend"), "command", options=options)
    assert fit.estimates["estimate"].to_list() == [7]


def test_a_programs_children_end_with_it_without_process_groups(like_windows, tmp_path):
    script = (
        "import subprocess, sys\n"
        "child = subprocess.Popen([sys.executable, '-c', 'import time; time.sleep(60)'])\n"
        "print(child.pid, flush=True); child.wait()"
    )
    with (tmp_path / "pid").open("w") as out, pytest.raises(subprocess.TimeoutExpired):
        system.run_program([sys.executable, "-c", script], 2, stdout=out)
    time.sleep(0.5)
    pid = int((tmp_path / "pid").read_text())
    assert not psutil.pid_exists(pid) or psutil.Process(pid).status() == psutil.STATUS_ZOMBIE


@pytest.mark.slow
def test_a_fit_repairs_damaged_caches_and_leaves_the_users_settings_alone(tmp_path):
    script = """
import os, jax, simbench
import polars, threadpoolctl  # each sets a variable of its own on import
before = dict(jax.config.values), dict(os.environ)
fit = simbench.fit(simbench.example("occupancy"), "occupancy", options={"engine": "mle"}, out="fit")
assert fit.status == "ok" and not fit.warnings, fit.warnings
assert dict(jax.config.values) == before[0]
assert dict(os.environ) == before[1], os.environ.keys() - before[1].keys()
assert "vegaEmbed" in open("fit/report.html", encoding="utf-8").read().split("<script>")[1]
from simbench_estimators.double_sampling.counted_units import abundance_draws
import numpy as np
abundance_draws(np.ones(2), np.full((2, 9), 0.5), 0.1, np.random.default_rng(1))
"""
    caches = dict.fromkeys(("XDG_CACHE_HOME", "NUMBA_CACHE_DIR"), str(tmp_path / "cache"))

    def fit():
        subprocess.run([sys.executable, "-c", script], env=os.environ | caches, check=True)
        files = (path for path in (tmp_path / "cache").rglob("*") if path.is_file())
        return [path for path in files if path.suffix != ".lock"]

    for path in (kept := fit()):
        path.write_bytes(b"damaged")
    assert {path.suffix for path in kept} >= {"", ".js", ".nbi"}
    assert not [path for path in fit() if path.read_bytes() == b"damaged"]
