"""Trends, against the answers of TRIM, and against closed forms."""

import numpy as np
import polars as pl
import pytest


@pytest.fixture
def counts(rng):
    site, year = np.divmod(np.arange(12 * 8), 8)
    count = rng.poisson((10 + site) * 0.9**year)
    return pl.DataFrame({"site": site, "year": 2001 + year, "count": count})


def test_skylarks(fitted, reference):
    path = reference / "field/trend_skylark.csv"
    got = fitted(path, "trend", model="fixed", distribution="poisson")
    published = [0, -0.3430, -0.1732, -0.1875, -0.0853, 0.0213, 0.0953, 0.1712]
    assert np.log(got("index")) == pytest.approx(published, abs=5e-5)
    assert got("log_index", "sd")[1] == pytest.approx(0.1086, abs=5e-5)
    assert got("dispersion") == pytest.approx(1.344, abs=5e-4)


def test_with_no_gaps_the_index_is_a_ratio_of_totals_in_either_layout(fitted, counts):
    totals = counts.group_by("year").sum().sort("year")["count"].to_numpy()
    for table in (counts, counts.pivot("year", index="site")):
        got = fitted(table, "trend", model="fixed")
        assert got("index") == pytest.approx(totals / totals[0])
        assert got("trend") == pytest.approx(np.polyfit(range(8), np.log(totals), 1)[0])
        assert got("annual_change") == pytest.approx(np.expm1(got("trend")))


def test_a_site_that_is_always_zero_changes_nothing(fitted, counts):
    barren = counts.head(8).with_columns(site=pl.lit(99, pl.Int64), count=pl.lit(0, pl.Int64))
    before, after = (fitted(t, "trend", model="fixed") for t in (counts, counts.vstack(barren)))
    for column in ("estimate", "sd"):
        assert after("trend", column) == pytest.approx(before("trend", column))


def test_a_year_with_no_counts_keeps_its_place_on_the_line(fitted, counts):
    kept = counts.filter(pl.col("year") != 2003)
    years, _, totals = kept.group_by("year").sum().sort("year")
    got = fitted(kept, "trend", model="fixed")
    assert got("trend") == pytest.approx(np.polyfit(years, np.log(totals), 1)[0])
    assert "no index: 2003" in got.notes


def test_a_year_of_zeros_has_no_fixed_effect(fitted, counts):
    table = counts.with_columns(pl.col("count") * (pl.col("year") != 2004))
    got = fitted(table, "trend", model="fixed")
    assert got.status == "skipped"
    assert "Every count in 2004 is 0" in got.fit.fits["message"][0]


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["auto", "mle"])
def test_a_poisson_line_has_the_variance_of_its_closed_form(fitted, counts, engine):
    got = fitted(counts, "trend", year_effects=False, distribution="poisson", engine=engine)
    year, count = counts["year"].to_numpy(), counts["count"].to_numpy()
    sd = (count @ (year - np.average(year, weights=count)) ** 2) ** -0.5
    assert got("trend", "sd") == pytest.approx(sd, rel=0.08)
    assert got("trend") == pytest.approx(np.log(0.9), abs=3 * sd)
