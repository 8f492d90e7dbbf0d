"""Which estimators could read a file that the chosen one could not."""

from collections.abc import Mapping
from contextlib import suppress

from simbench.errors import InputError
from simbench.plugins.registry import NotAPlugin, Registry
from simbench.surveys.field_data import read_survey
from simbench.surveys.files import Data
from simbench.surveys.survey import SurveyKind

_MOST_KINDS = 2
_RECOMMENDED = ("pooled", "catch_ratio", "n_mixture", "time_to_detection")


def advice(data: Data, chosen: SurveyKind, columns: Mapping[str, str], sheet: str | None) -> str:
    """A sentence that starts with a space, or nothing if the file may be of the chosen kind."""
    if _can_read(data, chosen, columns, sheet):
        return ""
    registry, readers = Registry(), dict[str, tuple[SurveyKind, str]]()
    for name in sorted(registry.estimators.names, key=lambda name: name not in _RECOMMENDED):
        with suppress(InputError, NotAPlugin):
            kind = registry.estimators.get(name, "").reads
            if kind.check and kind.name != chosen.name:
                readers.setdefault(kind.name, (kind, name))
    fitting = [each for each in readers.values() if _can_read(data, each[0], {}, sheet)]
    most = max((len(kind.columns) for kind, _ in fitting), default=0)
    offers = [
        f"{kind.name.replace('_', ' ')} data, for --estimator {name}"
        for kind, name in fitting
        if len(kind.columns) == most
    ]
    return f" The file could be read as {', or as '.join(offers[:_MOST_KINDS])}." if offers else ""


def _can_read(data: Data, kind: SurveyKind, columns: Mapping[str, str], sheet: str | None) -> bool:
    try:
        read_survey(data, kind, needs={}, columns=columns, sheet=sheet)
    except InputError:
        return False
    return True
