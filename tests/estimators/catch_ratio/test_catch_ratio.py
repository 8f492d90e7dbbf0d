import numpy as np
import polars as pl
import pytest
from scipy import special, stats

import simbench
from simbench import Survey
from simbench_estimators.catch_ratio import equations
from simbench_estimators.catch_ratio.estimator import CatchRatio
from simbench_estimators.double_sampling.counted_units import abundance_draws
from simbench_scenarios.generators.dual_gear import DualGearSites

SHEET = pl.DataFrame(
    {"count": [4, 9, 0, 30, 7], "pass1": [6, 5, 1, 9, None], "pass2": [2, 4, 0, 3, None]}
    | {"pass3": [1, 0, 0, 1, None], "capture_efficiency": [0.4, 0.5, 0.3, 0.45, None]}
)


def test_a_constant_efficiency_is_a_ratio_of_sums_with_no_baseline_raised_or_rounded():
    fit = simbench.fit(SHEET, "catch_ratio", options={"detection": "1"})
    baseline = 9 / 0.4 + 9 / 0.5 + 1 / 0.3 + 13 / 0.45
    assert fit.raw.estimates["efficiency"].estimate == pytest.approx(43 / baseline)
    assert (fit.raw.estimates["N_train"].draws >= [9, 9, 1, 30]).all()
    assert "Only 4 sites" in " ".join(fit.raw.warnings)


def test_the_errors_are_those_of_leaving_out_each_site(rng):
    site = np.arange(300) // 3
    matrix = np.column_stack([np.ones(300), rng.normal(size=100)[site]])
    size = rng.poisson(30 * rng.gamma(2, 0.5, 100)[site])
    count = rng.binomial(size, special.expit(matrix @ [-1, 0.5] + rng.normal(0, 0.5, 100)[site]))
    baseline = rng.binomial(size, 0.3) / 0.3

    def solved(kept):
        return equations.solve(
            count[kept], baseline[kept], matrix[kept], 0 * site[kept], site[kept]
        )

    without = np.array([solved(site != each).beta for each in range(100)])
    jackknife = np.cov(without.T, ddof=0) * 99
    np.testing.assert_allclose(solved(site >= 0).covariance.diagonal(), jackknife.diagonal(), 0.05)


def test_more_counted_than_could_be_there_is_not_ok():
    fit = simbench.fit(
        SHEET.with_columns(pl.col("count") * 10), "catch_ratio", options={"detection": "1"}
    )
    assert fit.status == "unconverged"


def test_a_large_survey_recovers_efficiency_and_dispersion(rng):
    made = DualGearSites(n_sites=1000, n_pred_sites=500, period="night").simulate(rng)
    found = CatchRatio(period="night").fit(Survey(made.survey), rng).estimates
    for name in ("efficiency", "dispersion", "N_pred_total", "N_total"):
        assert abs(found[name].estimate - made.truth[name]) < 3.5 * found[name].sd
    assert found["efficiency"].sd < 0.02 * made.truth["efficiency"]
    (low, high), truth = found["N_pred"].intervals[95], made.truth["N_pred"].values
    assert ((low <= truth) & (truth <= high)).mean() > 0.9
    assert (high - low).mean() < 100


def test_many_counts_teach_their_own_distribution_whatever_the_first_guess(rng):
    size = rng.negative_binomial(2, 2 / 22, 3000)
    count = rng.binomial(size, rng.beta(3, 7, 3000))
    wrong = np.full((3000, 400), 80.0), np.full(400, 8.0)
    drawn = abundance_draws(count, np.full((3000, 400), 0.3), 0.1, rng, wrong)
    n = np.arange(400)
    for value in (0, 5, 15):
        exact = stats.nbinom.pmf(n, 2, 2 / 22) * np.nan_to_num(stats.betabinom.pmf(value, n, 3, 7))
        assert drawn[count == value].mean() == pytest.approx(exact @ n / exact.sum(), rel=0.1)
