"""Finding and reading a study or design: a path, the name of a bundled one, or a dict."""

import tomllib
from collections.abc import Mapping, Sequence
from importlib.metadata import entry_points
from importlib.util import find_spec
from pathlib import Path
from typing import Any, Literal

from simbench.errors import InputError, suggest
from simbench.plugins.registry import Given, Registry
from simbench.study.toml_mistakes import advice_for
from simbench.surveys.text import decode, read_bytes

Kind = Literal["study", "design"]
_MOST_BYTES = 5_000_000
Source = str | Path | Mapping[str, Any]


def bundled(kind: Kind = "study") -> dict[str, Path]:
    """The TOML files of each package with a `simbench.studies` entry point, or its `designs/`."""
    specs = (find_spec(point.module) for point in entry_points(group="simbench.studies"))
    folders = [folder for spec in specs if spec for folder in spec.submodule_search_locations or []]
    pattern = "*.toml" if kind == "study" else "designs/*.toml"
    return {path.stem: path for folder in folders for path in sorted(Path(folder).glob(pattern))}


def locate(given: str | Path, kind: Kind = "study") -> Path:
    """The file at a path, or else the bundled one of that name."""
    path = Path(given)
    if path.is_file():
        return path
    known, name = bundled(kind), str(given).removesuffix(".toml")
    if name in known:
        return known[name]
    raise InputError(f"{given}: no such {kind} file or bundled {kind}. {suggest(path.stem, known)}")


def read(given: Source, kind: Kind) -> tuple[Path, str, dict[str, Any]]:
    """Its path, its name in messages, and its keys."""
    if isinstance(given, Mapping):
        return Path(kind).resolve(), f"the {kind}", dict(given)
    path = locate(given, kind)
    text = decode(path, read_bytes(path, _MOST_BYTES))
    try:
        content = tomllib.loads(text)
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"{path}: this is not valid TOML: {error}. {advice_for(text, error)}"
        ) from None
    source = str(given) if Path(given).is_file() else path.name
    for key, heading in (("search", "[search]"), ("require", "[[require]]")):
        if kind == "study" and key in content:
            raise InputError(f"{source}: with {heading}, this is a design. Use `simbench design`.")
    return path.resolve(), source, content


def registry_for(content: Mapping[str, Any], plugins: Sequence[Given], folder: Path) -> Registry:
    """With the files that a study lists. A malformed list is refused with its other keys."""
    listed = content.get("plugins")
    names = listed if isinstance(listed, list | tuple) else ()
    files = [folder / name for name in names if isinstance(name, str | Path)]
    return Registry([*files, *plugins], projects_of(folder))


def projects_of(folder: Path) -> list[Path]:
    """Where the plugins of a file in this folder may lie: there, or above `scenarios/`."""
    top = folder.parent if folder.name == "designs" else folder
    if any(path.parent.resolve() == top for path in bundled().values()):
        return []
    return [folder, *([top.parent] if top.name == "scenarios" else [])]
