import numpy as np
import pytest

from simbench_scenarios.generators.trend import Trend

PLAIN = {"site_sd": 0, "year_sd": 0, "distribution": "poisson"}


def counts(simulation):
    """Shaped (years, sites)."""
    survey = simulation.survey
    return survey["count"].to_numpy().reshape(survey["year"].max(), -1)


def test_the_poisson_slope_has_the_variance_of_the_closed_form(rng):
    surveys, years = 2000, np.arange(10)
    simulation = Trend(n_sites=30 * surveys, **PLAIN).simulate(rng)
    totals = counts(simulation).reshape(10, 30, surveys).sum(axis=1)
    # The maximum likelihood slope is the one whose expected mean year is the observed one.
    slopes = np.linspace(-0.1, 0.05, 500)
    weights = np.exp(np.outer(slopes, years))
    mean_year = weights @ years / weights.sum(axis=1)
    fitted = np.interp(years @ totals / totals.sum(axis=0), mean_year, slopes)

    expected = 10 * 0.97**years
    variance = 1 / (30 * expected @ (years - np.average(years, weights=expected)) ** 2)
    assert fitted.var() == pytest.approx(variance, rel=0.12)
    assert fitted.mean() == pytest.approx(simulation.truth["trend"].value, abs=6e-4)


@pytest.mark.parametrize("drift", [-0.1, 0, 0.1])
def test_counts_follow_the_index_times_the_drift(drift, rng):
    simulation = Trend(n_sites=200, lambda_=5000, size=0, detection_drift=drift).simulate(rng)
    totals, index = counts(simulation).sum(axis=1), simulation.truth["index"]
    assert totals / totals[0] == pytest.approx(index.values * (1 + drift) ** np.arange(10), 0.012)
    assert index.units == [str(year) for year in range(1, 11)]


def test_lambda_is_the_mean_count_and_a_site_keeps_its_effect(rng):
    scenario = Trend(n_sites=50_000, n_years=2, annual_change=0, year_sd=0, detection_drift=0.5)
    first, second = counts(scenario.simulate(rng))
    assert first.mean() == pytest.approx(10, abs=0.15)
    assert first.var() == pytest.approx(10 + 100 * (np.exp(0.25) * (1 + 1 / 5) - 1), rel=0.07)
    assert np.cov(first, second)[0, 1] == pytest.approx(10 * 15 * np.expm1(0.25), rel=0.08)


def test_years_vary_by_year_sd(rng):
    index = Trend(n_years=200, annual_change=0, year_sd=0.3).simulate(rng).truth["index"]
    assert np.log(index.values).std() == pytest.approx(0.3, abs=0.06)


def test_missed_surveys_are_empty_cells(rng):
    count = Trend(n_sites=1000, missing_prob=0.2).simulate(rng).survey["count"]
    assert count.dtype.is_integer()
    assert count.null_count() / 10_000 == pytest.approx(0.2, abs=0.016)


def test_runaway_growth_is_refused():
    with pytest.raises(ValueError, match="above the limit"):
        Trend(annual_change=1, n_years=60)
