"""Reading a table of estimates that were made elsewhere: which column is what, and its numbers."""

import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
from scipy import special

from simbench.arrays import Floats
from simbench.errors import InputError, suggest
from simbench.estimates import LEVELS, as_level
from simbench.surveys.conventions import NO_CODES, Conventions
from simbench.surveys.field_data import match_headers, read_with_roles
from simbench.surveys.files import Data
from simbench.surveys.survey import Survey, SurveyKind

Named: TypeAlias = Mapping[str, str | Sequence[str]]
"""The user's headers by role. `cell` and `estimator` may have several, and "none" is no column."""

FACTOR_ROLES = ("cell", "estimator")
_LABELS = (*FACTOR_ROLES, "quantity", "replicate", "unit")
_NUMBERS = ("estimate", "truth", "mean", "se", "sd", "df", "p_value")
_INTERVAL_END = re.compile(r"(lower|upper)_(\d+(?:\.\d+)?)", re.IGNORECASE)
_P_VALUE = re.compile(r"p[._ -]?val(ue)?", re.IGNORECASE)
_MOST_LISTED = 12


@dataclass(frozen=True)
class Numbers:
    """Columns by role, with NaN where a row has none, and sentences on how they were read."""

    columns: dict[str, Floats]
    levels: list[float]
    notes: list[str]
    warnings: list[str]


def read_estimates(data: Data, named: Named, truth: float | None, sheet: str | None) -> Survey:
    """In its `headers`, the second column of a role is `cell 2`, and so on."""

    def match(source: str, found: list[str], given: object) -> dict[str, str]:
        return _headers(source, found, named, has_truth=truth is not None)

    as_written = Conventions(missing=(NO_CODES,))  # a wild estimate is a result, and not a code
    return read_with_roles(data, sheet, match, _is_name, conventions=as_written)


def _is_name(role: str) -> bool:
    """A cell may well be called "null"."""
    return role.partition(" ")[0] in (*FACTOR_ROLES, "quantity")


def roles_of(table: Survey, role: str) -> list[str]:
    return [each for each in table.headers if each.partition(" ")[0] == role]


def _headers(source: str, found: list[str], named: Named, has_truth: bool) -> dict[str, str]:
    chosen = _one_header_each(named, found)
    left_out = {role for role, header in chosen.items() if header == "none" and header not in found}
    chosen = {role: header for role, header in chosen.items() if role not in left_out}
    if has_truth and "truth" in chosen:
        raise InputError(f"{source}: give the true value with --truth or with --column, not both.")
    if "se" in chosen and "sd" in chosen:
        raise InputError(f"{source}: se and sd both mean the standard error. Name only one.")
    ends = [name.lower() for name in (*found, *chosen, *left_out) if _INTERVAL_END.fullmatch(name)]
    factors = [role for role in chosen if role.partition(" ")[0] in FACTOR_ROLES]
    roles = dict.fromkeys([*_LABELS, *_NUMBERS, "lower_95", "upper_95", *ends, *factors], "")
    for role in left_out - roles.keys():
        raise InputError(f'--column {role}=none: unknown role "{role}". {suggest(role, roles)}')
    headers = match_headers(
        source, found, SurveyKind("estimates", optional=roles, has_sites=False), {}, chosen
    )
    spare = [name for name in found if _P_VALUE.fullmatch(name) and name not in headers.values()]
    if len(spare) == 1:
        headers.setdefault("p_value", spare[0])
    if has_truth:
        left_out.add("truth")
    if "sd" in chosen:
        left_out.add("se")
    elif "se" in headers and "se" not in left_out:
        left_out.add("sd")
    headers = {role: header for role, header in headers.items() if role not in left_out}
    if "estimate" not in headers and "p_value" not in headers:
        raise InputError(
            f'{source}: there is no column "estimate". Name the column of estimates with --column '
            f"estimate=HEADER. {suggest('estimate', found)}"
        )
    return headers


def _one_header_each(named: Named, found: list[str]) -> dict[str, str]:
    chosen = {}
    for role, given in named.items():
        headers = [given] if isinstance(given, str) else list(given)
        if role in FACTOR_ROLES:
            lists = ([each] if each in found else each.split(",") for each in headers)
            headers = list(dict.fromkeys(name.strip() for names in lists for name in names))
        elif len(headers) > 1:
            raise InputError(f"--column {role}={headers[1]}: {role} is given twice. Keep one.")
        for number, header in enumerate(headers, 1):
            chosen[role if number == 1 else f"{role} {number}"] = header
    return chosen


def numbers_of(
    table: Survey, named: Named, truth: float | None, levels: Sequence[float], *, tests: bool
) -> Numbers:
    """With `tests`, a table that has no p-values gets those of Wald's test of zero."""
    if truth is None and "truth" not in table.headers and "estimate" in table.headers:
        raise InputError(
            f"{table.source}: give the true value: with --truth NUMBER, or in a column "
            "(--column truth=HEADER)."
        )
    if truth is not None and not np.isfinite(truth):
        raise InputError(f"--truth cannot be {truth}. It should be a finite number.")
    columns = {role: _column(table, role) for role in _NUMBERS}
    for role in ("sd", "se"):
        table.refuse(
            role,
            columns[role] < 0,
            "but it cannot be negative. Empty the cell if the fit gave none.",
        )
    table.refuse(
        "df",
        columns["df"] <= 0,
        "but degrees of freedom are above 0. Empty the cell for a normal interval.",
    )
    is_no_chance = (columns["p_value"] < 0) | (columns["p_value"] > 1)
    table.refuse("p_value", is_no_chance, "but a p-value lies between 0 and 1. Write 5% as 0.05.")
    if "se" in table.headers:
        columns["sd"] = columns["se"]
    if truth is not None:
        columns["truth"][:] = truth
    given = _given_levels(table)
    numbers = Numbers(columns, sorted({*LEVELS, *levels, *given}), [_reading(table)], [])
    _add_intervals(table, numbers, given, named)
    if tests and "p_value" not in table.headers and not np.isnan(columns["sd"]).all():
        with np.errstate(all="ignore"):
            size = np.abs(columns["estimate"] / columns["sd"])
        columns["p_value"] = 2 * special.stdtr(np.nan_to_num(columns["df"], nan=np.inf), -size)
        numbers.notes.append("The p-values are of estimate / se, two-sided, against a value of 0.")
    if "sd" in table.headers and "sd" not in named and _is_like_a_factor(columns["sd"]):
        numbers.warnings.append(
            f'The column "{table.header("sd")}" is read as the standard error, but it has few '
            "distinct values, like a setting of the simulation. If it is one, add --column sd=none."
        )
    return numbers


def _column(table: Survey, role: str) -> Floats:
    if role not in table.headers:
        return np.full(len(table), np.nan)
    return table.numbers(role, allow_empty=True, allow_infinite=role != "truth")


def _given_levels(table: Survey) -> dict[float, str]:
    """Each level that has columns, and how their roles spell it."""
    spellings = {end[2] for end in map(_INTERVAL_END.fullmatch, table.headers) if end}
    levels = {}
    for text in sorted(spellings):
        if not {f"lower_{text}", f"upper_{text}"} <= table.headers.keys():
            raise InputError(
                f"{table.source}: give both lower_{text} and upper_{text}, or neither."
            )
        try:
            levels[as_level(float(text))] = text
        except ValueError as error:
            raise InputError(f"{table.source}, lower_{text}: {error}.") from None
    return levels


@np.errstate(invalid="ignore")
def _add_intervals(
    table: Survey, numbers: Numbers, given: Mapping[float, str], named: Named
) -> None:
    """Where a row has a standard error but no interval, the interval is Wald's or Student's."""
    columns, notes = numbers.columns, numbers.notes
    estimate, sd, df = columns["estimate"], columns["sd"], columns["df"]
    has_error, is_normal = ~np.isnan(estimate) & ~np.isnan(sd), ~np.isfinite(df)
    for level in numbers.levels:
        share = 0.5 + level / 200
        half = sd * np.where(is_normal, special.ndtri(share), special.stdtrit(df, share))
        lower, upper = estimate - half, estimate + half
        if level in given:
            low, high = (f"{end}_{given[level]}" for end in ("lower", "upper"))
            ends = _column(table, low), _column(table, high)
            table.refuse(low, ends[0] > ends[1], f"above {high}. Check the two.")
            may_fill = low not in named or "se" in named or "sd" in named
            gaps = np.isnan(ends[0]) & np.isnan(ends[1]) & has_error & may_fill
            lower, upper = np.where(gaps, lower, ends[0]), np.where(gaps, upper, ends[1])
            if gaps.any():
                notes.append(
                    f"In {gaps.sum()} of the rows the {level:g}% interval is empty, and is made "
                    "from the standard error."
                )
        columns[f"lower_{level:g}"], columns[f"upper_{level:g}"] = lower, upper
    if has_error.any():
        subject = "Intervals at other levels" if given else "Intervals"
        law = "Student's t on df degrees of freedom" if "df" in table.headers else "the normal"
        notes.append(f"{subject} are made from the standard error, by {law}.")
    if "df" in table.headers and (count := (has_error & np.isnan(df)).sum()):
        notes.append(f"In {count} of the rows df is empty, and the normal is used.")


def _reading(table: Survey) -> str:
    order = list(table.file_columns).index
    roles = [
        header if header == role else f"{header} as {role.partition(' ')[0]}"
        for role, header in sorted(table.headers.items(), key=lambda pair: order(pair[1]))
    ]
    unused = [name for name in table.file_columns if name not in table.headers.values()]
    sentence = f"Columns read: {', '.join(roles)}."
    if unused:
        more = ", ..." if len(unused) > _MOST_LISTED else ""
        sentence += f" Not used: {', '.join(unused[:_MOST_LISTED])}{more}."
    return sentence


def _is_like_a_factor(values: Floats) -> bool:
    known = values[~np.isnan(values)]
    return len(known) >= 4 and len(np.unique(known)) <= min(len(known) // 4, 10)
