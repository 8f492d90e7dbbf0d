import numpy as np
import pytest
from scipy import special, stats

from simbench_scenarios.generators.occupancy import Occupancy

SITES = 50_000


def detections(simulation):
    return simulation.survey.select(r"^y\d+$").to_numpy()


@pytest.mark.parametrize(
    ("size", "numbers"),
    [(None, stats.poisson(-np.log(0.4))), (1, stats.geom(0.4, loc=-1))],
    ids=["poisson", "geometric"],
)
def test_detections_follow_royle_and_nichols(size, numbers, rng):
    simulation = Occupancy(n_sites=SITES, royle_nichols=True, size=size).simulate(rng)
    # Both distributions leave 40% of sites empty, and these chances give psi x p_det = 0.24.
    r = np.log(0.76) / np.log(0.4) if size is None else (1 / 0.76 - 1) / 1.5
    animals = np.arange(60)
    expected = stats.binom.pmf(np.arange(5)[:, None], 4, 1 - (1 - r) ** animals)
    y = detections(simulation)
    assert np.bincount(y.sum(axis=1)) / SITES == pytest.approx(
        expected @ numbers.pmf(animals), abs=0.009
    )
    assert y.mean() == pytest.approx(0.6 * 0.4, abs=0.006)
    assert [simulation.truth["psi"], simulation.truth["p_det"]] == pytest.approx([0.6, 0.4])
    assert simulation.truth["occupancy"].values[0] == pytest.approx(np.log(numbers.mean()))


@pytest.mark.parametrize(
    ("royle_nichols", "both_empty"), [(False, 0.4 * (0.7 + 0.3 * 0.4)), (True, 0.4**1.3)]
)
def test_turnover_keeps_psi_and_the_truth_is_the_first_visit(royle_nichols, both_empty, rng):
    scenario = Occupancy(n_sites=SITES, p_det=1, turnover=0.3, royle_nichols=royle_nichols)
    simulation = scenario.simulate(rng)
    y = detections(simulation)
    assert (y[:, 0] == simulation.truth["occupied"].values).all()
    assert y.mean(axis=0) == pytest.approx([0.6] * 4, abs=0.009)
    assert (y[:, 2] + y[:, 3] == 0).mean() == pytest.approx(both_empty, abs=0.009)


def test_false_positives_are_at_empty_sites_and_their_truth_is_a_logit(rng):
    simulation = Occupancy(n_sites=SITES, false_positive=0.1).simulate(rng)
    y, occupied = detections(simulation), simulation.truth["occupied"].values == 1
    assert [y[occupied].mean(), y[~occupied].mean()] == pytest.approx([0.4, 0.1], abs=0.006)
    assert special.expit(simulation.truth["false_positive"].values) == pytest.approx([0.1])


@pytest.mark.parametrize(
    ("settings", "message"),
    [({"size": 1}, "does nothing"), ({"size": 0.1, "psi": 0.99, "royle_nichols": True}, "many")],
)
def test_impossible_settings_are_refused(settings, message):
    with pytest.raises(ValueError, match=message):
        Occupancy(**settings)
