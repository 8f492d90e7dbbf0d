import numpy as np
import polars as pl
import pytest
from scipy import special, stats

from simbench_scenarios.generators.capture_recapture import CaptureRecapture

N = 100_000


def histories(simulation):
    return simulation.survey.drop("animal").to_numpy()


@pytest.mark.parametrize("easy_share", [0, 0.25])
def test_times_caught_are_a_mixture_of_binomials(easy_share, rng):
    simulation = CaptureRecapture(N=N, easy_share=easy_share, easy_p_det=0.8).simulate(rng)
    hard, easy = (stats.binom.pmf(range(1, 7), 6, p) for p in (0.3, 0.8))
    found = np.bincount(histories(simulation).sum(axis=1)) / N
    assert found == pytest.approx([0, *(1 - easy_share) * hard + easy_share * easy], abs=0.006)
    assert simulation.truth["p_det"] == pytest.approx(0.3 + 0.5 * easy_share, abs=0.003)


@pytest.mark.parametrize(
    ("settings", "first_only", "second_only", "both"),
    [
        ({"recapture_multiplier": 0.5}, 0.3 * 0.85, 0.21, 0.3 * 0.15),
        ({"recapture_multiplier": 10}, 0, 0.21, 0.3),
        ({"mark_loss": 0.4}, 0.3 - 0.09 * 0.6, 0.21 + 0.09 * 0.4, 0.09 * 0.6),
        ({"mark_loss": 1, "recapture_multiplier": 0.5}, 0.3, 0.21 + 0.3 * 0.15, 0),
    ],
)
def test_histories_over_two_occasions(settings, first_only, second_only, both, rng):
    y = histories(CaptureRecapture(N=N, n_occasions=2, **settings).simulate(rng))
    found = np.bincount(y @ [1, 2], minlength=4) / N
    assert found == pytest.approx([0, first_only, second_only, both], abs=0.006)


def test_animals_that_differ_are_more_often_never_caught(rng):
    p = special.expit(stats.norm.ppf(np.arange(0.5, 2000) / 2000, special.logit(0.3), 1.5))
    simulation = CaptureRecapture(N=N, animal_sd=1.5).simulate(rng)
    assert 1 - len(simulation.survey) / N == pytest.approx(((1 - p) ** 6).mean(), abs=0.006)


def test_all_animals_share_the_effect_of_an_occasion(rng):
    simulation = CaptureRecapture(N=2000, n_occasions=100, occasion_sd=0.7).simulate(rng)
    caught = histories(simulation).sum(axis=0) / 2000
    assert special.logit(caught).std() == pytest.approx(0.7, abs=0.2)
    assert caught.mean() == pytest.approx(simulation.truth["p_det"], abs=0.004)


def test_empty_traps_leave_the_columns(rng):
    survey = CaptureRecapture(n_occasions=2, p_det=1e-15).simulate(rng).survey
    assert survey.is_empty()
    assert survey.schema == dict.fromkeys(["animal", "y1", "y2"], pl.Int64)


def test_a_pilot_gives_whole_animals():
    found = CaptureRecapture.from_pilot({"N": 76.6, "p_det": 0.2, "aic": 9}, {})
    assert CaptureRecapture(**found) == CaptureRecapture(N=77, p_det=0.2)
