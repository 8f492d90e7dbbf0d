"""Modules that a notebook or script imported for itself, which simbench cannot load afresh."""

import sys
from collections.abc import Iterable
from contextlib import suppress
from importlib.machinery import ModuleSpec
from pathlib import Path
from types import ModuleType

from simbench.dependencies.origins import is_project_module, path_hash, top_level
from simbench.dependencies.values import Contents
from simbench.errors import InputError

_first_seen: dict[str, tuple[ModuleSpec, str]] = {}  # a reload gives a module a new spec


def session_files(packages: Iterable[str], contents: Contents) -> dict[str, str]:
    """Hashes of the loaded modules of these packages, and of those whose variables are read."""
    wanted = {*packages, *(top_level(module) for module, _ in contents.variables)}
    hashes = {}
    for name, module in list(sys.modules.items()):
        if top_level(name) not in wanted or not is_session_module(module):
            continue
        spec = vars(module)["__spec__"]
        hashes[spec.origin] = found = path_hash(Path(spec.origin))
        if name not in _first_seen or _first_seen[name][0] is not spec:
            _first_seen[name] = spec, found
        if _first_seen[name][1] != found:
            raise InputError(
                f"{spec.origin} has been edited since this Python session imported it, so the old "
                f"code would run. Call importlib.reload({name}) and import from it again, or "
                "restart the session."
            )
    return hashes


def is_session_module(module: object) -> bool:
    if not isinstance(module, ModuleType) or not is_project_module(module):
        return False
    spec = vars(module).get("__spec__")
    is_plugin_file = module.__name__.startswith("simbench_file_")
    return bool(spec and spec.has_location) and module.__name__ != "__main__" and not is_plugin_file


def forget_cached_results(contents: Contents) -> None:
    """`functools.cache`, `jax.jit` and `numba.njit` keep what a file or a global used to hold."""
    for wrapper in contents.wrappers:
        for method in ("cache_clear", "clear_cache", "recompile"):
            with suppress(AttributeError):
                getattr(wrapper, method)()
