"""A hash of the code behind a plugin, so that an edit never reuses stale results."""

import hashlib
import inspect
import sys
from collections.abc import Iterable, Iterator
from functools import lru_cache
from importlib.util import find_spec
from pathlib import Path
from types import CodeType, FunctionType, ModuleType
from typing import Any

import cloudpickle

from simbench.plugins.files import SOURCES
from simbench.plugins.protocols import Plugin
from simbench.study.plan import Pairing


def fingerprint(plugin: Plugin) -> str:
    """Covers the packages or files that define a plugin and its bases, simbench too."""
    parts = [
        *sorted(_code_of(type(plugin)).values()),
        *(path.read_bytes() for path in plugin.files()),
    ]
    for base in _bases(type(plugin)):
        made_in_a_function = "<locals>" in getattr(base, "function", base).__qualname__
        if base.__module__ == "__main__" or made_in_a_function:
            parts += _by_value(base, base.__module__, set())
    return hashlib.sha256(b"".join(hashlib.sha256(p).digest() for p in parts)).hexdigest()[:16]


def _bases(plugin: type[Plugin]) -> list[type]:
    return [base for base in plugin.__mro__ if issubclass(base, Plugin)]


@lru_cache(maxsize=256)
def _code_of(plugin: type[Plugin]) -> dict[str, bytes]:
    """By package. It is read once, since later edits do not change a class that is loaded."""
    roots = {base.__module__.partition(".")[0] for base in _bases(plugin)} - {"__main__"}
    return {root: package_code(root) for root in roots}


def package_code(name: str) -> bytes:
    """The hash of a package's source, or of the source that a plugin file was loaded from."""
    module = sys.modules.get(name)
    if (sources := getattr(module, SOURCES, None)) is not None:
        return b"".join(sorted(hashlib.sha256(own).digest() for own in sources))
    spec = getattr(module, "__spec__", None) if module else find_spec(name)
    if spec and spec.submodule_search_locations:
        files = [
            file
            for folder in spec.submodule_search_locations
            for file in Path(folder).rglob("*.py")
        ]
    else:
        files = [Path(spec.origin)] if spec and spec.origin and spec.has_location else []
    hashes = sorted(hashlib.sha256(file.read_bytes()).digest() for file in files)
    return hashlib.sha256(b"".join(hashes)).digest()


def installed_code(plugin: Plugin) -> dict[str, bytes]:
    """The packages that a worker must import for itself, and their hashes."""
    sent = cloudpickle.list_registry_pickle_by_value()
    code = _code_of(type(plugin))
    return {root: own for root, own in code.items() if root in sys.modules and root not in sent}


def fingerprints_of(pairings: Iterable[Pairing]) -> dict[str, Any]:
    """A manifest's record of the plugins."""
    used = [(pairing.cell.scenario, pairing.estimator) for pairing in pairings]
    kinds = ({own.name: own.plugin for own in each} for each in zip(*used, strict=True))
    hashes = [{name: fingerprint(plugin) for name, plugin in own.items()} for own in kinds]
    return {"fingerprints": dict(zip(("scenarios", "estimators"), hashes, strict=True))}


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
