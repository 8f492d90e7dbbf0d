"""Importing a user's Python file, and finding the plugins in it."""

import hashlib
import importlib.util
import inspect
import re
import sys
import traceback
from pathlib import Path
from types import ModuleType
from typing import Any

import cloudpickle

from simbench.dependencies.origins import text_hash, top_level
from simbench.dependencies.scope import Scope, within
from simbench.dependencies.values import contents_of
from simbench.errors import InputError
from simbench.plugins import functions
from simbench.plugins.numpyro_model import numpyro_model
from simbench.plugins.protocols import Estimator, Plugin, Scenario
from simbench.plugins.scopes import assign_scope
from simbench.surveys.survey import ANY_SURVEY


def plugins_in(path: Path) -> dict[str, type[Plugin]]:
    """A lone plugin takes its file's name; several take their own, in snake case."""
    module, scope = import_file(path)
    with within(scope):
        found = _plugins_of(module, path)
    for plugin in found.values():
        assign_scope(plugin, scope)
    return found


def _plugins_of(module: ModuleType, path: Path) -> dict[str, type[Plugin]]:
    defined = {
        name: value
        for name, value in vars(module).items()
        if getattr(value, "__module__", None) == module.__name__ and not name.startswith("_")
    }
    classes = [
        v for v in defined.values() if inspect.isclass(v) and issubclass(v, Scenario | Estimator)
    ]
    found: list[type[Plugin]] = list(dict.fromkeys(classes))
    for name in ("fit", "model", "simulate", path.stem):
        value = vars(module).get(name)
        is_defined_here = name in defined or not inspect.isfunction(value)
        if not found and (is_defined_here or name == "model") and functions.as_function(value):
            kind = getattr(module, "reads", getattr(module, "makes", ANY_SURVEY))
            found.append(from_function(vars(module)[name], kind))
    complete = [plugin for plugin in found if not inspect.isabstract(plugin)] or found
    return {path.stem if len(complete) == 1 else name_of(each): each for each in complete}


def from_function(
    function: functions.Function, kind: Any = ANY_SURVEY, noun: str | None = None
) -> type[Plugin]:
    """Its first argument says what an undecorated function is: `rng`, `survey`, or a column.

    Where it is known to be a scenario or an estimator, by `noun`, that argument may have any name.
    """
    function = functions.as_function(function) or function
    first = next(iter(inspect.signature(function).parameters), "")
    looks_like_scenario = first == "rng" or function.__name__ == "simulate"
    if noun == "scenario" or (noun is None and looks_like_scenario):
        return functions.scenario(makes=kind)(function)
    if first == "survey" or function.__name__ == "fit" or (noun and not _uses_numpyro(function)):
        return functions.estimator(reads=kind)(function)
    return numpyro_model(reads=kind)(function)


def _uses_numpyro(function: functions.Function) -> bool:
    return "numpyro" in map(top_level, contents_of(function).imports)


def name_of(plugin: type[Plugin]) -> str:
    return re.sub(r"(?<=[a-z0-9])(?=[A-Z])", "_", plugin.__name__).lower()


def fault(error: BaseException) -> str:
    """The file and line to fix, and what is wrong there."""
    if isinstance(error, SyntaxError):
        return f"Fix {error.filename}, line {error.lineno}: {error.msg}."
    frames = [each for each in traceback.extract_tb(error.__traceback__) if each.name == "<module>"]
    where = f"Fix {frames[-1].filename}, line {frames[-1].lineno}" if frames else "Reinstall it"
    return f"{where}: {type(error).__name__}: {error}"


def import_file(path: Path) -> tuple[ModuleType, Scope]:
    """Run a file afresh, in a new scope."""
    name = "simbench_file_" + hashlib.sha256(bytes(path)).hexdigest()[:12]
    spec = importlib.util.spec_from_file_location(name, path)
    if spec is None:
        raise InputError(f"{path}: a plugin file's name ends in .py.")
    module = sys.modules[name] = importlib.util.module_from_spec(spec)
    scope = Scope(path.parent)
    try:
        # From source, because cached bytecode misses an edit made within the same second.
        source = path.read_bytes()
        scope.code[str(path)] = compile(source, path, "exec", dont_inherit=True)
        with within(scope):
            exec(scope.code[str(path)], vars(module))
    except (Exception, SystemExit) as error:
        raise InputError(f"{path} does not load. {fault(error)}") from error
    scope.reads.hashes[str(path)] = text_hash(source)
    scope.reads.tidy()
    scope.end_import()
    cloudpickle.register_pickle_by_value(module)  # workers cannot import it by name
    return module, scope
