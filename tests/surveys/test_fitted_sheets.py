"""Field sheets that are easily misread, from the table to the estimates."""

import datetime

import numpy as np
import pandas as pd
import polars as pl
import pytest
from scipy import optimize, stats

import simbench
from simbench import InputError

PASSES = {"engine": "mle", "counts": ["pass1", "pass2", "pass3"], "time_breaks": [0, 1, 2, 3]}
BIRDS = {"engine": "mle", "time_breaks": [0, 1, 2, 3]}


def passes(catches):
    return pl.DataFrame(np.asarray(catches).tolist(), PASSES["counts"], orient="row")


def removal(table, **options):
    return simbench.fit(table, "time_to_detection", options=PASSES | options)


def n_mixture(table, **options):
    return simbench.fit(table, "n_mixture", options={"engine": "mle", **options})


def row(fit, quantity, **where):
    return fit.estimates.filter(quantity=quantity, **where).row(0, named=True)


def halving_birds(repeats):
    """4, 2 and 1 rows in the three intervals: a chance of exactly 7/8 of being detected."""
    return [0.5, 0.6, 0.7, 0.8, 1.5, 1.6, 2.5] * repeats


def n_mixture_mle(counts, site_x=0.0, visit_x=0.0):
    """By summing over N: the intercept and slope of abundance, then those of detection."""
    n = np.arange(80)[:, None]

    def deviance(b):
        p = 1 / (1 + np.exp(-b[2] - b[3] * visit_x))
        seen = np.nansum(stats.binom.logpmf(counts, n[..., None], p), axis=2)
        both = stats.poisson.pmf(n, np.exp(b[0] + b[1] * site_x)) * np.exp(seen)
        return -np.log(both.sum(axis=0)).sum()

    return optimize.minimize(deviance, [1.5, 0, 0, 0], method="BFGS").x


@pytest.fixture
def counts(rng):
    return rng.binomial(rng.poisson(5, (60, 1)), 0.5, (60, 3)).astype(float)


def wide(counts, **columns):
    table = pl.DataFrame(counts, ["y1", "y2", "y3"], nan_to_null=True)
    return table.with_columns(pl.Series(name, cells) for name, cells in columns.items())


def test_upper_case_headers_read_as_lower_case_and_labels_are_kept(project):
    path = project("pools.csv", "POOL,COUNT,MARKED,RECAPTURED,UNMARKED\n007,21,18,9,8\n7,17,,,")
    found = simbench.fit(path, "raw_count").estimates.drop_nulls("label")
    assert sorted(found.select("quantity", "label", "estimate").rows()) == [
        ("N_pred", "7", 17),
        ("N_train", "007", 21),
    ]


@pytest.mark.slow
def test_years_are_warned_of_as_visits_and_fitted_as_units(counts):
    site, year = np.repeat(np.arange(20), 9), np.tile(np.repeat([2019, 2020, 2021], 3), 20)
    table = pl.DataFrame({"site": site, "year": year, "count": counts.ravel()})
    assert 'unit=["site","year"]' in n_mixture(table).warnings[0]
    fit = n_mixture(table, unit=["site", "year"])
    assert fit.reading == "20 sites, 3 years, 3 visits each; unused columns: none."
    expected = np.exp(n_mixture_mle(counts)[0])
    assert row(fit, "lambda")["estimate"] == pytest.approx(expected, rel=1e-3)
    assert row(fit, "N")["label"] == "0 / 2019"


@pytest.mark.slow
def test_uneven_reaches_warn_of_over_dispersion_and_the_cure_works():
    sizes = np.array([1, 2, 5, 15, 40, 80])
    table = passes(sizes[:, None] * [4, 2, 1])
    [warning] = [each for each in removal(table).warnings if "over-dispersion" in each]
    assert "negative_binomial" in warning
    cured = removal(table, distribution="negative_binomial").estimates.filter(quantity="N_survey")
    assert cured["estimate"].to_numpy() == pytest.approx(8 * sizes, rel=0.05)


@pytest.mark.slow
def test_an_ignored_group_size_is_warned_of_and_then_counted():
    table = pl.DataFrame(
        {"survey": np.repeat(range(10), 7), "time": halving_birds(10), "number": 3}
    )
    ignored = simbench.fit(table, "time_to_detection", options=BIRDS)
    assert "--column count=number" in ignored.warnings[0]
    fit = simbench.fit(table, "time_to_detection", options=BIRDS, columns={"count": "number"})
    assert row(fit, "N_total")["estimate"] == pytest.approx(210 / (7 / 8), rel=1e-3)


@pytest.mark.slow
def test_a_trend_does_not_depend_on_the_origin_of_years_and_categories_are_no_trend():
    year = np.repeat([2015, 2016, 2017], 4)
    table = passes(2 ** (2017 - year[:, None]) * [4, 2, 1]).with_columns(year=year)
    slope = row(removal(table, abundance="year"), "abundance", unit="year")
    assert slope["estimate"] == pytest.approx(-np.log(2), rel=1e-3)
    caught = np.repeat([2015, 2016, 2017], [112, 56, 28])
    error = 1 / np.sqrt(len(caught) * caught.var())
    assert slope["upper_95"] - slope["estimate"] == pytest.approx(1.96 * error, rel=0.01)

    frame = table.to_pandas().assign(year=pd.Categorical(year))
    effects = removal(frame, abundance="year").estimates.filter(quantity="abundance")
    assert effects["estimate"].to_numpy() == pytest.approx(np.log([32, 1 / 2, 1 / 4]), rel=1e-3)


@pytest.mark.slow
def test_one_survey_has_one_interval_and_no_word_of_priors():
    fit = removal(passes([[6, 2, 0]]))
    total, only = row(fit, "N_total"), row(fit, "N_survey")
    assert (total["lower_95"], total["upper_95"]) == (only["lower_95"], only["upper_95"])
    assert total["lower_95"] == 8
    assert "too few detections" in " ".join(fit.warnings)
    assert "prior" not in " ".join(fit.warnings)


@pytest.mark.slow
def test_an_empty_last_pass_was_not_made():
    fit = removal(passes([[32, 16, 8], [32, 16, None], [32, 16, 8]]))
    assert row(fit, "lambda")["estimate"] == pytest.approx(64, rel=1e-3)
    with pytest.raises(InputError, match="row 2: pass2 is empty, but only a row's last"):
        removal(passes([[32, 16, 8], [32, None, 8]]))


@pytest.mark.slow
def test_dates_and_clock_times_are_covariates_in_days_and_hours(rng, counts):
    steps = rng.integers(0, 5, counts.size)
    table = pl.DataFrame(
        {
            "site": np.repeat(range(60), 3),
            "count": counts.ravel(),
            "date": [datetime.date(2021, 5, 10 + step) for step in steps],
            "start": [f"{5 + step}:30" for step in steps],
        }
    )
    expected = n_mixture_mle(counts, visit_x=steps.reshape(60, 3))[3]
    for name in ("date", "start"):
        slope = row(n_mixture(table, detection=name), "detection", unit=name)
        assert slope["estimate"] == pytest.approx(expected, abs=1e-3)


@pytest.mark.slow
def test_only_the_visit_that_lacks_a_covariate_is_left_out(rng, counts):
    wind = rng.normal(size=counts.shape)
    table = wide(counts, wind1=wind[:, 0], wind2=[None, *wind[1:, 1]], wind3=wind[:, 2])
    with pytest.raises(InputError, match=r"row 1: wind2 is empty.*that one visit.*skip_incomplete"):
        n_mixture(table, detection="wind")
    fit = n_mixture(table, detection="wind", skip_incomplete=True)
    counts[0, 1] = np.nan
    expected = n_mixture_mle(counts, visit_x=wind)[3]
    assert row(fit, "detection", unit="wind")["estimate"] == pytest.approx(expected, abs=1e-3)


@pytest.mark.slow
def test_rows_with_no_counts_are_predicted(rng, counts):
    elev = rng.normal(size=62)
    labels = [f"{number:03}" for number in range(62)]
    table = wide(np.vstack([counts, np.full((2, 3), np.nan)]), site=labels, elev=elev)
    fit = n_mixture(table, abundance="scale(elev)")
    intercept, slope, *_ = n_mixture_mle(counts, site_x=elev[:60])
    predicted = [row(fit, "expected", label=label)["estimate"] for label in ("060", "061")]
    assert predicted == pytest.approx(np.exp(intercept + slope * elev[60:]), rel=2e-3)


@pytest.mark.slow
def test_without_the_simulators_columns_detection_is_constant():
    captures = {"marked": 100, "recaptured": 50, "unmarked": 50}
    table = pl.DataFrame([{"count": 120, **captures}] * 6 + [{"count": 120}])
    fit = simbench.fit(table, "pooled")
    assert fit.estimates.filter(quantity="beta")["unit"].to_list() == ["Intercept"]
    predicted = row(fit, "N_pred")
    assert predicted["lower_95"] < 200 < predicted["upper_95"]
