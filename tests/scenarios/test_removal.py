import numpy as np
import pytest
from scipy import integrate, special, stats

from simbench_scenarios.generators.removal import Removal


def shares_caught(simulation):
    catches = simulation.survey.select("^pass.*$").to_numpy()
    return catches.sum(axis=0) / simulation.truth["N_total"]


@pytest.mark.parametrize(
    ("settings", "expected"),
    [
        ({}, [0.5, 0.25, 0.125]),
        ({"catchability_decline": 0.2}, [0.5, 0.5 * 0.4, 0.5 * 0.6 * 0.32]),
        ({"escape_prob": 0.2}, [0.5, 0.25 * 0.8, 0.125 * 0.64]),
    ],
)
def test_each_pass_takes_its_share_of_the_fish(settings, expected, rng):
    simulation = Removal(n_sites=2000, p_det=0.5, **settings).simulate(rng)
    assert shares_caught(simulation) == pytest.approx(expected, abs=0.006)


@pytest.mark.parametrize("varies", ["fish_sd", "site_sd"])
def test_catches_follow_the_logit_normal_mixture(varies, rng):
    def share(earlier_passes):
        def caught(z):
            p = special.expit(special.logit(0.7) + 1.5 * z)
            return p * (1 - p) ** earlier_passes * stats.norm.pdf(z)

        return integrate.fixed_quad(caught, -8, 8, n=80)[0]

    simulation = Removal(n_sites=20_000, lambda_=5, p_det=0.7, **{varies: 1.5}).simulate(rng)
    assert shares_caught(simulation) == pytest.approx([share(k) for k in range(3)], abs=0.011)
    assert simulation.truth["p_det"] == pytest.approx(share(0), abs=0.008)


@pytest.mark.parametrize(
    ("settings", "variance"),
    [({}, 10), ({"size": 2}, 17.5), ({"distribution": "poisson"}, 5), ({"size": np.inf}, 5)],
)
def test_abundance_has_the_variance_of_its_distribution(settings, variance, rng):
    truth = Removal(n_sites=20_000, n_passes=1, lambda_=5, **settings).simulate(rng).truth
    assert truth["N"].values.var() == pytest.approx(variance, rel=0.07)
    assert ("size" in truth) == (variance > 5)


def test_habitat_acts_on_log_abundance(rng):
    simulation = Removal(n_sites=300, lambda_=500, size=None, habitat_effect=0.4).simulate(rng)
    line = np.polyfit(simulation.survey["habitat"], np.log(simulation.truth["N"].values), 1)
    assert line[::-1] == pytest.approx([np.log(500), 0.4], abs=0.015)
    assert line[::-1] == pytest.approx(simulation.truth["abundance"].values, abs=0.015)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"distribution": "poisson", "size": 2}, "size does nothing"),
        ({"size": 1e-9}, "too small"),
        ({"size": np.nan}, "size"),
        ({"habitat_effect": 5}, "above the limit"),
    ],
)
def test_impossible_settings_are_refused(settings, message):
    with pytest.raises(ValueError, match=message):
        Removal(**settings)
