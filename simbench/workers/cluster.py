"""Joining a Ray cluster that is already running."""

import ipaddress
import logging
import socket
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from types import ModuleType
from urllib.parse import urlsplit

from simbench.errors import InputError
from simbench.workers.local_ray import LOOPBACK_ONLY, away_in, environment, import_ray

_CONNECT_SECONDS, _PROBE_SECONDS = 5, 18
_PROBE = "import ray, sys; ray.init(address=sys.argv[1], logging_level=40, log_to_driver=False)"


def check_address(address: str) -> tuple[str, int]:
    """Only a host and a port will do: given `local`, Ray would start with its defaults."""
    try:
        parts = urlsplit(address if address.startswith("ray://") else f"//{address}")
        if parts.hostname and parts.port and not parts.path:
            return parts.hostname, parts.port
    except ValueError:
        pass
    raise InputError(
        f'--address cannot be "{address}". Give the head node as HOST:PORT, such as 10.0.0.5:6379.'
    )


@contextmanager
def cluster(address: str) -> Iterator[ModuleType]:
    """Join, yield Ray's module, and leave. Ray itself would retry a wrong address for minutes."""
    advice = (
        "Check the address that `ray start --head` printed, and run simbench on one of its nodes."
    )
    try:
        with socket.create_connection(check_address(address), _CONNECT_SECONDS) as connection:
            is_here = ipaddress.ip_address(connection.getpeername()[0]).is_loopback
    except OSError as error:
        raise InputError(
            f"--address {address}: nothing answers there ({error}). {advice}"
        ) from None
    quiet = {
        name: value for name, value in LOOPBACK_ONLY.items() if is_here or "CLUSTER" not in name
    }
    with environment(quiet):
        try:
            command = [sys.executable, "-P", "-c", _PROBE, address]
            subprocess.run(
                command, capture_output=True, text=True, timeout=_PROBE_SECONDS, check=True
            )
        except subprocess.SubprocessError as error:
            said = (
                error.stderr.strip().rpartition("\n")[2]
                if isinstance(error, subprocess.CalledProcessError)
                else "no reply"
            )
            raise InputError(
                f"--address {address}: no Ray cluster could be joined there ({said}). {advice}"
            ) from None
        ray = import_ray(loopback=is_here)
        try:
            with tempfile.TemporaryDirectory() as empty, away_in(empty):
                ray.init(address=address, log_to_driver=False, logging_level=logging.ERROR)
            yield ray
        finally:
            ray.shutdown()
