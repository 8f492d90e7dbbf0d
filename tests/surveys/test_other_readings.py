import datetime

import numpy as np
import polars as pl
import pytest

from simbench import POINT_COUNT, REPEATED_COUNT, PointCountLayout
from simbench.surveys.field_data import read_survey
from simbench.surveys.other_readings import other_readings
from simbench.surveys.repeated_count import RepeatedCountLayout

WIDE = {"counts": ["y1", "y2"]}


def read(table, used=(), columns=None, **options):
    """The opening line and the warnings."""
    is_birds = "time" in table.columns
    given = (PointCountLayout if is_birds else RepeatedCountLayout)(**options)
    kind = POINT_COUNT if is_birds else REPEATED_COUNT
    survey = read_survey(table, kind, needs=given.layout_columns(), columns=columns or {})
    layout = given.layout_of(survey, used)
    return layout.in_words(survey), list(other_readings(survey, layout))


def warned_of(table, **options):
    return [warning.split('"')[1] for warning in read(table, **options)[1]]


def visits(rng, levels=(1,), each=3, means=None):
    """Each level of `x` has different animals."""
    present = rng.poisson(means or 5, (30, len(levels)))
    rows = [
        (f"S{site}", level, rng.binomial(present[site, k], 0.5))
        for site in range(30)
        for k, level in enumerate(levels)
        for _ in range(each)
    ]
    return pl.DataFrame(rows, ["site", "x", "count"], orient="row")


def birds(rng):
    return pl.DataFrame({"survey": rng.integers(1, 41, 160), "time": rng.uniform(0, 10, 160)})


def wide(rng, place, column, levels):
    rows = [(site, level, *rng.poisson(3, 2)) for site in range(1, 21) for level in levels]
    return pl.DataFrame(rows, [place, column, "y1", "y2"], orient="row")


def untidy(rng, table):
    """Shuffled, with a fifth of the rows lost."""
    return table[rng.permutation(len(table))[: len(table) * 4 // 5]]


def with_ordinary_columns(rng, table):
    size, start = len(table), datetime.date(2021, 5, 1)
    return table.with_columns(
        observer=rng.choice(["AB", "CD", "EF"], size),
        havainnoija=rng.choice(["AB", "CD"], size),
        wind=rng.integers(0, 5, size),
        sky=rng.choice(["sun", "cloud", "rain"], size),
        date=pl.Series([start + datetime.timedelta(int(day)) for day in rng.integers(0, 40, size)]),
        notes=pl.Series(rng.choice(["", "", "", "cows", "noisy"], size)),
        latitude=50 + rng.random(size),
        serial=np.arange(size) + 1900,
        evening=rng.choice([1905, 1930, 2000, 2015, 2045], size),
        photoperiod=rng.normal(14, 1, size).round(1),
        tree_species=rng.choice(["oak", "ash"], size),
    )


def test_years_read_as_visits_are_named_with_the_option_to_set(rng):
    table = visits(rng, [2019, 2020, 2021]).rename({"x": "year"})
    line, [warning] = read(table)
    assert line == "30 sites, 9 visits each; unused columns: year."
    assert """--set 'unit=["site","year"]'""" in warning
    line, warnings = read(table, unit=["site", "year"])
    assert (line, warnings) == ("30 sites, 3 years, 3 visits each; unused columns: none.", [])


@pytest.mark.parametrize("is_tidy", [True, False])
@pytest.mark.parametrize(
    "levels", [[2019, 2020], [19, 20, 21], ["2019/20", "2020/21"], ["kevät", "kesä", "syksy"]]
)
def test_sets_of_visits_are_noticed_whatever_their_header(rng, levels, is_tidy):
    table = visits(rng, levels)
    assert warned_of(table if is_tidy else untidy(rng, table)) == ["x"]


def test_species_with_one_row_a_site_are_not_taken_for_visits(rng):
    table = visits(rng, ["A", "B", "C"], each=1, means=[8, 3, 1])
    assert warned_of(untidy(rng, table)) == ["x"]


def test_years_in_a_formula_still_break_closure(rng):
    assert warned_of(visits(rng, [2019, 2020]), used=["x"]) == ["x"]


@pytest.mark.parametrize("form", ["{}-05-03", "03/05/{}"])
def test_dates_a_year_apart_are_noticed_even_if_their_order_is_unknown(rng, form):
    assert warned_of(visits(rng, [form.format(2019), form.format(2020)], each=1)) == ["x"]


@pytest.mark.parametrize("each", [3, 6])
def test_ordinary_columns_among_visits_raise_no_warning(rng, each):
    table = with_ordinary_columns(rng, visits(rng, each=each))
    table = table.with_columns(kerta=pl.int_range(pl.len()).over("site"))
    assert warned_of(table) == warned_of(untidy(rng, table)) == []


def test_observers_who_take_turns_raise_no_warning(rng):
    assert warned_of(visits(rng, each=4).with_columns(x=pl.Series(["AB", "CD"] * 60))) == []


@pytest.mark.parametrize("kind", ["small", "flocks", "empty for one"])
def test_a_group_size_is_noticed_whatever_its_header(rng, kind):
    sizes = (
        rng.lognormal(3, 0.8, 160).astype(int) + 3 if kind == "flocks" else rng.geometric(0.5, 160)
    )
    table = birds(rng).with_columns(x=sizes).sort("survey", "x")
    if kind == "empty for one":
        table = table.with_columns(pl.col("x").replace(1, None))
    [warning] = read(table)[1]
    assert f"160 in all, where its sum is {sizes.sum():,}." in warning
    assert "--column count=x" in warning


def test_a_group_size_that_is_read_is_counted_in_the_opening_line(rng):
    line, warnings = read(birds(rng).with_columns(x=2), columns={"count": "x"})
    assert (line.split(", ")[1], warnings) == ("320 detections; unused columns: none.", [])


@pytest.mark.parametrize(
    "levels",
    [["A", "B", "C"], [f"sp{k}" for k in range(70)], list(range(10660, 13000, 130)), [1, 2, 3]],
)
def test_pooled_species_or_visits_are_noticed_among_detections(rng, levels):
    [warning] = read(birds(rng).with_columns(x=rng.choice(levels, 160)))[1]
    assert "--by x" in warning


def test_ordinary_columns_among_detections_raise_no_warning(rng):
    surveys = with_ordinary_columns(rng, pl.DataFrame({"survey": range(1, 41)}))
    table = birds(rng).join(surveys.drop("notes"), on="survey", maintain_order="left")
    table = table.with_columns(
        record_number=np.arange(160) + 1,
        nth=pl.int_range(1, pl.len() + 1).over("survey"),
        sukupuoli=rng.choice(["M", "F", "U"], 160),
        cue=rng.choice(["song", "call"], 160),
        suunta=rng.choice(["N", "E", "S", "W"], 160),
        bearing=rng.integers(0, 360, 160),
        dist_m=rng.geometric(0.03, 160),
        notes=rng.choice(["near nest", "far"], 160),
    )
    assert warned_of(table[rng.permutation(160)]) == []


@pytest.mark.parametrize("place", ["site", "paikka"])
def test_species_stacked_in_a_wide_sheet_are_noticed(rng, place):
    table = untidy(rng, wide(rng, place, "laji", ["A", "B", "C"]))
    years = pl.concat(table.with_columns(year=year) for year in (2019, 2020))
    for sheet in (
        table,
        table.with_row_index("id"),
        table.select("laji", pl.exclude("laji")),
        years,
    ):
        assert warned_of(sheet, **WIDE) == ["laji"]


def test_wide_sheets_of_years_nested_plots_or_ordinary_columns_raise_no_warning(rng):
    years = read(wide(rng, "site", "vuosi", [2019, 2020]), **WIDE)
    assert years == ("20 sites, 2 years, 2 visits each; unused columns: none.", [])
    assert warned_of(wide(rng, "transect", "point", ["A", "B"]), **WIDE) == []
    ordinary = with_ordinary_columns(rng, wide(rng, "site", "x", [1]))
    assert warned_of(ordinary, **WIDE) == warned_of(ordinary.drop("site"), **WIDE) == []


def test_a_clock_covariate_that_runs_across_midnight_is_not_warned_of():
    night = pl.DataFrame({"site": [1, 1], "count": [2, 3], "start": ["23:30", "00:30"]})
    assert warned_of(night, used=["start"]) == []
    assert warned_of(night.with_columns(start=pl.Series(["23:30", "24:30"])), used=["start"]) == []
