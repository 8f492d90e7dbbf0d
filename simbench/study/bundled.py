"""Study files that come with installed packages."""

from importlib.metadata import entry_points
from importlib.util import find_spec
from pathlib import Path

from simbench.errors import InputError, suggest


def bundled_studies() -> dict[str, Path]:
    """The TOML files in each package named by a `simbench.studies` entry point."""
    specs = (find_spec(point.module) for point in entry_points(group="simbench.studies"))
    folders = [folder for spec in specs if spec for folder in spec.submodule_search_locations or []]
    return {path.stem: path for folder in folders for path in sorted(Path(folder).glob("*.toml"))}


def locate(study: str | Path) -> Path:
    """The file at a path, or else the bundled study of that name."""
    path = Path(study)
    if path.is_file():
        return path
    bundled, name = bundled_studies(), str(study).removesuffix(".toml")
    if name in bundled:
        return bundled[name]
    raise InputError(f"{study}: no such study file or bundled study. {suggest(path.stem, bundled)}")


def projects_of(folder: Path) -> list[Path]:
    """Where the plugins of a study in this folder may lie: there, or above `scenarios/`."""
    if any(path.parent.resolve() == folder for path in bundled_studies().values()):
        return []
    return [folder, *([folder.parent] if folder.name == "scenarios" else [])]
