"""The files of another program, which go with its plugin to machines that lack them."""

from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path
from typing import Self


@dataclass(frozen=True)
class CarriedFiles:
    """The content and the mode of some files in a `folder`, by their paths from it."""

    folder: Path
    files: dict[Path, tuple[bytes, int]]

    @classmethod
    def of(cls, folder: Path, paths: Iterable[Path]) -> Self:
        """Those of the `paths` that lie in the folder."""
        inside = (path.resolve() for path in paths if path.resolve().is_relative_to(folder))
        return cls(
            folder, {p.relative_to(folder): (p.read_bytes(), p.stat().st_mode) for p in inside}
        )

    def home(self, scratch: Path) -> Path:
        """The folder or, if that is missing or changed here, one in `scratch` that has copies."""
        contents = {self.folder / name: content for name, (content, _) in self.files.items()}
        if self.folder.is_dir() and all(
            path.is_file() and path.read_bytes() == content for path, content in contents.items()
        ):
            return self.folder
        (home := scratch / "home").mkdir()
        for name, (content, mode) in self.files.items():
            (home / name).parent.mkdir(parents=True, exist_ok=True)
            (home / name).write_bytes(content)
            (home / name).chmod(mode)
        return home
