"""Pieces of a command, written so that they can be pasted as they stand."""

import json
import re
import shlex
from collections.abc import Sequence


def flag(name: str, value: str) -> str:
    """Such as `--by 'Bird name'`."""
    return f"{name} {shlex.quote(value)}"


def setting(option: str, value: str | Sequence[str]) -> str:
    """Such as `--set scale=wind`, or `--set 'unit=["site","year"]'` for a list."""
    if not isinstance(value, str):
        value = json.dumps(list(value), separators=(",", ":"), ensure_ascii=False)
    return flag("--set", f"{option}={value}")


def in_formula(header: str) -> str:
    """A header that is not a plain name needs backticks there."""
    return header if re.fullmatch(r"[^\W\d][\w.]*", header) else f"`{header}`"
