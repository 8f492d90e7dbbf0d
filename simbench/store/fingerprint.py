"""What a plugin's answers depend on, as far as can be told before it runs.

`file_inputs.py` adds the files that turn out to be read during the fits.
"""

import os
import sys
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from functools import lru_cache
from pathlib import Path
from typing import Any
from weakref import WeakKeyDictionary

from simbench.dependencies.mentions import mentions_of
from simbench.dependencies.origins import (
    BUNDLED,
    combined_hash,
    is_project_spec,
    library_hash,
    package_hash,
    path_hash,
    spec_of,
    text_hash,
    top_level,
)
from simbench.dependencies.scope import Scope, within
from simbench.dependencies.session import forget_cached_results, session_files
from simbench.dependencies.values import Contents, contents_of
from simbench.plugins.objects import is_object
from simbench.plugins.protocols import Plugin
from simbench.plugins.settings import Configured
from simbench.study.plan import Pairing

IN_MEMORY = "its code, or a variable that its code reads"


@dataclass(frozen=True)
class Dependencies:
    """Hashes of `files` by path, and of everything else by a description of it.

    `named` are the files that its code mentions, and `packages` those that a worker must have too.
    `variables` are the globals that its code reads, by module and name.
    """

    files: dict[str, str] = field(default_factory=dict)
    others: dict[str, str] = field(default_factory=dict)
    packages: dict[str, str] = field(default_factory=dict)
    named: frozenset[Path] = frozenset()
    variables: dict[tuple[str, str], object] = field(default_factory=dict)

    @property
    def hashes(self) -> dict[str, str]:
        packages = {f"the package {name}": found for name, found in self.packages.items()}
        return self.files | self.others | packages


@dataclass(frozen=True)
class _Code:
    """The part that does not change with a plugin's settings."""

    contents: Contents
    files: dict[str, str]
    packages: dict[str, str]
    scripts: frozenset[Path]
    by_settings: dict[tuple[Any, ...], Dependencies] = field(default_factory=dict)


# Read once, before any fit: later edits do not change code that is already loaded.
_loaded: WeakKeyDictionary[Scope, dict[type[Plugin], _Code]] = WeakKeyDictionary()
_bundled_hash = lru_cache(package_hash)


def fingerprint(configured: Configured[Plugin]) -> str:
    """It stays the same when a whole project is moved."""
    found, home = dependencies_of(configured), _home(configured)
    by_place = {_relative(path, home): each for path, each in found.files.items()}
    parts = by_place | found.others | found.packages
    return combined_hash(f"{name}={each}" for name, each in parts.items())[:16]


def fingerprints_of(pairings: Iterable[Pairing]) -> dict[str, Any]:
    """A manifest's record of the plugins."""
    used = [(pairing.cell.scenario, pairing.estimator) for pairing in pairings]
    kinds = ({plugin.name: plugin for plugin in each} for each in zip(*used, strict=True))
    hashes = [{name: fingerprint(plugin) for name, plugin in kind.items()} for kind in kinds]
    return {"fingerprints": dict(zip(("scenarios", "estimators"), hashes, strict=True))}


def dependencies_of(configured: Configured[Plugin]) -> Dependencies:
    plugin, scope = configured.plugin, configured.scope
    with within(scope):
        declared = {str(file): path_hash(file) for file in _declared_files(plugin)}
    if scope is None and not declared and not plugin.versions():
        return Dependencies(packages=_bundled_packages(type(plugin), ()))
    code = _code_of(type(plugin), scope)
    values = [getattr(plugin, name) for name in type(plugin).model_fields]
    objects = contents_of(*filter(is_object, values), project=str(_home(configured)))
    texts = contents_of(configured.settings).strings | objects.strings
    key = (
        objects.hash,
        frozenset(texts),
        *declared.items(),
        *plugin.versions().items(),
        configured.folder,
    )
    if key not in code.by_settings:
        words = Contents(
            names=code.contents.names | objects.names,
            strings=code.contents.strings | texts,
            imports=code.contents.imports | objects.imports,
        )
        scripts = code.scripts | set(map(Path, declared))
        folders = [Path.cwd(), configured.folder, _home(configured)]
        # Where there are scripts, the settings may be the command line that runs them.
        mentions = mentions_of(words, scripts, texts if declared else (), folders)
        others = {IN_MEMORY: text_hash(code.contents.hash + objects.hash)}
        others |= {f"the version of {name}": each for name, each in plugin.versions().items()}
        for name in mentions.variables:
            others[f"the environment variable {name}"] = text_hash(os.environ[name])
        code.by_settings[key] = Dependencies(
            code.files | declared,
            others,
            code.packages,
            frozenset(mentions.files),
            code.contents.variables | objects.variables,
        )
    return code.by_settings[key]


def installed_hash(package: str) -> str | None:
    return _bundled_hash(package) if package in BUNDLED else library_hash(package)


def _code_of(plugin: type[Plugin], scope: Scope | None) -> _Code:
    if scope is None:
        return _Code(Contents(), {}, _bundled_packages(plugin, ()), frozenset())
    known = _loaded.setdefault(scope, {})
    if plugin not in known:
        with within(scope):
            known[plugin] = _users_code(plugin, scope)
    return known[plugin]


def _users_code(plugin: type[Plugin], scope: Scope) -> _Code:
    project = str(scope.folder.parent) if scope.folder and scope.folder.parent.name else ""
    function = getattr(plugin, "function", None), getattr(plugin, "prepare", None)
    contents = contents_of(plugin, *function, project=project)
    forget_cached_results(contents)
    for code in list(scope.code.values()):
        contents.add_words(code)
    packages, scripts = _bundled_packages(plugin, contents.imports), set[Path]()
    in_session = set[str]()
    for name in sorted({*map(top_level, contents.imports), top_level(plugin.__module__)}):
        spec = spec_of(name) if name and name not in (*scope.modules, "__main__") else None
        if spec is None or spec.origin in scope.code:
            continue
        if not is_project_spec(spec):
            if found := library_hash(name):
                packages[name] = found
        elif name in sys.modules:
            in_session.add(name)
        elif spec.origin and spec.has_location:  # it will be imported during a fit
            scripts.add(Path(spec.origin))
    files = session_files(in_session, contents) | scope.read_at_import
    return _Code(contents, files, packages, frozenset(scripts))


def _bundled_packages(plugin: type[Plugin], imports: Iterable[str]) -> dict[str, str]:
    modules = [*(base.__module__ for base in plugin.__mro__), *imports]
    return {name: _bundled_hash(name) for name in BUNDLED if name in map(top_level, modules)}


def _declared_files(plugin: Plugin) -> Iterator[Path]:
    for path in map(Path.absolute, map(Path, plugin.files())):
        yield from sorted(filter(Path.is_file, path.rglob("*"))) if path.is_dir() else [path]


def _home(configured: Configured[Plugin]) -> Path:
    return (configured.scope and configured.scope.folder) or configured.folder


def _relative(path: str, folder: Path) -> str:
    """A file far from the project, such as a program, is known by its name alone."""
    if Path(path).is_relative_to(folder.parent):
        return os.path.relpath(path, folder)
    return Path(path).name + "/" + text_hash(path)
