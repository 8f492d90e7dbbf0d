"""What a check finds."""

import traceback
from collections.abc import Callable
from pathlib import Path
from typing import Literal, NamedTuple

from simbench.errors import NotApplicable

_HARNESS = Path(__file__).parents[1]


class Outcome(NamedTuple):
    check: str
    result: Literal["passed", "failed", "does not apply"]
    detail: str


class Failure(Exception):
    """A check's own finding, as against an error inside the plugin."""


def attempt(name: str, check: Callable[[], str]) -> Outcome:
    """A check returns what it saw if all is well, and raises otherwise."""
    try:
        return Outcome(name, "passed", check())
    except NotApplicable as reason:
        return Outcome(name, "does not apply", str(reason))
    except Failure as failure:
        return Outcome(name, "failed", str(failure))
    except (Exception, SystemExit) as error:
        return Outcome(name, "failed", located(error))


def located(error: BaseException) -> str:
    """An error, with the last line of the plugin's own that led to it."""
    frames = [
        frame
        for frame in traceback.extract_tb(error.__traceback__)
        if not Path(frame.filename).is_relative_to(_HARNESS)
    ]
    own = [frame for frame in frames if "site-packages" not in frame.filename] or frames[:1]
    place = f"{own[-1].filename}, line {own[-1].lineno}: " if own else ""
    return f"{place}{type(error).__name__}: {error}"
