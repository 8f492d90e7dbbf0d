"""Warnings for unused columns that suggest another reading of a sheet.

They go by how a column varies among the rows of one site. Its header is only a further hint.
"""

from collections.abc import Iterator

import numpy as np
import polars as pl

from simbench.arrays import Floats, Ints
from simbench.surveys import column_hints as hints
from simbench.surveys import dates
from simbench.surveys.advice import flag, in_formula, setting
from simbench.surveys.sheet_layout import SheetLayout, cells_of
from simbench.surveys.survey import Survey
from simbench.surveys.unused_columns import warning_for, zeros_left_out

Doubts = Iterator[tuple[str, str]]
"""Columns, each with its warning."""

_MOST_LEVELS = 300
_MOST_SITES_SHUFFLED = 300
_SHUFFLES, _RARE, _UNUSUAL = 1000, 0.001, 0.02  # rare, since every unused column is tried
_LATEST_CLOCK_TIME = 2400


def other_readings(survey: Survey, layout: SheetLayout) -> Iterator[str]:
    yield from zeros_left_out(survey, layout)
    if layout.needs_order and layout.order_by is None:
        yield (
            f"No column says which {layout.counts_are} a row is, so they were taken in the order "
            f"of the rows. Name such a column with --column {layout.counts_are}=HEADER."
        )
    by_header = {name: warning_for(survey, layout, name) for name in layout.unused(survey)}
    warned = [(name, warning) for name, warning in by_header.items() if warning]
    unused = [name for name, warning in by_header.items() if not warning]
    for name, warning in (*warned, *_by_their_values(survey, layout, unused)):
        yield f"{warning} If it does not matter, add {flag('--ignore', name)}."


def _by_their_values(survey: Survey, layout: SheetLayout, unused: list[str]) -> Doubts:
    if layout.row == "site":
        yield from _stacked_species(survey, layout, unused)
        return
    if layout.row == "animal":
        yield from _several_populations(survey, layout, unused)
        return
    if not layout.is_closed:
        yield from _within_a_year(survey, layout, unused)
        return
    site, recorded = layout.site_of_row(survey), layout.animals(survey) > 0
    if layout.row == "visit":
        recorded = survey.table[layout.counts[0]].is_not_null().to_numpy()
    elif not layout.counts:
        for name in list(unused):
            if warning := _as_group_size(survey.table[name].filter(recorded), site[recorded]):
                unused.remove(name)
                yield name, warning
    # Years break closure even where a formula uses them.
    periods = [name for name in survey.file_columns if hints.is_period(survey.table[name])]
    read = {survey.header(name) for name in (*layout.counts, *layout.measures)}
    judge = _among_visits if layout.row == "visit" else _among_detections
    as_periods, others = [], []
    for name in dict.fromkeys([*unused, *(name for name in periods if name not in read)]):
        cells = survey.table[name]
        known = cells.is_not_null().to_numpy() & (recorded | (name in periods))
        is_sparse = known.sum() < 0.8 * recorded.sum()
        if not known.any() or (is_sparse and not (name in periods or hints.names_a_species(name))):
            continue
        level = cells.filter(known).rank("dense").to_numpy().astype(np.int64) - 1
        if len(_pairs(site[known], level)[0]) == len(np.unique(site[known])):
            continue  # it has one value a site
        if warning := _as_period(survey.take(known), layout, name, site[known]):
            as_periods.append((name, warning))
        elif warning := judge(survey.take(known), layout, name, site[known], level):
            others.append((name, warning))
    # Among visits, years that are read wrongly make other columns look wrong too.
    yield from as_periods if as_periods and layout.row == "visit" else [*as_periods, *others]


def _unit_with(layout: SheetLayout, name: str) -> str:
    return setting(layout.option, [*layout.unit, name])


def _as_period(survey: Survey, layout: SheetLayout, name: str, site: Ints) -> str | None:
    cells, pooled = survey.table[name], f"were read as one {layout.noun} with one set of animals"
    if hints.is_period(cells):
        return (
            f'"{name}" varies within a {layout.noun}, like a year, but all of its rows {pooled}. '
            f"If the animals can change in between, add {_unit_with(layout, name)}."
        )
    if dates.kind_of(cells) == "date":
        span = min(_longest_span(days, site) for days in dates.possible_days(cells))
        if span > dates.LONGEST_SEASON_DAYS:
            return (
                f'"{name}" spans up to {span:.0f} days within a {layout.noun}, whose rows '
                f"{pooled}. If these are several seasons, add a column for the year, and "
                f"{_unit_with(layout, 'year')}."
            )
    return None


def _longest_span(days: pl.Series, site: Ints) -> float:
    by_site = pl.DataFrame({"site": site, "day": days}).group_by("site")
    return float(np.nanmax(by_site.agg(pl.max("day") - pl.min("day"))["day"].to_numpy(), initial=0))


def _among_visits(
    survey: Survey, layout: SheetLayout, name: str, site: Ints, level: Ints
) -> str | None:
    cells = survey.table[name]
    is_session = hints.names_a_session(name) and _pairs(site, level)[0].mean() >= 2
    if not (hints.names_a_species(name) or is_session):
        if hints.names_a_method(name) or hints.names_a_detail(name):
            return None
        is_text = cells.dtype == pl.String and not dates.kind_of(cells)
        some = np.isin(site, np.unique(site)[:_MOST_SITES_SHUFFLED])
        values = np.sqrt(layout.animals(survey))
        is_label = is_text and not hints.names_a_visit(name)
        if not _divides_the_animals(values[some], site[some], level[some], is_label=is_label):
            return None
    return (
        f'"{name}" divides the rows of a {layout.noun} into sets, like a year or a species, but '
        f"all were read as visits to the same animals. If it is a time, add "
        f"{_unit_with(layout, name)}; if a species, {flag('--by', name)}; and if it only affects "
        f"what is seen, {_as_condition(layout, name)}."
    )


def _as_condition(layout: SheetLayout, name: str) -> str:
    if "condition" not in layout.terms:
        return "put it in the formula for detection"
    return flag("--set", layout.terms["condition"].replace("{}", in_formula(name)))


def _divides_the_animals(values: Floats, site: Ints, level: Ints, *, is_label: bool) -> bool:
    """Whether a site's counts are alike within a level, or the levels look like a design.

    Observers who take turns are a design too. But their counts at a site agree with each other,
    which those of different years or species do not. A level with one row a site is a visit,
    unless it `is_label`.
    """
    sizes, pair = _pairs(site, level)
    has_sets, anywhere = sizes.mean() > 1.2, np.zeros_like(site)
    if not (has_sets or is_label):
        return False
    if has_sets and _are_alike(values, pair, site, _RARE):
        return True
    if not _is_planned(site, level):
        return False
    return (
        (has_sets and _are_alike(values, pair, site, _UNUSUAL))
        or _are_alike(values, level, site, _RARE)
        or not _are_alike(values, site, anywhere, _UNUSUAL)
    )


def _is_planned(site: Ints, level: Ints) -> bool:
    """Whether the sites share the levels more evenly than they would by chance."""
    sizes, rng = _pairs(site, level)[0], np.random.default_rng(0)
    if len(sizes) == len(np.unique(site)) * len(np.unique(level)) and np.ptp(sizes) == 0:
        return True
    unevenness = ((_pairs(site, rng.permutation(level))[0] ** 2).sum() for _ in range(_SHUFFLES))
    return _is_seldom((each <= (sizes**2).sum() for each in unevenness), _RARE)


def _are_alike(values: Floats, group: Ints, within: Ints, chance: float) -> bool:
    """Whether a group's values are more alike than when they are shuffled `within` each set."""
    order, rng = np.argsort(within, kind="stable"), np.random.default_rng(0)
    values, group, within = values[order], group[order], within[order]
    sizes = np.bincount(group).clip(min=1)

    def likeness(each: Floats) -> float:
        return float((np.bincount(group, each) ** 2 / sizes).sum())

    observed = likeness(values) - 1e-9
    shuffles = (values[np.argsort(within + rng.random(len(within)))] for _ in range(_SHUFFLES))
    return _is_seldom((likeness(each) >= observed for each in shuffles), chance)


def _is_seldom(outcomes: Iterator[bool], chance: float) -> bool:
    """It stops as soon as the answer is no, which for most columns takes a few shuffles."""
    times = 0
    for outcome in outcomes:
        times += outcome
        if times >= chance * _SHUFFLES:
            return False
    return True


def _as_group_size(cells: pl.Series, site: Ints) -> str | None:
    """Sizes are whole, and small ones are the commonest. A lone animal's is often left empty."""
    name, numbers = cells.name, cells.cast(pl.Float64, strict=False)
    is_given = numbers.is_finite().fill_null(False).to_numpy()
    values, site = numbers.to_numpy()[is_given], site[is_given]
    if len(values) <= cells.count() / 2 or (values % 1).any() or not values.min() >= 1:
        return None
    if values.max() == 1 or _numbers_the_rows(values, site):
        return None
    if not hints.names_a_size(name):
        varies = len(_pairs(site, np.unique(values, return_inverse=True)[1])[0]) > len(set(site))
        if not varies or hints.names_a_detail(name) or hints.names_a_visit(name):
            return None
        skewness = (((values - values.mean()) / values.std()) ** 3).mean()
        if skewness < (0.3 if values.min() <= 2 else 1) or values.max() < 2 * values.min():
            return None
    total = values.sum() + len(cells) - len(values)
    return (
        f'"{name}" looks like a group size, but each row was read as one animal: '
        f"{len(cells):,} in all, where its sum is {total:,.0f}. If it is one, add "
        f"{flag('--column', f'count={name}')}."
    )


def _numbers_the_rows(values: Floats, site: Ints) -> bool:
    """Whether they run 1, 2, 3 within each site or through the sheet, in whatever order."""
    if len(values) > 12 and len(np.unique(values)) == len(values):
        return True
    rows = pl.DataFrame({"site": site, "value": values})
    return bool(rows.select((pl.col("value").rank("ordinal").over("site") == values).all()).item())


def _among_detections(
    survey: Survey, layout: SheetLayout, name: str, site: Ints, level: Ints
) -> str | None:
    cells, levels = survey.table[name], int(level.max()) + 1
    if not hints.names_a_species(name):
        if hints.names_a_trait(name) or hints.names_a_detail(name):
            return None
        if hints.is_sex_or_direction(cells) or dates.kind_of(cells) == "clock":
            return None
        if "condition" in layout.terms and hints.names_a_condition(name):
            return None  # distance sampling is robust to pooling over such things
        if levels > min(max(0.6 * len(level), 4), _MOST_LEVELS):
            return None
        if cells.dtype.is_numeric():
            values = cells.to_numpy().astype(float)
            if not np.isfinite(values).all() or (values % 1).any():
                return None
            is_code = levels <= 12 or values.min() > _LATEST_CLOCK_TIME
            if not is_code or _numbers_the_rows(values, site):
                return None
    as_species = f"add {flag('--by', name)} or {flag('--where', f'{name}=VALUE')}"
    as_visit, as_condition = _unit_with(layout, name), ""
    if "visits" in layout.roles:  # effort would be counted again for each visit that is a sample
        as_visit = "see that effort is that of all the visits together"
    if "condition" in layout.terms:
        as_condition = f"; and if it affects what is seen, {_as_condition(layout, name)}"
    return (
        f'"{name}" varies within a {layout.noun}, like a species or a visit, but its {levels} '
        f"values were pooled. If it is a species, {as_species}; if a visit, {as_visit}"
        f"{as_condition}."
    )


def _stacked_species(survey: Survey, layout: SheetLayout, unused: list[str]) -> Doubts:
    text = cells_of(survey)
    for name in unused:
        levels = text[name].drop_nulls().n_unique()
        if levels > 1 and (hints.names_a_species(name) or layout.stacked_on(survey, name)):
            warning = (
                f'"{name}" has {levels} values, like species, but its rows were fitted together as '
                f"separate {layout.noun}s. To fit each by itself, add {flag('--by', name)}; or put "
                "it in a formula."
            )
            yield name, warning


def _several_populations(survey: Survey, layout: SheetLayout, unused: list[str]) -> Doubts:
    tests = hints.names_a_species, hints.names_a_place, hints.names_an_area, hints.names_a_session
    for name in unused:
        cells = survey.table[name]
        if (levels := cells.drop_nulls().n_unique()) < 2:
            continue
        is_named_so = hints.names_a_size(name) or hints.names_a_frequency(name)
        could_be_tallies = (
            "animals" in layout.roles and cells.dtype.is_integer() and cells.is_duplicated().any()
        )
        if hints.is_period(cells) or any(test(name) for test in tests):
            warning = (
                f'"{name}" has {levels} values, but all rows were read as one closed population. '
                f"To fit each by itself, add {flag('--by', name)}."
            )
            yield name, warning
        elif could_be_tallies and (is_named_so or _has_each_history_once(survey, layout)):
            warning = (
                f'"{name}" is not used. If it is the number of animals that a row stands for, '
                f"add {flag('--column', f'animals={name}')}."
            )
            yield name, warning


def _has_each_history_once(survey: Survey, layout: SheetLayout) -> bool:
    """Among single animals some would be alike, so these rows are likely to be tallies."""
    histories = cells_of(survey).select(list(dict.fromkeys([*layout.counts, *layout.used])))
    return "animal" not in histories.columns and bool(histories.is_unique().all())


def _within_a_year(survey: Survey, layout: SheetLayout, unused: list[str]) -> Doubts:
    text, site = cells_of(survey), layout.site_of_row(survey)
    for name in unused:
        level = text[name].fill_null("").rank("dense").to_numpy().astype(np.int64)
        if hints.names_a_detail(name) or len(_pairs(site, level)[0]) == site.max() + 1:
            continue
        as_factor = setting("abundance", f"factor({in_formula(name)})")
        warning = (
            f'"{name}" tells apart the rows of one site and year, which were all read as counts of '
            f"the same thing. If it is a species, add {flag('--by', name)}; if a place, "
            f"{setting('survey', [*layout.unit[:-1], name])}; and if a month or a visit, "
            f"{as_factor}."
        )
        yield name, warning
        return


def _pairs(site: Ints, level: Ints) -> tuple[Ints, Ints]:
    """How many rows each pair of site and level has, and which pair each row is of."""
    _, pair, sizes = np.unique(
        site * (level.max() + 1) + level, return_inverse=True, return_counts=True
    )
    return sizes, pair
