"""What a user can say about how a file is written, whichever method reads it."""

import codecs
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Self

from simbench.errors import InputError, suggest
from simbench.surveys.dates import ORDERS

NO_CODES = "none"


@dataclass(frozen=True)
class Conventions:
    """`ignore` names columns to leave unread. `missing` has codes, each perhaps as HEADER=CODE.

    `dates` is the order of a date's parts, where the dates themselves do not show it.
    """

    ignore: tuple[str, ...] = ()
    missing: tuple[str, ...] = ()
    encoding: str | None = None
    dates: str | None = None

    @classmethod
    def of(cls, ignore: object, missing: object, encoding: str | None, dates: str | None) -> Self:
        """Checked. One column or one code need not be in a list."""
        if dates is not None and dates not in ORDERS:
            raise InputError(f'--dates: there is no order "{dates}". {suggest(dates, ORDERS)}')
        try:
            codecs.encode("", encoding or "utf-8").decode(encoding or "utf-8")
        except (LookupError, ValueError, TypeError, AttributeError):
            raise InputError(
                f'--encoding: there is none named "{encoding}". Use a name such as cp1250, for '
                "Central European Windows, or utf-8."
            ) from None
        return cls(_texts(ignore), _texts(missing), encoding, dates)

    @property
    def may_guess_codes(self) -> bool:
        return NO_CODES not in self.missing


def _texts(given: object) -> tuple[str, ...]:
    if isinstance(given, Iterable) and not isinstance(given, str):
        return tuple(map(str, given))
    return () if given is None else (str(given),)
