"""Finding plugins: by entry point, or in files that a study lists."""

import hashlib
import importlib.util
import inspect
import re
import sys
import traceback
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from importlib.metadata import entry_points
from pathlib import Path
from types import ModuleType
from typing import Generic, TypeVar

import cloudpickle

from simbench.errors import InputError, suggest
from simbench.plugins.protocols import Estimator, Plugin, Scenario

P = TypeVar("P", bound=Plugin)


@dataclass(frozen=True)
class _Entry:
    origin: str
    load: Callable[[], object]


class Catalogue(Generic[P]):
    """The plugins of one kind, by name. A plugin's code is imported only when it is asked for."""

    def __init__(self, base: type[P], survey_attribute: str) -> None:
        self.base, self.noun, self.survey_attribute = base, base.__name__.lower(), survey_attribute
        self._entries: dict[str, list[_Entry]] = {}
        for point in entry_points(group=f"simbench.{self.noun}s"):
            self.add(point.name, point.value, point.load)

    def add(self, name: str, origin: str, load: Callable[[], object]) -> None:
        entries = self._entries.setdefault(name, [])
        if all(entry.origin != origin for entry in entries):
            entries.append(_Entry(origin, load))

    @property
    def names(self) -> list[str]:
        return sorted(self._entries)

    def get(self, name: str, place: str) -> type[P]:
        """The plugin's class. Errors begin with `place`, where the user asked for it."""
        if name not in self._entries:
            raise InputError(f'{place}: unknown {self.noun} "{name}". {suggest(name, self.names)}')
        entry, *others = self._entries[name]
        subject = f'{place}: the {self.noun} "{name}"'
        if others:
            raise InputError(
                f"{subject} is in both {entry.origin} and {others[0].origin}. Rename one."
            )
        try:
            plugin = entry.load()
        except Exception as error:
            raise InputError(f"{subject} does not load. {_fault(error)}") from error
        subject += f" ({entry.origin})"
        if not (isinstance(plugin, type) and issubclass(plugin, self.base)):
            raise InputError(f"{subject} must be a subclass of simbench.{self.base.__name__}.")
        missing = sorted(plugin.__abstractmethods__)
        missing += [self.survey_attribute] * (not hasattr(plugin, self.survey_attribute))
        if missing:
            raise InputError(f"{subject} is incomplete. Define its {' and '.join(missing)}.")
        return plugin


class Registry:
    """Installed plugins, and those in the given files."""

    def __init__(self, files: Iterable[Path] = ()) -> None:
        self.scenarios = Catalogue(Scenario, "makes")  # type: ignore[type-abstract]
        self.estimators = Catalogue(Estimator, "reads")  # type: ignore[type-abstract]
        for path in files:
            self._add_file(path.resolve())

    def _add_file(self, path: Path) -> None:
        """A lone plugin takes its file's name; several take their classes', in snake case."""
        module = _import_file(path)
        plugins = [
            value
            for _, value in inspect.getmembers(module, inspect.isclass)
            if issubclass(value, Scenario | Estimator) and value.__module__ == module.__name__
        ]
        if not plugins:
            raise InputError(
                f"{path}: no plugin here. Subclass simbench.Estimator or simbench.Scenario."
            )
        for plugin in plugins:
            snake = re.sub(r"(?<=[a-z0-9])(?=[A-Z])", "_", plugin.__name__).lower()
            catalogue = self.scenarios if issubclass(plugin, Scenario) else self.estimators
            name = path.stem if len(plugins) == 1 else snake
            catalogue.add(name, str(path), lambda plugin=plugin: plugin)  # type: ignore[misc]


def _import_file(path: Path) -> ModuleType:
    name = "simbench_file_" + hashlib.sha256(bytes(path)).hexdigest()[:12]
    spec = importlib.util.spec_from_file_location(name, path)
    if spec is None or not path.is_file():
        raise InputError(f"{path}: no such Python file. Paths are relative to the study file.")
    module = sys.modules[name] = importlib.util.module_from_spec(spec)
    try:
        # From source, because cached bytecode misses an edit made within the same second.
        exec(compile(path.read_bytes(), path, "exec"), vars(module))
    except Exception as error:
        raise InputError(f"{path} does not load. {_fault(error)}") from error
    cloudpickle.register_pickle_by_value(module)  # workers cannot import it by name
    return module


def _fault(error: Exception) -> str:
    if isinstance(error, SyntaxError):
        return f"Fix {error.filename}, line {error.lineno}: {error.msg}."
    frames = traceback.extract_tb(error.__traceback__)
    own = [frame for frame in frames if frame.name == "<module>"]
    where = f"Fix {own[-1].filename}, line {own[-1].lineno}" if own else "Reinstall it"
    return f"{where}: {type(error).__name__}: {error}"
