"""Keeping the paths of one person's machine out of results that they may share.

In memory a path is absolute. On disk it starts from the results folder or from simbench's own, so
it still leads to the right place when a project is moved as a whole.
"""

import os
import re
from collections.abc import Callable
from pathlib import Path
from typing import Any

_RESULTS, _INSTALLED = "<results>/", "<installed>/"
_INSTALLED_IN = Path(__file__).resolve().parents[2]
_BUNDLED = re.compile(r"(simbench_)?(scenarios|estimators)|simbench")


def without_absolute_paths(content: Any, folder: Path) -> Any:
    def shortened(text: str) -> str:
        path = Path(text)
        if not (path.is_absolute() and len(path.parts) > 2 and os.path.exists(text)):  # noqa: PTH110 (it never raises)
            return text
        if path.is_relative_to(_INSTALLED_IN):
            inside = path.relative_to(_INSTALLED_IN)
            if inside.parts and _BUNDLED.fullmatch(inside.parts[0]):
                return _INSTALLED + inside.as_posix()
        try:
            return _RESULTS + Path(os.path.relpath(path, folder.resolve())).as_posix()
        except ValueError:  # on another drive
            return text

    return _with_each_text(content, shortened)


def with_absolute_paths(content: Any, folder: Path) -> Any:
    def restored(text: str) -> str:
        for mark, start in ((_RESULTS, folder), (_INSTALLED, _INSTALLED_IN)):
            if text.startswith(mark):
                return os.path.normpath(start.resolve() / text.removeprefix(mark))
        return text

    return _with_each_text(content, restored)


def _with_each_text(content: Any, change: Callable[[str], str]) -> Any:
    if isinstance(content, dict):
        pairs = (_with_each_text(pair, change) for pair in content.items())
        return dict(pairs)
    if isinstance(content, list | tuple):
        return [_with_each_text(each, change) for each in content]
    return change(content) if isinstance(content, str) else content
