"""Warnings for unused columns whose headers say that they matter, such as an effort or a weight."""

import re
from collections.abc import Callable, Iterator

import numpy as np
import polars as pl

from simbench.surveys import column_hints as hints
from simbench.surveys.advice import flag, in_formula, setting
from simbench.surveys.cells import as_counts
from simbench.surveys.sheet_layout import SheetLayout
from simbench.surveys.survey import Survey, series

Judge = Callable[[Survey, SheetLayout, str], str | None]

_NUMBERED = re.compile(r"(.*?)[._ ]?\d+")
_SAYS_A_FURTHER_VISIT = re.compile(r"(?i)\d|visit|pass|survey|extra|repeat|late|final")


def warning_for(survey: Survey, layout: SheetLayout, name: str) -> str | None:
    """What an unused column looks like, and what to type if it is that."""
    judges: tuple[Judge, ...] = (_as_further_visit, _as_frequency, _as_stratum_size, _as_weight)
    judges += (_as_area, _as_effort, _as_session)
    if layout.row == "animal":  # its weight and its length are its own
        judges = (
            (_as_further_visit,) if layout.noun == "animal" else (_as_further_visit, _as_effort)
        )
    return next(filter(None, (judge(survey, layout, name) for judge in judges)), None)


def _as_further_visit(survey: Survey, layout: SheetLayout, name: str) -> str | None:
    if layout.row not in ("site", "animal") or len(layout.counts) < 2:
        return None
    cells, counts = as_counts(survey.table[name]), [survey.header(each) for each in layout.counts]
    if (
        cells.count() <= survey.table[name].count() / 2
        or not ((cells >= 0) & (cells % 1 == 0)).all()
    ):
        return None
    stems = {re.sub(r"\d.*", "", each).strip("._ ").casefold() for each in counts}
    is_like_them = bool(re.search(r"\d", name)) and (
        re.sub(r"\d.*", "", name).strip("._ ").casefold() in stems
    )
    if not is_like_them:
        columns = list(survey.file_columns)
        places = [columns.index(each) for each in counts if each in columns]
        place = columns.index(name)
        is_next = place == max(places, default=-2) + 1 and _SAYS_A_FURTHER_VISIT.search(name)
        is_among = min(places, default=0) < place < max(places, default=0)
        if _is_covariate_of_visits(survey, name) or not (is_among or is_next):
            return None
    in_order = [each for each in survey.file_columns if each in (*counts, name)]
    return (
        f'"{name}" looks like a further {layout.counts_are or "column of counts"}, but it was not '
        f"read. If it is one, add {setting('counts', in_order)}."
    )


def _as_frequency(survey: Survey, layout: SheetLayout, name: str) -> str | None:
    values = _positive(survey, name, least=0)
    if not hints.names_a_frequency(name) or values is None or (values % 1).any():
        return None
    if (values == 1).all() or (layout.row == "detection" and not layout.counts):
        return None  # among detections it is warned of as a group's size
    fix = "repeat the rows"
    if "frequency" in layout.roles:
        fix = f"add {flag('--column', f'frequency={name}')}"
    return (
        f'"{name}" looks like the number of {layout.noun}s that a row stands for, but each row was '
        f"read once. If it is, {fix}."
    )


def _as_stratum_size(survey: Survey, layout: SheetLayout, name: str) -> str | None:
    if not hints.names_a_stratum_size(name) or not _is_of_sites(survey, layout, name):
        return None
    return (
        f'"{name}" looks like the number of units in a stratum, but it was not used, so the '
        f"estimates are for the surveyed {layout.noun}s alone. If it is one, add "
        f"{flag('--column', f'stratum_units={name}')}."
    )


def _as_weight(survey: Survey, layout: SheetLayout, name: str) -> str | None:
    if not hints.names_a_weight(name) or (values := _positive(survey, name)) is None:
        return None
    if (values == 1).all() or (
        layout.row == "detection" and not _is_of_sites(survey, layout, name)
    ):
        return None
    return (
        f'"{name}" may say how many units each {layout.noun} stands for, but all were given the '
        f"same weight. If it does, add {flag('--column', f'weight={name}')}."
    )


def _as_area(survey: Survey, layout: SheetLayout, name: str) -> str | None:
    if not hints.names_an_extent(name) or not _is_of_sites(survey, layout, name):
        return None
    if "area" in layout.roles and not hints.names_a_length(name):
        if name == survey.header("area"):
            return (
                f'"{name}" varies within a stratum, so it was not read as a stratum\'s area. If it '
                "is one, name the column of strata with --column stratum=HEADER."
            )
        return (
            f'"{name}" looks like an area, but it was not used. If it is that of the stratum, add '
            f"{flag('--column', f'area={name}')}."
        )
    if survey.table[name].drop_nulls().n_unique() == 1:
        return None
    return (
        f'"{name}" looks like a size, but the {layout.noun}s were taken to be alike in that. '
        f"{_with_term(layout, 'extent', name)}For a region's total, give each stratum's number of "
        "units in a column stratum_units."
    )


def _as_effort(survey: Survey, layout: SheetLayout, name: str) -> str | None:
    stem = name
    if (numbered := _NUMBERED.fullmatch(name)) and _is_covariate_of_visits(survey, name):
        stem = numbered[1]
    columns = list(series(stem, survey.file_columns).values()) if stem != name else [name]
    if not hints.names_an_effort(stem) or name != columns[0]:
        return None
    each = [_positive(survey, column, least=0) for column in columns]
    values = np.concatenate([[], *(part for part in each if part is not None)])
    if layout.row == "detection" and not _is_of_sites(survey, layout, name):
        return None
    if "effort" in layout.roles and (values > 1).any():
        return (
            f'"{name}" looks like an effort, but it was not used. If it is the length of a line, '
            f"or the visits to a point, add {flag('--column', f'effort={name}')}."
        )
    if len(np.unique(values)) < 2:
        return None
    return (
        f'"{name}" looks like an effort, but all effort was taken to be equal. '
        f"{_with_term(layout, 'effort', stem)}"
    ).strip()


def _as_session(survey: Survey, layout: SheetLayout, name: str) -> str | None:
    levels = survey.table[name].drop_nulls().n_unique()
    if layout.row != "site" or not hints.names_a_session(name) or levels < 2:
        return None
    return (
        f'"{name}" has {levels} values, but its rows were fitted together as separate '
        f"{layout.noun}s, and a total adds them up. To fit each by itself, add "
        f"{flag('--by', name)}."
    )


def _with_term(layout: SheetLayout, purpose: str, name: str) -> str:
    """How to allow for a column, if the method has a formula that can."""
    if (template := layout.terms.get(purpose)) is None:
        return ""
    term = template.replace("{}", in_formula(name))
    return f"To allow for it, add {flag('--set', term)}. "


def _positive(survey: Survey, name: str, least: float = 1e-300) -> np.ndarray | None:
    """Its values, if they are numbers that could be amounts. A standardised covariate is not."""
    cells = survey.table[name].drop_nulls()
    if not cells.dtype.is_numeric() or len(cells) == 0 or not cells.is_finite().all():
        return None
    return cells.cast(pl.Float64).to_numpy() if (cells >= least).all() else None


def _is_of_sites(survey: Survey, layout: SheetLayout, name: str) -> bool:
    """Whether it holds amounts, and one for each site."""
    if _positive(survey, name) is None:
        return False
    pairs = pl.DataFrame({"site": layout.site_of_row(survey), "value": survey.table[name]})
    return pairs.drop_nulls().n_unique() == pairs.drop_nulls()["site"].n_unique()


def _is_covariate_of_visits(survey: Survey, name: str) -> bool:
    numbered = _NUMBERED.fullmatch(name)
    return numbered is not None and len(series(numbered[1], survey.file_columns)) > 1


def zeros_left_out(survey: Survey, layout: SheetLayout) -> Iterator[str]:
    """Where many counts are 1 and none is 0, the zeros were probably not written down."""
    if layout.row not in ("site", "visit") or not layout.counts:
        return
    if not layout.is_closed or layout.counts_are == "year":  # schemes often list only held sites
        return
    counts = np.concatenate([as_counts(survey.table[name]).to_numpy() for name in layout.counts])
    made = counts[~np.isnan(counts)]
    ones = int((made == 1).sum())
    has_gaps = len(made) < len(counts) or np.ptp(np.bincount(layout.site_of_row(survey))) > 0
    if has_gaps and not (made == 0).any() and ones >= max(10, len(made) / 5):
        yield (
            f"No count is 0, though {ones:,} are 1. A survey that has an empty cell, a dash or no "
            "row was read as not made. If it was made and found nothing, enter 0 for it."
        )
