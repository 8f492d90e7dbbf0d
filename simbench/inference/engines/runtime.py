"""The settings under which JAX runs: 64-bit, on one CPU thread, with compiled code kept on disk."""

import os
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

import jax

from simbench.cache import cache_folder

# XLA's library kernels are several times slower than its own loops on arrays this small.
_OWN_LOOPS: tuple[tuple[str, Any], ...] = (("xla_cpu_experimental_ynn_fusion_type", ""),)
_QUICK_COMPILING = (("xla_backend_optimization_level", 0), ("xla_cpu_use_fusion_emitters", False))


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


def jit(function: Callable[..., Any], *, is_seldom_run: bool = False) -> Callable[..., Any]:
    """A function that `is_seldom_run` is compiled in about half the time, to slower code."""
    wanted = _OWN_LOOPS + (_QUICK_COMPILING if is_seldom_run else ())
    return jax.jit(function, compiler_options=dict(filter(_is_known, wanted)))


@cache
def _is_known(option: tuple[str, Any]) -> bool:
    """XLA's options come and go between its versions."""
    try:
        jax.jit(lambda x: x, compiler_options=dict([option])).lower(0.0).compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


@cache
def _device() -> Any:
    """Start JAX. In a process that has already used it, its threads stay as they are."""
    if jax.config.values["jax_compilation_cache_dir"] is None and (folder := cache_folder("jax")):
        jax.config.update("jax_compilation_cache_dir", str(folder))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
    jax.config.update("jax_cpu_enable_async_dispatch", False)
    os.environ.setdefault("PJRT_NPROC", "1")
    return jax.devices("cpu")[0]
