"""The settings under which JAX runs: 64-bit, on one CPU thread, with compiled code kept on disk."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import jax

from simbench.cache import cache_folder


@contextmanager
def jax_settings() -> Iterator[None]:
    with jax.enable_x64(), jax.default_device(_device()):
        yield


@contextmanager
def nothing_kept() -> Iterator[None]:
    """A program that has its data compiled in would only fill the disk."""
    setting = "jax_persistent_cache_min_compile_time_secs"
    before = jax.config.values[setting]
    jax.config.update(setting, float("inf"))
    try:
        yield
    finally:
        jax.config.update(setting, before)


def jit(function: Callable[..., Any]) -> Callable[..., Any]:
    return jax.jit(function, compiler_options=_compiler_options())


@cache
def _compiler_options() -> dict[str, Any]:
    """XLA's library kernels are several times slower than its own loops on arrays this small."""
    options = {"xla_cpu_experimental_ynn_fusion_type": ""}
    try:
        jax.jit(lambda x: x, compiler_options=options).lower(0.0).compile()
    except jax.errors.JaxRuntimeError:  # a version without the option
        return {}
    return options


@cache
def _device() -> Any:
    """Start JAX. In a process that has already used it, its threads stay as they are."""
    if jax.config.values["jax_compilation_cache_dir"] is None and (folder := cache_folder("jax")):
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
    jax.config.update("jax_cpu_enable_async_dispatch", False)
    os.environ.setdefault("PJRT_NPROC", "1")
    return jax.devices("cpu")[0]
