"""Saying what went wrong inside a plugin, and on which line of the user's code."""

import os
import re
import sysconfig
import traceback
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

_HARNESS = str(Path(__file__).parent) + os.sep
_LIBRARY = re.compile(r"[/\\](site|dist)-packages[/\\]|^<frozen ")
_STANDARD_LIBRARY = str(Path(traceback.__file__).parent)
_LONGEST_CAUSE = 600
_MOST_WARNINGS = 20
_ABOUT_CODE = (DeprecationWarning, PendingDeprecationWarning, ImportWarning, ResourceWarning)


def cause_of(error: BaseException) -> str:
    """One line: the error, and the last line of the plugin's own that led to it."""
    if (frame := _users_line(error)) is None:
        return _words(error)
    code = f": {frame.line[:200]}" if frame.line else ""
    return f"{_words(error)} ({frame.filename}, line {frame.lineno}{code})"


def located(error: BaseException) -> str:
    """The same with the place first, as for a fault that is to be mended."""
    frame = _users_line(error)
    return f"{frame.filename}, line {frame.lineno}: {_words(error)}" if frame else _words(error)


def failure_message(error: BaseException, advice: str = "") -> str:
    """The traceback, ending in a line that can stand for it."""
    whole = "".join(traceback.format_exception(error))
    return _without_folders(f"{whole}{cause_of(error)} {advice}".strip())


def _without_folders(text: str) -> str:
    """The message is stored, and results are shared, so it should not show where things live."""
    libraries = (sysconfig.get_path(name) for name in ("purelib", "stdlib"))
    folders = [*libraries, str(Path(_HARNESS).parent), str(Path.cwd()), os.path.expanduser("~")]  # noqa: PTH111
    for folder in sorted(folders, key=len, reverse=True):
        if len(Path(folder).parts) > 1:
            text = text.replace(folder + os.sep, "")
    return text


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """On leaving, the list holds each distinct Python warning that could bear on the numbers."""
    texts: list[str] = []
    with warnings.catch_warnings(record=True, action="always") as caught:
        try:
            yield texts
        finally:
            found = dict.fromkeys(
                f"{each.category.__name__}: {' '.join(str(each.message).split())}"
                for each in caught or ()
                if not issubclass(each.category, _ABOUT_CODE)
            )
            texts += list(found)[:_MOST_WARNINGS]


def _is_users(file: str) -> bool:
    is_command = Path(file).name in ("command.py", "estimate_rows.py", "r.py") and any(
        folder.name.endswith(("estimators", "scenarios")) for folder in Path(file).parents[:2]
    )
    return not (
        is_command or file.startswith((_HARNESS, _STANDARD_LIBRARY)) or _LIBRARY.search(file)
    )


def _users_line(error: BaseException) -> traceback.FrameSummary | None:
    frames = traceback.extract_tb(error.__traceback__)
    return next((frame for frame in reversed(frames) if _is_users(frame.filename)), None)


def _words(error: BaseException) -> str:
    words = " ".join(str(error).split())
    if len(words) > _LONGEST_CAUSE:
        words = words[:_LONGEST_CAUSE] + "..."
    return f"{type(error).__name__}: {words}"
