"""Slips in the shape of a design file, which a message about types would not explain."""

from collections.abc import Mapping
from typing import Any

from simbench.errors import InputError

_TABLES = ("scenario", "search", "smallest", "cost", "pilot", "grid")
_OF_A_REQUIREMENT = ("alpha", "alternative", "change", "quantity", "metric", "at_least", "at_most")
_OF_THE_FILE = ("budget", "minimise", "maximise", "tolerance", "max_replicates", "replicates")
_SIDES = ("sides", "sided", "one_sided", "two_sided", "tails", "tail", "test", "direction")


def check_shape(content: Mapping[str, Any], source: str) -> None:
    if isinstance(content.get("require"), dict):
        raise InputError(
            f"{source}: write [[require]], in double brackets, since a design can have several "
            "requirements. In Python, give a list of them."
        )
    for name in _TABLES:
        if isinstance(content.get(name), list):
            raise InputError(f"{source}: write [{name}], in single brackets: there is only one.")
    if isinstance(fit := content.get("pilot"), str):
        raise InputError(f'{source}: write [pilot], and on the line below it fit = "{fit}".')
    for key in _OF_A_REQUIREMENT:
        if key in content:
            raise InputError(f"{source}: {key} belongs to a requirement. Put it in [[require]].")


def check_aim_shape(table: Mapping[str, Any], place: str) -> None:
    for key, value in table.items():
        if key in _SIDES:
            raise InputError(
                f'{place}: unknown key "{key}". For a one-sided test, write alternative = "less" '
                'for a decline, or "greater" for an increase.'
            )
        if key in _OF_THE_FILE:
            raise InputError(f"{place}: {key} belongs at the top of the file, above any [heading].")
        if key == "change" and not isinstance(value, dict):
            raise InputError(
                f"{place}: change names what differs between two surveys, as in change = "
                "{ lambda = -0.25 }. For a yearly trend, set annual_change in [scenario] instead."
            )
        for given in value.values() if isinstance(value, dict) else [value]:
            if isinstance(given, str) and given.strip().endswith("%"):
                raise InputError(
                    f'{place}: {key} cannot be "{given}". Write a plain number: 0.8 for 80% of '
                    "power, coverage, cv, alpha or change, and 15 for a percent error of 15%."
                )


def check_yearly_change(settings: Any, place: str) -> None:
    """`settings` may hold a number, a list of choices, or a range, under `annual_change`."""
    given = settings.get("annual_change")
    values = given.values() if isinstance(given, dict) else given
    for value in values if isinstance(given, dict | list) else [given]:
        if isinstance(value, int | float) and value <= -1:
            raise InputError(
                f"{place}: annual_change is a share. For a decline of {-value:g}% a year, write "
                f"{value / 100:g}."
            )
