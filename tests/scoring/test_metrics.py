import numpy as np
import pytest

from simbench import Estimate, Truth
from simbench.scoring.matching import match
from simbench.scoring.metrics import score


def scores(estimate, truth, quantity="q"):
    (rows,) = score([match("q", estimate, truth)])
    return {metric: value for name, metric, value in rows if name == quantity}


def test_every_metric_on_a_worked_example():
    intervals = {95: ([10, 11, -1, 1], [14, 19, 3, 9]), 50: ([11, 14, 0, 1], [13, 16, 2, 2])}
    estimate = Estimate([12, 15, 1, 8], intervals=intervals)
    assert scores(estimate, Truth([10, 20, 0, 4], kind="effect")) == pytest.approx(
        {
            "estimate": 9,
            "bias": (2 - 5 + 1 + 4) / 4,
            "mae": (2 + 5 + 1 + 4) / 4,
            "mse": 46 / 4,
            "rmse": (46 / 4) ** 0.5,
            "relative_bias": (20 - 25 + 100) / 3,  # the unit whose truth is zero is skipped
            "mpe": 20,
            "mape": 25,
            "mean_ape": 145 / 3,
            "geometric_bias": 100 * ((1.2 * 0.75 * 2) ** (1 / 3) - 1),
            "coverage_50": 1 / 4,
            "coverage_95": 3 / 4,  # ends are included
            "width_95": 6,
            "interval_score_95": 6 + 40 * 1 / 4,
            "power": 3 / 4,
            "type_s": 0,
            "type_m": (1.2 + 0.75 + 2) / 3,
        }
    )


def test_power_is_for_effects_only_and_a_point_has_no_coverage():
    assert "power" not in scores(Estimate(1, intervals={95: (0.5, 2)}), 1.0)
    assert "coverage_95" not in scores(Estimate(1), 1.0)
    assert scores(Estimate([1, 3]), None) == {"estimate": 2}


def test_selection_is_scored_at_one_half():
    result = scores(Estimate([0.9, 0.5, 0.4, 0.6, 0.1]), Truth([1, 1, 1, 0, 0], kind="indicator"))
    assert (result["effects_kept"], result["nulls_dropped"]) == (2 / 3, 1 / 2)


def test_units_are_matched_by_name_and_scored_singly():
    estimate = Estimate([5, 1, 7], ["b:a", "a", "extra"])
    truth = Truth([2, 9, 3], ["a", "b", "a:b"])
    assert scores(estimate, truth)["bias"] == (2 - 1) / 2
    assert scores(estimate, truth, "q[b:a]")["bias"] == 2
    assert scores(estimate, truth, "q[extra]") == {"estimate": 7}


def test_a_quantity_scores_the_same_alone_as_among_others(rng):
    quantities = [
        match(
            "q", Estimate.from_draws(rng.gamma(2, size=(50, n))), Truth(rng.poisson(1, n), kind=k)
        )
        for n in (1, 0, 4, 7, 2)
        for k in ("value", "indicator", "effect")
    ]
    together = score(quantities)
    assert together == [score([each])[0] for each in quantities]
    truth, estimate = quantities[9].table[:2, quantities[9].table[0] != 0]
    mpe = {metric: value for _, metric, value in together[9]}["mpe"]
    assert mpe == pytest.approx(np.median(100 * (estimate / truth - 1)))


@pytest.mark.parametrize(
    ("estimate", "message"),
    [
        (Estimate([1, 2]), "2 estimates for 3 true values"),
        (Estimate([1, 2, np.nan]), "NaN"),
        (Estimate([1, 2, 3], [4, 4, 5]), "distinct unit"),
        (Estimate([1, 2, 3], sd=[1]), "one for each unit"),
        (Estimate(1, intervals={95: (2, 0)}), "lower end is the higher"),
        (Estimate(1, intervals={150: (0, 2)}), "level cannot be 150"),
        (1.0, "must be a simbench.Estimate"),
    ],
)
def test_malformed_estimates_are_refused(estimate, message):
    with pytest.raises(ValueError, match=message):
        match("q", estimate, Truth([1, 2, 3], [4, 5, 6]))


def test_summaries_of_draws_equal_numpy(rng):
    draws = rng.gamma(2, size=(501, 3))
    estimate = Estimate.from_draws(draws)
    np.testing.assert_allclose(estimate.estimate, np.median(draws, axis=0))
    np.testing.assert_allclose([estimate.mean, estimate.sd], [draws.mean(0), draws.std(0, ddof=1)])
    for level, ends in estimate.intervals.items():
        np.testing.assert_allclose(
            ends, np.percentile(draws, [50 - level / 2, 50 + level / 2], axis=0)
        )
