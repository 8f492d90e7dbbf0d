"""A hash of the code behind a plugin, so that an edit never reuses stale results."""

import hashlib
import inspect
import sys
from collections.abc import Iterator
from functools import lru_cache
from pathlib import Path
from types import CodeType, FunctionType, ModuleType

import cloudpickle

from simbench.plugins.files import SOURCES
from simbench.plugins.protocols import Plugin


def fingerprint(plugin: Plugin) -> str:
    """Covers the packages or files that define a plugin and its bases, simbench too."""
    parts = [_of_files(type(plugin)), *(path.read_bytes() for path in plugin.files())]
    for base in _bases(type(plugin)):
        made_in_a_function = "<locals>" in getattr(base, "function", base).__qualname__
        if base.__module__ == "__main__" or made_in_a_function:
            parts += _by_value(base, base.__module__, set())
    return hashlib.sha256(b"".join(hashlib.sha256(p).digest() for p in parts)).hexdigest()[:16]


def _bases(plugin: type[Plugin]) -> list[type]:
    return [base for base in plugin.__mro__ if issubclass(base, Plugin)]


@lru_cache(maxsize=256)
def _of_files(plugin: type[Plugin]) -> bytes:
    hashes = []
    for root in {base.__module__.partition(".")[0] for base in _bases(plugin)} - {"__main__"}:
        module = sys.modules.get(root)
        files = getattr(module, SOURCES, None)
        if files is None and getattr(module, "__path__", None):
            files = [
                file for folder in vars(module)["__path__"] for file in Path(folder).rglob("*.py")
            ]
        if files is None:
            files = [Path(file)] if (file := getattr(module, "__file__", None)) else []
        hashes += [hashlib.sha256(file.read_bytes()).digest() for file in files]
    return b"".join(sorted(hashes))


def _by_value(value: object, module: str, seen: set[int]) -> Iterator[bytes]:
    """Code that has no file, as in a notebook, with the functions and values that it refers to."""
    value = getattr(value, "__func__", getattr(value, "fget", value))
    if isinstance(value, CodeType):
        yield value.co_code + repr(value.co_names).encode()
        for constant in value.co_consts:
            yield from _by_value(constant, module, seen)
    elif isinstance(value, ModuleType):
        yield value.__name__.encode()
    elif isinstance(value, FunctionType | type):
        yield f"{value.__module__}.{value.__qualname__}".encode()
        if value.__module__ == module and id(value) not in seen:
            seen.add(id(value))
            for part in _parts(value):
                yield from _by_value(part, module, seen)
    elif isinstance(value, set | frozenset):
        yield repr(sorted(map(repr, value))).encode()
    else:
        yield cloudpickle.dumps(value)


def _parts(value: FunctionType | type) -> Iterator[object]:
    if isinstance(value, type):
        for name, member in sorted(vars(value).items()):
            is_code = inspect.isroutine(member) or isinstance(member, property)
            if is_code or not (name.startswith(("__", "_abc")) or name == "model_config"):
                yield member
        return
    yield from (value.__code__, value.__defaults__, value.__kwdefaults__)
    yield from (cell.cell_contents for cell in value.__closure__ or ())
    yield from (value.__globals__[n] for n in _names(value.__code__) if n in value.__globals__)


def _names(code: CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _names(constant)
