"""Importing a user's Python file, and finding the plugins in it."""

import hashlib
import importlib.util
import inspect
import re
import sys
import traceback
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import ModuleType
from typing import Any

import cloudpickle

from simbench.errors import InputError
from simbench.plugins import functions
from simbench.plugins.numpyro_model import numpyro_model
from simbench.plugins.protocols import Estimator, Plugin, Scenario
from simbench.surveys.survey import ANY_SURVEY

SOURCES = "__simbench_sources__"
"""The attribute of an imported file with its source, and that of the neighbours it imported."""

_neighbours: set[str] = set()


def plugins_in(path: Path) -> dict[str, type[Plugin]]:
    """A lone plugin takes its file's name; several take their own, in snake case."""
    module = _import_file(path)
    own = {
        name: value
        for name, value in vars(module).items()
        if getattr(value, "__module__", None) == module.__name__ and not name.startswith("_")
    }
    classes = [
        v for v in own.values() if inspect.isclass(v) and issubclass(v, Scenario | Estimator)
    ]
    found: list[type[Plugin]] = list(dict.fromkeys(classes))
    for name in ("fit", "model", "simulate", path.stem):
        if not found and inspect.isfunction(own.get(name)):
            kind = getattr(module, "reads", getattr(module, "makes", ANY_SURVEY))
            found.append(from_function(own[name], kind))
    complete = [plugin for plugin in found if not inspect.isabstract(plugin)] or found
    return {path.stem if len(complete) == 1 else name_of(each): each for each in complete}


def from_function(function: functions.Function, kind: Any = ANY_SURVEY) -> type[Plugin]:
    """Its first argument says what an undecorated function is: `rng`, `survey`, or a column."""
    first = next(iter(inspect.signature(function).parameters), "")
    if first == "rng" or function.__name__ == "simulate":
        return functions.scenario(makes=kind)(function)
    if first == "survey" or function.__name__ == "fit":
        return functions.estimator(reads=kind)(function)
    return numpyro_model(reads=kind)(function)


def name_of(plugin: type[Plugin]) -> str:
    return re.sub(r"(?<=[a-z0-9])(?=[A-Z])", "_", plugin.__name__).lower()


def fault(error: BaseException) -> str:
    """The file and line to fix, and what is wrong there."""
    if isinstance(error, SyntaxError):
        return f"Fix {error.filename}, line {error.lineno}: {error.msg}."
    own = [each for each in traceback.extract_tb(error.__traceback__) if each.name == "<module>"]
    where = f"Fix {own[-1].filename}, line {own[-1].lineno}" if own else "Reinstall it"
    return f"{where}: {type(error).__name__}: {error}"


def _import_file(path: Path) -> ModuleType:
    name = "simbench_file_" + hashlib.sha256(bytes(path)).hexdigest()[:12]
    spec = importlib.util.spec_from_file_location(name, path)
    if spec is None:
        raise InputError(f"{path}: a plugin file's name ends in .py.")
    module = sys.modules[name] = importlib.util.module_from_spec(spec)
    try:
        with _importing_from(path.parent) as neighbours:
            # From source, because cached bytecode misses an edit made within the same second.
            exec(compile(source := path.read_bytes(), path, "exec"), vars(module))
    except (Exception, SystemExit) as error:
        raise InputError(f"{path} does not load. {fault(error)}") from error
    for each in (module, *neighbours):
        cloudpickle.register_pickle_by_value(each)  # workers cannot import them by name
    setattr(
        module, SOURCES, [source, *(Path(inspect.getfile(own)).read_bytes() for own in neighbours)]
    )
    return module


@contextmanager
def _importing_from(folder: Path) -> Iterator[list[ModuleType]]:
    """Let a file import its neighbours, afresh; the list is filled with those that it did."""
    for name in _neighbours:
        sys.modules.pop(name, None)
    _neighbours.clear()
    before, imported = set(sys.modules), list[ModuleType]()
    sys.path.append(str(folder))
    importlib.invalidate_caches()
    try:
        yield imported
    finally:
        sys.path.remove(str(folder))
        for name in sorted(set(sys.modules) - before):
            file = getattr(sys.modules[name], "__dict__", {}).get("__file__")
            if file and Path(file).parent in (folder, folder / name.partition(".")[0]):
                _neighbours.add(name)
                imported.append(sys.modules[name])
