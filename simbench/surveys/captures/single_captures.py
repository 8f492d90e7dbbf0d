"""Reading a row for each capture, and finding the occasion of each from its time."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from simbench.arrays import Bools, Floats, Ints
from simbench.surveys import dates
from simbench.surveys.captures.captures import Captures
from simbench.surveys.occasions import ranks, required_times
from simbench.surveys.sheet_layout import cells_of
from simbench.surveys.survey import Survey

MOST_OCCASIONS = 200
_CAPTURES_AN_OCCASION = 4  # with fewer, an occasion may well have none
_MOST_CHECKS_A_DAY, _CAPTURES_A_CHECK = 4, 3


class _Occasions(NamedTuple):
    """The `place` of each row among the occasions, from 0, and what they are called."""

    place: Ints
    labels: tuple[str, ...] = ()
    notes: tuple[str, ...] = ()
    doubts: tuple[str, ...] = ()


def from_single_captures(
    survey: Survey, columns: dict[str, str], occasions: int | None, is_lost: Bools
) -> tuple[Captures, Ints]:
    """The captures, and the first row of each animal. A negative occasion is a loss."""
    column, animal = columns["occasion"], survey.groups([columns["animal"]])
    times = required_times(survey, column)
    if dates.kind_of(survey.table[column]) == "date":
        found = _by_day(survey, column, times)
    else:
        is_lost, found = is_lost | (times < 0), _by_number(survey, column, abs(times), occasions)
    most = occasions or MOST_OCCASIONS
    reason = f"but there are at most {most} occasions. Number them from 1."
    survey.refuse(column, found.place >= most, reason)

    histories = np.zeros((animal.max(initial=-1) + 1, occasions or found.place.max(initial=0) + 1))
    caught = survey.counts("caught", most=1) if "caught" in columns else np.ones(len(survey))
    np.maximum.at(histories, (animal, found.place), caught)
    lost_at = np.full(len(histories), MOST_OCCASIONS)
    np.minimum.at(lost_at, animal[is_lost], found.place[is_lost])
    reason = "after this animal was lost. Check its mark, or the row that has the loss."
    survey.refuse(column, (found.place > lost_at[animal]) & (caught > 0), reason)
    data = Captures.of(histories, np.ones(len(histories)), lost_at < MOST_OCCASIONS)
    data = replace(
        data, labels=found.labels, notes=(*found.notes, *data.notes), doubts=found.doubts
    )
    return data, np.unique(animal, return_index=True)[1]


def _by_number(survey: Survey, column: str, times: Floats, occasions: int | None) -> _Occasions:
    """Numbers from 1 keep any occasion with no capture. Days of the year only give the order."""
    distinct = np.unique(times)
    is_whole = not (distinct % 1).any() and distinct.min(initial=1) >= 1
    last, is_thin = int(distinct.max(initial=0)), len(times) < _CAPTURES_AN_OCCASION * len(distinct)
    is_from_1 = 2 * len(distinct) >= last and (is_thin or 1 in distinct)
    if is_whole and (last <= occasions if occasions else is_from_1):
        doubt = (
            f"{last - len(distinct)} of the {last} occasions have no capture, though the others "
            f"have many. If no traps were set then, add --set occasions={len(distinct)}; and if "
            f"they were, --set occasions={last}."
        )
        is_odd = last > len(distinct) and not (is_thin or occasions)
        return _Occasions(times.astype(np.int64) - 1, doubts=(doubt,) if is_odd else ())
    if is_whole and is_from_1 and len(distinct) != occasions:
        return _Occasions(times.astype(np.int64) - 1)  # too many for the option, and so refused
    place = ranks(times)
    labels = cells_of(survey)[column].gather(np.unique(place, return_index=True)[1])
    text = (
        f"The {len(distinct)} values of {survey.header(column)} are the occasions, from "
        f"{labels[0]} to {labels[-1]}. If there were more, with no capture, add --set "
        "occasions=NUMBER."
    )
    if len(distinct) > len(times) / 2 or (is_whole and distinct.min() <= 2):
        return _Occasions(place, tuple(labels), doubts=() if occasions else (text,))
    return _Occasions(place, tuple(labels), notes=(text,))


def _by_day(survey: Survey, column: str, times: Floats) -> _Occasions:
    """An occasion is a day, or a night; or a check of the traps, if its captures share a time."""
    day, hour = np.divmod(np.round(times * 24, 6), 24)
    checks = len(np.unique(times))
    has_checks = checks <= min(
        _MOST_CHECKS_A_DAY * len(np.unique(day)), len(times) / _CAPTURES_A_CHECK
    )
    has_checks &= len(np.unique(hour)) <= _MOST_CHECKS_A_DAY
    is_after_midnight = dates.across_midnight(hour) >= 24
    if has_checks and hour.any():
        starts, noun = np.round(times * 24 * 60).astype("datetime64[m]"), "date and time"
    else:
        starts = (day - is_after_midnight).astype("datetime64[D]")
        noun = "night" if is_after_midnight.any() else "day"
    distinct, place = np.unique(starts, return_inverse=True)
    labels = tuple(str(each).replace("T", " ") for each in distinct)
    note = (
        f"Each {noun} with a capture is one occasion: {len(labels)} from {labels[0]} to "
        f"{labels[-1]}. If there were more, with no capture, add --set occasions=NUMBER."
    )
    span = (distinct[-1] - distinct[0]).astype("timedelta64[D]").astype(int)
    doubt = (
        f'"{survey.header(column)}" spans {span:,} days, but was read as one closed population. If '
        "these are several seasons, add a column for the year, and --by year."
    )
    return _Occasions(place, labels, (note,), (doubt,) if span > dates.LONGEST_SEASON_DAYS else ())
