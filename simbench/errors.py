"""The errors that users are meant to read."""

import difflib
from collections.abc import Collection, Iterable

_LONGEST_LIST, _NEAREST = 300, 5  # characters, and names


class InputError(ValueError):
    """Bad input. The message names the place, the cause and the fix."""


class NotApplicable(Exception):
    """Raised by an estimator that has no answer for a survey; the fit is recorded as skipped."""


def suggest(name: str, choices: Iterable[str]) -> str:
    """A sentence that offers the nearest valid name; or else all, or the nearest few of many."""
    by_case = {choice.lower(): choice for choice in choices}
    if near := difflib.get_close_matches(name.lower(), by_case, n=1, cutoff=0.7):
        return f'Did you mean "{by_case[near[0]]}"?'
    if not by_case:
        return "There are none; remove it."
    every = ", ".join(by_case.values())
    if not name or len(every) <= _LONGEST_LIST or len(by_case) <= _NEAREST:
        return f"Choose from: {every}."
    near = difflib.get_close_matches(name.lower(), by_case, n=_NEAREST, cutoff=0)
    return f"The nearest of the {len(by_case):,} are: {', '.join(by_case[n] for n in near)}."


def suggest_and_list(name: str, choices: Collection[str]) -> str:
    """`suggest`, with all the valid names even when one is near."""
    nearest, every = suggest(name, choices), suggest("", choices)
    return f"{nearest} {every}" if nearest.endswith("?") else every
