"""The bundled trend and occupancy methods, against large-sample formulas for their power."""

import numpy as np
import pytest
from scipy import stats

import simbench


def assert_agree(result, closed_forms):
    for measured, expected in zip(result.achieved, closed_forms, strict=True):
        assert measured["value"] == pytest.approx(expected, abs=3 * measured["mcse"])


def test_the_power_for_a_trend_is_that_of_a_poisson_regression(tmp_path):
    plain = {"lambda": 5.0, "site_sd": 0.0, "year_sd": 0.0, "distribution": "poisson"}
    line = {"model": "fixed", "year_effects": False, "distribution": "poisson"}
    power = {"quantity": "trend", "metric": "power"}
    keys = {
        "scenario": {"use": "trend", "n_sites": 20, "n_years": 8, "annual_change": -0.03, **plain},
        "estimators": {"trend": line},
        "require": [power | {"alpha": 0.01}, power | {"alpha": 0.1, "alternative": "less"}],
        "replicates": 120,
    }
    result = simbench.design(keys, out=tmp_path, workers=1)
    year = np.arange(8)
    mean = 5 * 0.97**year
    information = 20 * (mean * (year - np.average(year, weights=mean)) ** 2).sum()
    errors = -np.log(0.97) * np.sqrt(information)
    assert_agree(result, stats.norm.cdf(errors - stats.norm.isf([0.005, 0.1])))
    assert "chance of detecting a 3% decline a year" in result.sentence


@pytest.mark.slow
def test_the_power_and_cv_of_occupancy_follow_mackenzie_and_royle(tmp_path):
    power = {"quantity": "psi", "metric": "power", "change": {"psi": -0.3}}
    keys = {
        "scenario": {"use": "occupancy", "n_sites": 120, "n_visits": 4, "psi": 0.6, "p_det": 0.4},
        "estimators": {"occupancy": {"engine": "mle"}},
        "require": [power, power | {"alpha": 0.2}, {"quantity": "psi", "metric": "cv"}],
        "replicates": 150,
    }
    result = simbench.design(keys, out=tmp_path, workers=1)
    psi, ever, once = np.array([0.6, 0.42]), 1 - 0.6**4, 4 * 0.4 * 0.6**3
    variance = psi / 120 * (1 - psi + (1 - ever) / (ever - once))
    powers = stats.norm.cdf(0.18 / np.sqrt(variance.sum()) - stats.norm.isf([0.025, 0.1]))
    assert_agree(result, [*powers, np.sqrt(variance[0]) / 0.6])
