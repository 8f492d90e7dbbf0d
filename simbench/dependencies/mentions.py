"""Finding the files that code names, for readers that cannot be watched, such as R and Polars.

It errs toward too many, since the cost of that is only a fit made again.
"""

import glob
import os
import re
from collections.abc import Collection, Iterable
from contextlib import suppress
from dataclasses import dataclass, field
from pathlib import Path

from simbench.dependencies.origins import file_of_uri, is_library_file
from simbench.dependencies.values import Contents, words_of

_SCRIPTS = {".r", ".py", ".sh", ".bash", ".jl", ".m", ".stan", ".jags", ".bug", ".rmd", ".cpp", ""}
_SETTINGS = {".toml", ".json", ".yaml", ".yml", ".ini", ".cfg"}
_UNSEEN_READER = re.compile(
    r"(read|scan)_\w+|open_data\w+|File|ParquetFile|Dataset|dataset|memory_map|exists|is_?file"
    r"|duckdb|rpy2|rasterio|cmdstanpy|pyjags"
)
_RUNS_PROGRAMS = {"subprocess", "system", "popen", "rpy2"}
_CLIMBS = re.compile(r"\b(parents?|dirname|pardir|here|find_root\w*)\b")
_LISTS = re.compile(r"\b(r?glob|iterdir|(list|scan|read)dir|list\.files|dir_ls|dir\(|walk)")
_QUOTED = re.compile(r""""([^"\n]*)"|'([^'\n]*)\'""")
_BARE_NAME = re.compile(r"[\w./~*-]*\w\.\w+")
_VARIABLE = re.compile(
    r"""(?:getenv\(|environ\[|environ\.get\(|ENV\[)\s*["'](\w+)|\$\{?([A-Z_]+)"""
)
_BLANK = re.compile(r"\{[^{}]*\}|%[\d.]*[sdif]|\$\w+")
_EXTENSION = re.compile(r"\.([A-Za-z]\w{0,7}|\[\w+\])\$?$")
_MOST_TEXT_BYTES = 500_000
_MOST_FOLDERS = 200
_MOST_PARENTS = 3
_MOST_MATCHES = 500
_LONGEST_NAME = 1000


@dataclass
class Mentions:
    files: set[Path] = field(default_factory=set)
    variables: set[str] = field(default_factory=set)
    """Of the environment."""


def mentions_of(
    code: Contents, scripts: Collection[Path], commands: Iterable[str], folders: Iterable[Path]
) -> Mentions:
    """What a plugin's Python `code`, `scripts` and `commands` name, and what those name in turn.

    Names are looked for in `folders`, beside each script, and in any folder that is itself named.
    """
    search = _Search(folders := list(folders))
    if any(map(_CLIMBS.fullmatch, code.names)):
        for folder in folders:
            search.add_parents(folder)
    if code.names & {"environ", "getenv"}:
        search.found.variables |= code.strings
    search.exact |= code.strings
    search.lists_folders = any(map(_LISTS.fullmatch, code.names))
    if code.names & _RUNS_PROGRAMS or code.imports & _RUNS_PROGRAMS:
        commands = [*commands, *code.strings]
    if _reads_files_unseen(code):
        search.loose |= code.strings
    for command in commands:
        search.loose.add(command)
        search.add_text(command)
    search.found.files |= set(map(_normal, scripts))
    return search.run()


def reads_unseen(code: Contents) -> bool:
    """Whether it may have inputs that `reads.py` does not see."""
    return _reads_files_unseen(code) or bool(code.names & {"environ", "getenv", *_RUNS_PROGRAMS})


def _reads_files_unseen(code: Contents) -> bool:
    return any(_UNSEEN_READER.fullmatch(name) for name in code.names | code.imports)


class _Search:
    """`exact` names are whole. `loose` ones may be part of a name, a pattern, or a folder."""

    def __init__(self, folders: Iterable[Path]) -> None:
        self.found, self.exact, self.loose = Mentions(), set[str](), set[str]()
        self._folders = dict.fromkeys(map(_normal, folders))
        self.lists_folders = False
        self._named_folders: set[Path] = set()
        self._on_the_way: set[Path] = set()
        self._searched: set[Path] = set()
        self._tried: set[tuple[Path, str, bool]] = set()

    def run(self) -> Mentions:
        scanned: set[Path] = set()
        while True:
            before = len(self._folders), len(self.found.files)
            for file in sorted(self.found.files - scanned):
                scanned.add(file)
                self._scan(file)
            for folder in list(self._folders):
                for name in sorted(self.exact | self.loose):
                    self._look_for(file_of_uri(name), folder, name in self.loose)
                self._searched.add(folder)
            self._add_contents_of_folders()
            if before == (len(self._folders), len(self.found.files)):
                self.found.variables &= os.environ.keys()
                return self.found

    def add_text(self, text: str) -> None:
        """Take names from a script in any language."""
        lines = [line for line in text.splitlines() if not line.lstrip().startswith("#")]
        text = "\n".join(lines)
        self.loose |= {double or single for double, single in _QUOTED.findall(text)}
        self.exact |= set(_BARE_NAME.findall(text))
        self.lists_folders |= bool(_LISTS.search(text))
        self.found.variables |= {called or shell for called, shell in _VARIABLE.findall(text)}

    def add_parents(self, folder: Path) -> None:
        """For code that finds its way up, as with `Path(__file__).parent` or R's `here()`."""
        for parent in _normal(folder).parents[:_MOST_PARENTS]:
            self._add_folder(parent)

    def _scan(self, file: Path) -> None:
        suffix = file.suffix.lower()
        if suffix not in _SCRIPTS | _SETTINGS or is_library_file(str(file)):
            return
        with suppress(OSError, SyntaxError, ValueError):
            if file.stat().st_size > _MOST_TEXT_BYTES or b"\0" in (raw := file.read_bytes()):
                return
            self._add_folder(file.parent)
            text = raw.decode(errors="replace")
            if suffix in _SETTINGS:
                self.exact |= set(_BARE_NAME.findall(text))
                return
            self.add_text(text)
            if _CLIMBS.search(text):
                self.add_parents(file.parent)
            if suffix == ".r":
                self.exact |= {".Rprofile", ".Renviron"}
            if suffix == ".py":
                self._add_imports(raw, file)

    def _add_imports(self, source: bytes, file: Path) -> None:
        words = words_of(compile(source, file, "exec", dont_inherit=True))
        self.exact |= {f"{name}.py" for name in words.names}
        for module in words.imports:
            self.exact |= {f"{module.replace('.', '/')}{end}" for end in (".py", "/__init__.py")}
            self.exact.add(module.replace(".", "/"))
        for folder in filter(None, os.environ.get("PYTHONPATH", "").split(os.pathsep)):
            self._add_folder(Path(folder))

    def _add_folder(self, folder: Path) -> None:
        if len(self._folders) < _MOST_FOLDERS:
            self._folders.setdefault(_normal(folder))

    def _look_for(self, name: str, folder: Path, is_loose: bool) -> None:
        if (folder, name, is_loose) in self._tried or not 0 < len(name) < _LONGEST_NAME:
            return
        self._tried.add((folder, name, is_loose))
        with suppress(OSError, ValueError, RuntimeError):
            # A name such as "/helper.R" may be the end of a longer one.
            paths = {_normal(folder / Path(name).expanduser()), _normal(folder / name.lstrip("/"))}
            for path in filter(_may_be_input, paths):
                if path.is_file():
                    self.found.files.add(path)
                    self._on_the_way.update(path.parents)
                elif path.is_dir() and name.strip("/"):
                    self._add_folder(path)
                    if is_loose and name.strip("./") and not self._holds_the_project(path):
                        self._named_folders.add(path)
            if is_loose and (pattern := _pattern(name)):
                self._add_matches(folder, pattern)

    def _add_contents_of_folders(self) -> None:
        """All of a named folder counts, unless it only leads to a file that is named itself."""
        for folder in self._named_folders & self._searched:
            if self.lists_folders or folder not in self._on_the_way:
                self._add_matches(folder, "*")

    def _holds_the_project(self, folder: Path) -> bool:
        return Path.cwd().is_relative_to(folder) or folder.name in (
            "estimators",
            "scenarios",
            "tmp",
        )

    def _add_matches(self, folder: Path, pattern: str) -> None:
        matches = glob.glob(pattern, root_dir=folder)[:_MOST_MATCHES]  # noqa: PTH207
        paths = (_normal(folder / match) for match in matches)
        self.found.files |= {path for path in paths if path.is_file() and _may_be_input(path)}


def _pattern(name: str) -> str | None:
    """The files that `prior_%d.csv`, `\\.R$` or the ending `_a.csv` could stand for."""
    if "\n" in name or not (extension := _EXTENSION.search(name)):
        return None
    if name.endswith("$"):
        return f"*.{extension[1]}"
    if (pattern := _BLANK.sub("*", name)) != name or "*" in name:
        return pattern
    if name[0] in "._-" and "/" not in name:
        return f"*{name}"
    return None


def _normal(path: Path) -> Path:
    return Path(os.path.abspath(path))  # noqa: PTH100 (links are left as they are)


def _may_be_input(path: Path) -> bool:
    """Not a device."""
    return not str(path).startswith(("/proc/", "/sys/", "/dev/"))
