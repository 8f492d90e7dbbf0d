"""The errors that users are meant to read."""

import difflib
from collections.abc import Collection, Iterable


class InputError(ValueError):
    """Bad input. The message names the place, the cause and the fix."""


class NotApplicable(Exception):
    """Raised by an estimator that has no answer for a survey; the fit is recorded as skipped."""


def suggest(name: str, choices: Iterable[str]) -> str:
    """A sentence that offers the nearest valid name, or failing that all of them."""
    by_case = {choice.lower(): choice for choice in choices}
    if near := difflib.get_close_matches(name.lower(), by_case, n=1, cutoff=0.7):
        return f'Did you mean "{by_case[near[0]]}"?'
    return (
        f"Choose from: {', '.join(by_case.values())}." if by_case else "There are none; remove it."
    )


def suggest_and_list(name: str, choices: Collection[str]) -> str:
    """`suggest`, with all the valid names even when one is near."""
    nearest, every = suggest(name, choices), suggest("", choices)
    return every if nearest == every else f"{nearest} {every}"
