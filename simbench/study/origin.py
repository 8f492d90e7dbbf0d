"""A manifest's record of how a study was asked for, from which `simbench archive` asks again."""

from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any

from simbench.dependencies.origins import path_hash
from simbench.plugins.objects import written_form
from simbench.scoring.user_metrics import UserMetric


def origin_of(
    file: Path | None,
    content: Mapping[str, Any] | None,
    arguments: Mapping[str, Any],
    metrics: Sequence[UserMetric],
    further_files: Iterable[Path] = (),
) -> dict[str, Any]:
    """`file` is the study or the scored table, unless that was given in Python.

    `content` has a study's keys, and `arguments` are those of the command.
    """
    given = {name: each for name, each in arguments.items() if each is not None and each != ()}
    files = [*([file] if file else []), *further_files]
    hashes = {str(path.resolve()): path_hash(path) for path in files}
    for metric in metrics:
        hashes |= metric.scope.read_at_import if metric.scope else {}
    tables = [(content or {}).get("scenario"), *_values((content or {}).get("estimators"))]
    objects = [table.get("use") if isinstance(table, Mapping) else table for table in tables]
    objects += [*given.get("add", ()), *given.get("plugins", ())]
    objects += [metric.function for metric in metrics if metric.scope is None]
    return {
        "file": file and str(file.resolve()),
        "content": written_form(content),
        "arguments": {name: _whole_paths(written_form(each)) for name, each in given.items()},
        "folder": str(Path.cwd()),
        "hashes": hashes,
        "objects": [getattr(each, "__name__", "a function") for each in objects if callable(each)],
    }


def _values(table: Any) -> list[Any]:
    return list(table.values()) if isinstance(table, Mapping) else []


def _whole_paths(value: Any) -> Any:
    """A Python file is named from the current folder, which the results may outlive."""
    if isinstance(value, list):
        return list(map(_whole_paths, value))
    if isinstance(value, str) and value.endswith(".py"):
        return str(Path(value).resolve())
    return value
