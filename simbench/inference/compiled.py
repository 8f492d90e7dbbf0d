"""How loops are compiled by Numba, and where the machine code is kept."""

import hashlib
import inspect
from collections.abc import Callable
from contextlib import ExitStack, suppress
from pathlib import Path
from typing import Any, ParamSpec, TypeVar, cast

import numba
from filelock import FileLock

P = ParamSpec("P")
R = TypeVar("R")

_PATIENCE_SECONDS = 60
_FAST_MATH = frozenset({"reassoc", "contract", "arcp", "nsz"})


def entry(function: Callable[P, R]) -> Callable[P, R]:
    """Compile a function that Python calls, and keep it on disk.

    Numba's cache notices a change only in the function's own file, and fails on types that an
    upgrade has renamed, so each version of its package's source gets a folder of its own.
    """
    here = Path(inspect.getfile(function)).parent
    files = [Path(__file__), Path(__file__).with_name("vector_math.py"), *sorted(here.glob("*.py"))]
    source = hashlib.sha256(b"".join(path.read_bytes() for path in files))
    settings = vars(numba.config)
    before = settings["CACHE_DIR"]
    settings["CACHE_DIR"] = str(Path(before or here / "__pycache__", source.hexdigest()[:16]))
    try:
        compiled = numba.njit(cache=True, error_model="numpy", fastmath=set(_FAST_MATH))(function)
    finally:
        settings["CACHE_DIR"] = before
    _take_turns(compiled)
    return compiled


def _take_turns(dispatcher: Any) -> None:
    """Let one process compile a function while the others wait, and then load its work."""
    compile_or_load = dispatcher.compile

    def in_turn(signature: Any) -> Any:
        with ExitStack() as stack:
            with suppress(OSError):  # which includes running out of patience
                path = Path(dispatcher.stats.cache_path, f"{dispatcher.__name__}.lock")
                stack.enter_context(FileLock(path, timeout=_PATIENCE_SECONDS))
            return compile_or_load(signature)

    dispatcher.compile = in_turn


def inner(function: Callable[P, R], *, finite: bool = False) -> Callable[P, R]:
    """Compile a function that only compiled code calls, and that allocates nothing.

    It runs without reference counts, which every array passed to it would otherwise pay for.
    It is always inlined: or else a process that had compiled it would call another copy than one
    that had loaded it from disk, and the two can round differently.
    """
    fastmath = set(_FAST_MATH | ({"nnan"} if finite else set()))
    options: dict[str, Any] = {"_nrt": False, "no_cpython_wrapper": True, "forceinline": True}
    compiled = numba.njit(error_model="numpy", fastmath=fastmath, **options)(function)
    return cast(Callable[P, R], compiled)


def inner_finite(function: Callable[P, R]) -> Callable[P, R]:
    """`inner` for a function that never meets NaN, so that its maxima can be vectorised."""
    return inner(function, finite=True)
