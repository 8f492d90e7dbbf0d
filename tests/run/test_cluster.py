"""A cluster of two nodes, on loopback."""

import contextlib
import os
import secrets
import shutil
import socket
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import psutil
import pytest

import simbench
from simbench.run.local_ray import LOOPBACK_ONLY, scratch_home

STUDY = """replicates = 120
plugins = ["toys.py"]
[scenario]
use = "normal"
[estimators.slow]
seconds = 0.1
log = '{log}'
[estimators.command]
command = ["sh", "mean.sh"]
"""
# The study's folder goes before any worker starts, so none can be reading it.
DRIVER = """import shutil, sys, simbench
def progress(done, total):
    shutil.rmtree("project", ignore_errors=True)
simbench.run("project/study.toml", out="out", address=sys.argv[1], progress=progress)
"""


def kill_tree(process):
    with contextlib.suppress(psutil.NoSuchProcess):
        for member in [*psutil.Process(process.pid).children(recursive=True), process]:
            with contextlib.suppress(psutil.NoSuchProcess):
                member.kill()
    process.wait()


def free_port():
    with socket.create_server(("127.0.0.1", 0)) as server:
        return server.getsockname()[1]


@pytest.fixture
def nodes(monkeypatch):
    monkeypatch.setenv("RAY_AUTH_MODE", "token")
    monkeypatch.setenv("RAY_AUTH_TOKEN", secrets.token_hex(32))
    address, started = f"127.0.0.1:{(port := free_port())}", []
    with tempfile.TemporaryDirectory(dir="/tmp", ignore_cleanup_errors=True) as home:
        shared = [
            Path(sys.executable).with_name("ray"),
            "start",
            "--block",
            "--disable-usage-stats",
        ]
        shared += ["--node-ip-address=127.0.0.1", "--num-cpus=1", "--num-gpus=0"]
        shared += ["--object-store-memory=100000000", "--min-worker-port=0", "--max-worker-port=0"]
        shared += ["--dashboard-agent-listen-port=0", f"--temp-dir={home}"]
        head = ["--head", f"--port={port}", "--include-dashboard=false", "--no-monitor"]
        environment = os.environ | LOOPBACK_ONLY | scratch_home(home) | {"PYTHONUNBUFFERED": "1"}
        try:
            for own in (head, [f"--address={address}"]):
                pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
                started.append(
                    subprocess.Popen(shared + own, env=environment, cwd=home, text=True, **pipes)
                )
                said = ""
                while "Ray runtime started" not in said:
                    line = started[-1].stdout.readline()
                    assert line, said
                    said += line
            yield address, started
        finally:
            for process in reversed(started):
                kill_tree(process)


@pytest.mark.slow
def test_a_cluster_needs_no_shared_folder_and_survives_losing_a_node(
    nodes, project, tmp_path, assert_same_tables
):
    (log := tmp_path / "log").mkdir()
    study = project("project/study.toml", STUDY.format(log=log))
    project("project/mean.sh", "echo quantity,estimate; awk 'NR == 2 {print \"mu,\" $1}'")
    shutil.copy(Path(__file__).parents[1] / "toys.py", study.parent)
    shutil.copytree(study.parent, tmp_path / "copy")

    address, (_, second) = nodes
    with subprocess.Popen([sys.executable, "-c", DRIVER, address]) as driver:
        while not {int(path.name) for path in log.iterdir()} & {
            own.pid for own in psutil.Process(second.pid).children(recursive=True)
        }:
            assert driver.poll() is None
            time.sleep(0.05)
        kill_tree(second)
        assert driver.wait(180) == 0
    results = simbench.load("out")
    assert set(results.fits["status"]) == {"ok"}
    assert_same_tables(results, simbench.run("copy/study.toml", out="here", workers=1))


@pytest.mark.parametrize("address", ["local", "auto", "", "localhost", "localhost:port"])
def test_an_address_needs_a_host_and_a_port(address):
    with pytest.raises(simbench.InputError, match="HOST:PORT"):
        simbench.run("blockG", address=address)


def test_an_address_where_nothing_listens_is_refused():
    with pytest.raises(simbench.InputError, match="nothing answers"):
        simbench.run("blockG", address=f"127.0.0.1:{free_port()}")


@pytest.mark.slow
def test_an_address_where_something_else_listens_is_refused():
    with (
        socket.create_server(("127.0.0.1", 0)) as server,
        pytest.raises(simbench.InputError, match="no Ray cluster"),
    ):
        simbench.run("blockG", address=f"127.0.0.1:{server.getsockname()[1]}")
