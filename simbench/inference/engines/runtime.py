"""The settings under which JAX runs: 64-bit, on one CPU thread, with compiled code kept on disk."""

import os
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from functools import cache
from pathlib import Path
from typing import Any

import jax


@contextmanager
def jax_settings() -> Iterator[None]:
    with jax.enable_x64(), jax.default_device(_device()):
        yield


@cache
def _device() -> Any:
    """Start JAX. In a process that has already used it, its threads stay as they are."""
    if jax.config.values["jax_compilation_cache_dir"] is None:
        with suppress(OSError, RuntimeError):  # with no writable home, every process compiles
            base = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache")
            (folder := base / "simbench" / "jax").mkdir(parents=True, exist_ok=True)
            jax.config.update("jax_compilation_cache_dir", str(folder))
            jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
    jax.config.update("jax_cpu_enable_async_dispatch", False)
    os.environ.setdefault("PJRT_NPROC", "1")
    return jax.devices("cpu")[0]
