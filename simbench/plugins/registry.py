"""Finding plugins: by entry point, in the user's project, in listed files, or given as objects."""

import inspect
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from functools import cache, partial
from importlib.metadata import EntryPoint, entry_points
from pathlib import Path
from typing import Any, Generic, TypeAlias, TypeVar

from simbench.errors import InputError, suggest
from simbench.plugins.files import fault, from_function, name_of, plugins_in
from simbench.plugins.protocols import Estimator, Plugin, Scenario
from simbench.plugins.scopes import renew_scope

P = TypeVar("P", bound=Plugin)
Given: TypeAlias = str | Path | type[Plugin] | Callable[..., Any]
"""A plugin's name, its file, its class, or a plain function."""

FOLDERS = {"estimator": Path("estimators"), "scenario": Path("scenarios", "generators")}


class NotAPlugin(InputError):
    """A file in a project's folder that holds only helpers."""


@dataclass(frozen=True)
class _Entry:
    origin: str
    load: Callable[[], object]


def _installed(point: EntryPoint) -> object:
    found = point.load()
    return from_function(found) if inspect.isfunction(found) else found


class Catalogue(Generic[P]):
    """The plugins of one kind, by name. A plugin's code is imported only when it is asked for."""

    def __init__(self, base: type[P], survey_attribute: str, projects: Iterable[Path]) -> None:
        self.base, self.noun, self.survey_attribute = base, base.__name__.lower(), survey_attribute
        self.faults: list[str] = []
        self._entries: dict[str, list[_Entry]] = {}
        self._handed_out: set[type[Plugin]] = set()
        points = entry_points(group=f"simbench.{self.noun}s")
        for point in points:
            self.add(point.name, point.value, cache(partial(_installed, point)))
        # The source of an installed package is not a second plugin.
        installed = {point.module.rpartition(".")[2] for point in points}
        for folder in (project.resolve() / FOLDERS[self.noun] for project in projects):
            is_package = (folder / "__init__.py").exists()
            for path in sorted(folder.glob("[!_.]*.py")):
                if not (is_package and path.stem in installed):
                    self.add(
                        path.stem, str(path), cache(partial(self._plugin_in_file, path, is_package))
                    )

    def add(self, name: str, origin: str, load: Callable[[], object]) -> None:
        others = [entry for entry in self._entries.get(name, []) if entry.origin != origin]
        self._entries[name] = [*others, _Entry(origin, load)]

    @property
    def names(self) -> list[str]:
        return sorted(self._entries)

    def get(self, name: str, place: str) -> type[P]:
        """The plugin's class. Errors begin with `place`, where the user asked for it."""
        if name not in self._entries:
            advice = " ".join(self.faults) or suggest(name, self.names)
            raise InputError(f'{place}: unknown {self.noun} "{name}". {advice}')
        entry, *others = self._entries[name]
        subject = f'{place}: the {self.noun} "{name}"'
        if others:
            raise InputError(
                f"{subject} is in both {entry.origin} and {others[0].origin}. Rename one."
            )
        try:
            plugin = entry.load()
        except InputError as error:
            raise type(error)(f"{place}: {error}") from error
        except Exception as error:
            raise InputError(f"{subject} does not load. {fault(error)}") from error
        subject += f" ({entry.origin})"
        if not (isinstance(plugin, type) and issubclass(plugin, self.base)):
            raise InputError(f"{subject} must be a subclass of simbench.{self.base.__name__}.")
        missing = sorted(plugin.__abstractmethods__)
        if not hasattr(plugin, self.survey_attribute):
            missing.append(self.survey_attribute)
        if missing:
            raise InputError(f"{subject} is incomplete. Define its {' and '.join(missing)}.")
        if plugin not in self._handed_out:
            self._handed_out.add(plugin)
            renew_scope(plugin)
        return plugin

    def origin(self, name: str) -> str:
        return self._entries[name][0].origin

    def _plugin_in_file(self, path: Path, is_package: bool) -> type[Plugin]:
        """The plugin that a project's file is named for."""
        found = {n: each for n, each in plugins_in(path).items() if issubclass(each, self.base)}
        if not found or (is_package and all(map(inspect.isabstract, found.values()))):
            raise NotAPlugin(f"{path}: there is no {self.noun} here. See `simbench new --help`.")
        if path.stem not in found and len(found) > 1:
            raise InputError(
                f"{path} holds several {self.noun}s: {', '.join(found)}. Give each its own file, "
                "or list this one in the study's plugins."
            )
        return found.get(path.stem) or next(iter(found.values()))


class Registry:
    """Installed plugins, those of the current folder and other `projects`, and those `given`."""

    def __init__(self, given: Iterable[Given] = (), projects: Iterable[Path] = ()) -> None:
        projects = [Path.cwd(), *projects]
        self.scenarios = Catalogue(Scenario, "makes", projects)  # type: ignore[type-abstract]
        self.estimators = Catalogue(Estimator, "reads", projects)  # type: ignore[type-abstract]
        for each in given:
            self.include(Path(each) if isinstance(each, str) else each)

    def include(self, given: Given) -> list[str]:
        """Make a plugin known, if it is not a name already; return the names that it brings."""
        if isinstance(given, str) and not given.endswith(".py"):
            return [given]
        if isinstance(given, str | Path):
            return self._include_file(Path(given).resolve())
        plugin = given if isinstance(given, type) else from_function(given)
        if not issubclass(plugin, Scenario | Estimator):
            raise InputError(f"{plugin.__name__} must subclass simbench.Estimator or Scenario.")
        self._add(name_of(plugin), f"{plugin.__module__}:{plugin.__name__}", plugin)
        return [name_of(plugin)]

    def _include_file(self, path: Path) -> list[str]:
        if not path.is_file():
            raise InputError(f"{path}: no such Python file. Paths are relative to the study file.")
        try:
            found = plugins_in(path)
            if not found:
                raise InputError(f"{path}: no plugin here. See `simbench new --help`.")
        except InputError as error:  # it is raised again if one of its plugins is asked for
            self.scenarios.faults.append(str(error))
            self.estimators.faults.append(str(error))
            return [path.stem]
        for name, plugin in found.items():
            self._add(name, str(path), plugin)
        return list(found)

    def _add(self, name: str, origin: str, plugin: type[Plugin]) -> None:
        catalogue = self.scenarios if issubclass(plugin, Scenario) else self.estimators
        catalogue.add(name, origin, lambda: plugin)
