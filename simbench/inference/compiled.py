"""How loops are compiled by Numba, and where the machine code is kept."""

import hashlib
import inspect
from collections.abc import Callable
from pathlib import Path
from typing import Any, ParamSpec, TypeVar, cast

import numba

P = ParamSpec("P")
R = TypeVar("R")

_FAST_MATH = frozenset({"reassoc", "contract", "arcp", "nsz"})


def entry(function: Callable[P, R]) -> Callable[P, R]:
    """Compile a function that Python calls, and keep it on disk.

    Numba's cache notices a change only in the function's own file, and fails on types that an
    upgrade has renamed, so each version of its package's source gets a folder of its own.
    """
    here = Path(inspect.getfile(function)).parent
    files = [Path(__file__), *sorted(here.glob("*.py"))]
    source = hashlib.sha256(b"".join(path.read_bytes() for path in files))
    settings = vars(numba.config)
    before = settings["CACHE_DIR"]
    settings["CACHE_DIR"] = str(Path(before or here / "__pycache__", source.hexdigest()[:16]))
    try:
        return numba.njit(cache=True, error_model="numpy", fastmath=set(_FAST_MATH))(function)
    finally:
        settings["CACHE_DIR"] = before


def inner(function: Callable[P, R], *, finite: bool = False) -> Callable[P, R]:
    """Compile a function that only compiled code calls, and that allocates nothing.

    It runs without reference counts, which every array passed to it would otherwise pay for.
    """
    fastmath = set(_FAST_MATH | ({"nnan"} if finite else set()))
    options: dict[str, Any] = {"_nrt": False, "no_cpython_wrapper": True}
    compiled = numba.njit(error_model="numpy", fastmath=fastmath, **options)(function)
    return cast(Callable[P, R], compiled)


def inner_finite(function: Callable[P, R]) -> Callable[P, R]:
    """`inner` for a function that never meets NaN, so that its maxima can be vectorised."""
    return inner(function, finite=True)
