"""A private Ray that listens on, and connects to, nothing but loopback.

With its defaults Ray binds the machine's network address, finds that address by pointing a socket
at a public DNS server, and asks cloud metadata services where it runs, even with usage
statistics and the dashboard off. Ray must be started through this module and in no other way.
"""

import logging
import os
import secrets
import signal
import site
import sys
import tempfile
import threading
import warnings
from collections.abc import Iterator, Mapping
from contextlib import chdir, contextmanager
from pathlib import Path
from types import ModuleType

from simbench.errors import InputError
from simbench.workers.reaper import reaping

LOOPBACK_ONLY = {
    "RAY_USAGE_STATS_ENABLED": "0",
    "RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER": "0",  # selects loopback on Linux too
    "RAY_ENABLE_UV_RUN_RUNTIME_ENV": "0",
}
# Keeps other users of the machine out. Ray remembers its token, so a process has just the one.
_TOKEN = {"RAY_AUTH_MODE": "token", "RAY_AUTH_TOKEN": secrets.token_hex(32)}
_ONE_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "POLARS_MAX_THREADS"), "1"
)
_OBJECT_STORE_BYTES = 200 * 2**20
_LONGEST_TEMP_PATH = 20  # Ray's socket paths, which start with it, may have 107 characters


@contextmanager
def local_ray(workers: int) -> Iterator[ModuleType]:
    """Start Ray, yield its module, and stop it. Its processes start with a scratch `HOME`."""
    short = len(tempfile.gettempdir()) <= _LONGEST_TEMP_PATH or not Path("/tmp").is_dir()
    with (
        tempfile.TemporaryDirectory(
            prefix="simbench", dir=None if short else "/tmp", ignore_cleanup_errors=True
        ) as scratch,
        reaping(scratch),
        environment(LOOPBACK_ONLY | _TOKEN),
    ):
        ray = import_ray(loopback=True)
        on_terminate = signal.getsignal(signal.SIGTERM)
        try:
            with (
                environment(scratch_home(scratch) | _ONE_THREAD),
                away_in(scratch),
                warnings.catch_warnings(),
            ):
                # Ray forks only to start its programs, which JAX's threads do not hinder.
                warnings.filterwarnings("ignore", r"os\.fork\(\) was called", RuntimeWarning)
                ray.init(
                    address="local",
                    include_dashboard=False,
                    num_cpus=workers,
                    num_gpus=0,
                    object_store_memory=_OBJECT_STORE_BYTES,
                    log_to_driver=False,
                    logging_level=logging.ERROR,
                    _node_ip_address="127.0.0.1",
                    _temp_dir=scratch,
                )
            yield ray
        finally:
            ray.shutdown()
            if threading.current_thread() is threading.main_thread():
                signal.signal(signal.SIGTERM, on_terminate)


def scratch_home(folder: str) -> dict[str, str]:
    """Make a home for Ray's own processes, and return the variables that select it."""
    # Ray asks the metadata services only when this file is missing from its home.
    Path(folder, "ray_bootstrap_config.yaml").write_text("{}\n")
    return {"HOME": folder, "USERPROFILE": folder, "PYTHONUSERBASE": site.getuserbase()}


@contextmanager
def away_in(folder: str) -> Iterator[None]:
    """Start or join Ray from an empty folder.

    Ray puts the current one first on its workers' import path, where a user's `random.py` or
    `numpy/` would hide the real one.
    """
    given = filter(None, os.environ.get("PYTHONPATH", "").split(os.pathsep))
    paths = os.pathsep.join(str(Path(path).absolute()) for path in given)
    with environment({"PYTHONPATH": paths} if paths else {}), chdir(folder):
        yield


def import_ray(*, loopback: bool) -> ModuleType:
    """Ray reads its settings once, on import, so one that was imported without them is refused."""
    if "ray" in sys.modules:
        constants = sys.modules["ray._private.ray_constants"]
        unsafe = (
            bool(constants.ENABLE_RAY_CLUSTER) == loopback
            or constants.RAY_ENABLE_UV_RUN_RUNTIME_ENV
        )
        if unsafe or sys.modules["ray"].is_initialized():
            raise InputError(
                "Ray is already in use in this process, so its network settings cannot "
                "be chosen. Use a process that has not imported ray, or workers=1."
            )
    import ray

    return ray


@contextmanager
def environment(values: Mapping[str, str]) -> Iterator[None]:
    before = {name: os.environ.get(name) for name in values}
    os.environ.update(values)
    try:
        yield
    finally:
        set_environment(before)


def set_environment(values: Mapping[str, str | None]) -> None:
    for name, value in values.items():
        if value is None:
            os.environ.pop(name, None)
        else:
            os.environ[name] = value
