"""Warnings for unused columns that suggest another reading of a sheet.

They go by how a column varies among the rows of one site. Its header is only a further hint.
"""

import json
import re
from collections.abc import Iterator

import numpy as np
import polars as pl

from simbench.arrays import Floats, Ints
from simbench.surveys import dates
from simbench.surveys.sheet_layout import SheetLayout, cells_of, is_year, names_a_species
from simbench.surveys.survey import Survey

_NAMES_A_PERIOD = re.compile(r"(?i)year|^yr$|season|period|session|jahr|ann[eé]e")
_NAMES_A_VISIT = re.compile(r"(?i)obs|visit|rep|occasion|pass|round|surveyor|crew|diver")
_NAMES_A_SIZE = re.compile(r"(?i)size|number|^num|^n$|^no\.?$|individuals|flock|cluster|qty|abund")
_LONGEST_SEASON_DAYS = 200
_MOST_LEVELS = 300
_SHUFFLES, _RARE = 1000, 0.004


def other_readings(survey: Survey, layout: SheetLayout) -> Iterator[str]:
    site, unused = layout.site_of_row(survey), layout.unused(survey)
    if layout.row == "site":
        yield from _stacked_species(survey, layout, unused)
        return
    recorded = layout.animals(survey) > 0
    if layout.row == "visit":
        recorded = survey.table[layout.counts[0]].is_not_null().to_numpy()
    # Years break closure even where a formula uses them.
    periods = [n for n in survey.file_columns if n not in unused and _is_period(survey.table[n])]
    read = {survey.header(name) for name in (*layout.counts, *layout.measures)}
    judge = _among_visits if layout.row == "visit" else _among_detections
    as_periods, others = [], []
    for name in (*unused, *(name for name in periods if name not in read)):
        cells = survey.table[name]
        known = cells.is_not_null().to_numpy() & (recorded | _is_period(cells))
        if known.sum() < 0.8 * recorded.sum() or not known.any():
            continue
        level = cells.filter(known).rank("dense").to_numpy().astype(np.int64) - 1
        if len(_pairs(site[known], level)[0]) == len(np.unique(site[known])):
            continue  # it has one value a site
        if warning := _as_period(survey.take(known), layout, name, site[known]):
            as_periods.append(warning)
        elif warning := judge(survey.take(known), layout, name, site[known], level):
            others.append(warning)
    # Among visits, years that are read wrongly make other columns look wrong too.
    yield from as_periods if as_periods and layout.row == "visit" else [*as_periods, *others]


def _is_period(cells: pl.Series) -> bool:
    return is_year(cells) or bool(_NAMES_A_PERIOD.search(cells.name))


def _unit_with(survey: Survey, layout: SheetLayout, name: str) -> str:
    columns = json.dumps([*layout.unit, name], separators=(",", ":"), ensure_ascii=False)
    return f"--set '{layout.option}={columns}'"


def _as_period(survey: Survey, layout: SheetLayout, name: str, site: Ints) -> str | None:
    cells, pooled = survey.table[name], f"were read as one {layout.noun} with one set of animals"
    if _is_period(cells):
        return (
            f'"{name}" varies within a {layout.noun}, like a year, but all of its rows {pooled}. '
            f"If the animals can change in between, add {_unit_with(survey, layout, name)}."
        )
    if dates.kind_of(cells) == "date":
        days = pl.DataFrame({"site": site, "day": dates.as_numbers(cells, "date")})
        spans = days.group_by("site").agg(pl.max("day") - pl.min("day"))["day"].to_numpy()
        if np.nanmax(spans, initial=0) > _LONGEST_SEASON_DAYS:
            return (
                f'"{name}" spans up to {np.nanmax(spans):.0f} days within a {layout.noun}, whose '
                f"rows {pooled}. If these are several seasons, add a column for the year, and "
                f"{_unit_with(survey, layout, 'year')}."
            )
    return None


def _among_visits(
    survey: Survey, layout: SheetLayout, name: str, site: Ints, level: Ints
) -> str | None:
    """Blocks of visits that every site has, or within which the counts are alike."""
    sizes, pair = _pairs(site, level)
    is_text = survey.table[name].dtype == pl.String and not dates.kind_of(survey.table[name])
    is_crossed = len(sizes) == len(np.unique(site)) * (level.max() + 1) and np.ptp(sizes) == 0
    is_blocked = is_crossed and (sizes[0] > 1 or is_text) and not _NAMES_A_VISIT.search(name)
    counts = layout.animals(survey)
    if not (names_a_species(name) or is_blocked or _counts_follow(counts, site, pair)):
        return None
    return (
        f'"{name}" divides the rows of a {layout.noun} into sets, like a year or a species, but all '
        f"were read as visits to the same animals. If it is a time, add "
        f"{_unit_with(survey, layout, name)}; if a species, --by {name}; and if it only affects "
        f"what is seen, put it in the formula for detection."
    )


def _counts_follow(counts: Floats, site: Ints, pair: Ints) -> bool:
    """Whether a site's counts are more alike within a level than when they are shuffled."""
    sizes = np.bincount(pair)
    if sizes.mean() < 1.5:
        return False
    order, rng = np.argsort(site, kind="stable"), np.random.default_rng(0)
    values, pair, site = np.sqrt(counts[order]), pair[order], site[order]

    def likeness(each: Floats) -> float:
        return float((np.bincount(pair, each) ** 2 / sizes).sum())

    observed, as_large = likeness(values) - 1e-9, 0
    for _ in range(_SHUFFLES):
        as_large += likeness(values[np.argsort(site + rng.random(len(site)))]) >= observed
        if as_large >= _RARE * _SHUFFLES:
            return False
    return True


def _among_detections(
    survey: Survey, layout: SheetLayout, name: str, site: Ints, level: Ints
) -> str | None:
    cells, levels = survey.table[name], int(level.max()) + 1
    if cells.dtype.is_numeric():
        values = cells.to_numpy()
        place = pl.DataFrame({"site": site}).select(pl.int_range(pl.len()).over("site") + 1)
        if (values % 1).any() or (values == place.to_series().to_numpy()).all():
            return None
        if not layout.counts and _is_like_sizes(values, site, name):
            return (
                f'"{name}" looks like a group size, but each row was read as one animal: '
                f"{len(values):,} in all, where its sum is {values.sum():,.0f}. If it is one, add "
                f"--column count={name}."
            )
        if levels > 12 and not names_a_species(name):
            return None
    if dates.kind_of(cells) == "clock" or levels > min(max(len(level) / 3, 4), _MOST_LEVELS):
        return None
    return (
        f'"{name}" varies within a {layout.noun}, like a species or a visit, but its {levels} values '
        f"were pooled. If it is a species, add --by {name} or --where {name}=VALUE; if a visit, "
        f"{_unit_with(survey, layout, name)}."
    )


def _is_like_sizes(values: Floats, site: Ints, name: str) -> bool:
    """Small groups are commoner than large ones, and unlike visits they come in no order."""
    if values.min() < 1:
        return False
    order = np.argsort(site, kind="stable")
    is_sorted = (np.diff(values[order])[np.diff(site[order]) == 0] >= 0).all()
    is_skewed = values.min() <= 2 and values.mean() < (values.min() + values.max()) / 2
    return bool(_NAMES_A_SIZE.search(name) or (is_skewed and not is_sorted))


def _stacked_species(survey: Survey, layout: SheetLayout, unused: list[str]) -> Iterator[str]:
    """Each place has a row for each value of some column that is not a year."""
    names, text = layout.label_columns(survey), cells_of(survey)
    for name in unused:
        if (levels := text[name].n_unique()) < 2 or _is_period(survey.table[name]):
            continue
        is_crossed = names[1:] == [name] and len(text) > 0.8 * levels * text[names[0]].n_unique()
        if is_crossed or (names_a_species(name) and levels < len(text)):
            yield (
                f'"{name}" has {levels} values, like species, but its rows were fitted together as '
                f"separate {layout.noun}s. To fit each by itself, add --by {name}; or put it in a "
                "formula."
            )


def _pairs(site: Ints, level: Ints) -> tuple[Ints, Ints]:
    """How many rows each pair of site and level has, and which pair each row is of."""
    _, pair, sizes = np.unique(
        site * (level.max() + 1) + level, return_inverse=True, return_counts=True
    )
    return sizes, pair
