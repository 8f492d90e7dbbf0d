"""The files that stored fits rest on, and whether they are still as they were."""

import json
import os
from collections.abc import Collection, Iterable, Sequence
from dataclasses import asdict, dataclass, field, replace
from pathlib import Path
from typing import Self

import pyarrow as pa

from simbench.dependencies.origins import MISSING, path_hash
from simbench.dependencies.reads import UNSTEADY
from simbench.plugins.protocols import Plugin
from simbench.plugins.settings import Configured
from simbench.store.fingerprint import dependencies_of
from simbench.store.ownership import is_result_of_run

_METADATA = b"simbench.files"


@dataclass(frozen=True)
class FileInputs:
    """Hashes of the files that plugins `named` in their code, and of those seen to be `read`.

    Files that they have `written` are not inputs for being named. `folders` are those that
    relative paths start from, so that a project can be copied with its results. `installed` are the
    files of other software that was loaded during the fits, and `versions` say which that was.
    """

    folders: list[str] = field(default_factory=list)
    named: dict[str, str] = field(default_factory=dict)
    read: dict[str, str] = field(default_factory=dict)
    written: list[str] = field(default_factory=list)
    installed: dict[str, str] = field(default_factory=dict)
    versions: dict[str, str] = field(default_factory=dict)

    @classmethod
    def before(cls, results: Path, *plugins: Configured[Plugin]) -> Self:
        """What is known before any fit. The run's own `results` are not among its inputs."""
        folders = [Path.cwd()]
        for plugin in plugins:
            folders += [plugin.folder, (plugin.scope and plugin.scope.folder) or plugin.folder]
        named = (file for plugin in plugins for file in dependencies_of(plugin).named)
        files = sorted(file for file in named if not is_result_of_run(file, results))
        return cls(list(map(str, folders)), {str(file): path_hash(file) for file in files})

    @classmethod
    def seen(cls, *plugins: Configured[Plugin]) -> Self:
        """What the plugins have opened in this process."""
        read, written = dict[str, str](), set[str]()
        for scope in filter(None, (plugin.scope for plugin in plugins)):
            scope.reads.tidy()
            written |= scope.reads.written
            for name, found in scope.reads.hashes.items():
                read[name] = found if read.get(name, found) == found else UNSTEADY
        later = {n: found for each in plugins for n, found in each.plugin.loaded_later().items()}
        installed = {str(file): path_hash(file) for _, file in later.values()}
        versions = {name: version for name, (version, _) in later.items()}
        return cls(read=read, written=sorted(written), installed=installed, versions=versions)

    @classmethod
    def of(cls, schema: pa.Schema) -> Self:
        return cls(**json.loads((schema.metadata or {}).get(_METADATA, "{}")))

    def attached_to(self, records: pa.Table) -> pa.Table:
        if not (self.named or self.read or self.written or self.installed):
            return records
        return records.replace_schema_metadata({_METADATA: json.dumps(asdict(self))})

    def after(self, seen: Self) -> Self:
        """The record of a finished task. A named file that has changed meanwhile is unsteady."""
        named = {
            name: found if path_hash(Path(name)) == found else UNSTEADY
            for name, found in self.named.items()
        }
        return replace(seen, folders=self.folders, named=named)

    def changes(self, now: Self, written: Collection[str]) -> list[str]:
        """The files that are no longer as recorded here, and any that are named only `now`."""
        recorded = {name: found for name, found in self.named.items() if name not in written}
        changed, known = [], set[str]()
        for name, found in (recorded | self.read).items():
            places = _places(name, self.folders, now.folders)
            hashes = {place: path_hash(Path(place)) for place in places}
            present = {place: each for place, each in hashes.items() if each != MISSING}
            changed += [place for place, each in (present or hashes).items() if each != found][:1]
            known.update(places)
        for name in written:
            known.update(_places(name, self.folders, now.folders))
        changed += [name for name, was in self.installed.items() if path_hash(Path(name)) != was]
        return changed + [name for name in now.named if name not in known]


def listed(names: Iterable[str], most: int = 5) -> str:
    """Paths for a sentence, from the current folder if they lie in it."""
    shown = sorted({name.removeprefix(os.path.join(Path.cwd(), "")) for name in names})  # noqa: PTH118
    more = f" and {len(shown) - most} more" if len(shown) > most else ""
    return ", ".join(shown[:most]) + more


def _places(name: str, before: Sequence[str], now: Sequence[str]) -> list[str]:
    """Where a file may be. Nothing tells whether it was opened by a full or a relative path."""
    moved = []
    for old, new in zip(before, now, strict=False):
        if old != new and Path(old).anchor == Path(name).anchor:
            moved.append(os.path.normpath(Path(new, os.path.relpath(name, old))))
    return list(dict.fromkeys([*moved, name]))
