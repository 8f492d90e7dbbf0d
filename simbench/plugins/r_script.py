"""What an estimator and a scenario that are written in R share."""

import atexit
import json
import re
import shutil
import uuid
from collections.abc import Collection, Mapping
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar, Self

import numpy as np
import polars as pl
from pydantic import Field, create_model

from simbench.dependencies.mentions import mentions_of
from simbench.dependencies.values import Contents
from simbench.errors import InputError, NotApplicable
from simbench.plugins.carried import CarriedFiles
from simbench.plugins.protocols import Plugin
from simbench.plugins.r_session import RError, RSession

_MOST_SESSIONS = 6  # in one process, for as many scripts
_MOST_CARRIED_BYTES = 1_000_000
_Single = bool | int | float | str | None

_sessions: dict[str, RSession] = {}
_loaded_later: dict[str, dict[str, tuple[str, Path]]] = {}
_classes: dict[tuple[type, Path, str, frozenset[str]], type] = {}
_scripts: dict[tuple[type, Path, str], "_Script"] = {}


@dataclass(frozen=True)
class _Script:
    """A script as one command found it. Any process opens its own session of it by the `token`."""

    token: str
    name: str
    function: str
    files: CarriedFiles
    arguments: dict[str, str]
    versions: dict[str, str]

    def session(self) -> RSession:
        if (session := _sessions.pop(self.token, None)) is None or not session.is_open:
            session = RSession(_rscript(), self.name, self.function, self.files)
            unlike = [n for n, found in self.versions.items() if session.versions.get(n) != found]
            if unlike:
                session.close()
                raise RError(
                    f"{', '.join(unlike)} is not the same as where the run began, so results "
                    "would be mixed. Install one version everywhere, and repeat the command."
                )
        _sessions[self.token] = session
        while len(_sessions) > _MOST_SESSIONS:
            _sessions.pop(next(iter(_sessions))).close()
        return session


class RScript(Plugin):
    """A plugin whose further settings are the arguments of an R `function` in its `script`."""

    function: ClassVar[str]
    loaded: ClassVar[_Script]

    script: str
    """The R file, from the folder of the study file, which is R's working directory too."""
    timeout: float | None = Field(None, gt=0, le=1e6)
    """Seconds after which a call is stopped, and recorded as failed."""

    @classmethod
    def renew(cls) -> None:
        for key in [key for key in _scripts if key[0] is cls]:
            if session := _sessions.pop(_scripts.pop(key).token, None):
                session.close()
        for known in [key for key in _classes if key[0] is cls]:
            del _classes[known]

    @classmethod
    def class_for(cls, settings: Mapping[str, Any], folder: Path) -> type[Self]:
        if not isinstance(name := settings.get("script"), str) or hasattr(cls, "loaded"):
            return cls
        if (key := (cls, folder.resolve(), name)) not in _scripts:
            _scripts[key] = _opened(*key[1:], cls.function)
        script = _scripts[key]
        arguments = dict(list(script.arguments.items())[cls.function == "fit" :])
        if arguments.pop("...", None) is not None:
            arguments |= {each: "" for each in settings if each not in arguments}
        own = {each: text for each, text in arguments.items() if each not in cls.model_fields}
        if (*key, frozenset(own)) not in _classes:
            fields: dict[str, Any] = {
                f"argument_{k}": _field(*argument) for k, argument in enumerate(own.items())
            }
            built = create_model(cls.__name__, __base__=cls, __module__=cls.__module__, **fields)
            built.__doc__, built.loaded = _summary(folder / name, cls.function), script
            _classes[*key, frozenset(own)] = built
        return _classes[*key, frozenset(own)]

    def files(self) -> Collection[Path]:
        return [self.loaded.files.folder / self.script]

    def versions(self) -> Mapping[str, str]:
        return self.loaded.versions

    def loaded_later(self) -> Mapping[str, tuple[str, Path]]:
        return _loaded_later.get(self.loaded.token, {})

    def call(self, rng: np.random.Generator, survey: pl.DataFrame | None = None) -> RSession:
        """Call the function, and return the session that holds its tables."""
        given = self.model_dump(by_alias=True, exclude_unset=True, exclude={"script", "timeout"})
        options = {name: value for name, value in given.items() if value is not None}
        session = self.loaded.session()
        try:
            session.call(int(rng.integers(2**31 - 1)), options, self.timeout, survey)
        finally:
            later = {n: each for n, each in session.packages.items() if n not in self.versions()}
            _loaded_later.setdefault(self.loaded.token, {}).update(later)
        return session


def _opened(folder: Path, name: str, function: str) -> _Script:
    if not (path := folder / name).is_file():
        raise InputError(f'there is no script "{name}" in {folder}. Correct the path in script.')
    named = mentions_of(Contents(), {path}, (), [folder]).files
    small = [each for each in named if each.is_file() and each.stat().st_size < _MOST_CARRIED_BYTES]
    files = CarriedFiles.of(folder, [path, *small])
    try:
        session = RSession(_rscript(), name, function, files)
    except (RError, NotApplicable, TimeoutError) as error:
        cause = str(error).partition(". It is started")[0]
        raise InputError(f"{name} does not load: {cause}") from None
    if function == "fit" and not session.arguments:
        session.close()
        raise InputError(f"in {name}, fit takes no argument. Write fit <- function(survey) {{...}}")
    _sessions[token := uuid.uuid4().hex] = session
    return _Script(token, name, function, files, dict(session.arguments), dict(session.versions))


def _rscript() -> str:
    if (program := shutil.which("Rscript")) is None:
        raise InputError(
            'there is no program "Rscript". Install R, and put its folder on the PATH.'
        )
    return program


def _field(name: str, default: str) -> tuple[Any, Any]:
    """An argument whose default is one value takes one value, so a list of them makes a grid."""
    text = re.sub(r"^(-?\d+)L$", r"\1", {"TRUE": "true", "FALSE": "false"}.get(default, default))
    with suppress(ValueError):
        if isinstance(value := json.loads(text, parse_constant=list), bool | int | float | str):
            return _Single, Field(value, alias=name)
    return Any, Field(None, alias=name)


def _summary(path: Path, function: str) -> str:
    """With the comment that the script begins with, if it has one."""
    lines = path.read_text("utf-8-sig", errors="replace").splitlines()
    first = next((line for line in lines if line.strip() and not line.startswith("#!")), "")
    comment = first.lstrip("#' ") if first.startswith("#") and path.name not in first else ""
    return f"The R function {function} in {path.name}. {comment}".strip()


@atexit.register
def _close_all() -> None:
    while _sessions:
        _sessions.popitem()[1].close()
