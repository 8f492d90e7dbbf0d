import numpy as np
import pytest
from scipy import special

from simbench_scenarios.generators.distance import Distance

# With 40 samples there are 400 hectares within w of the lines, and 40 pi of the points.
HECTARES = {"line": 400, "point": 40 * np.pi}


def half_normal_line(w, sigma=45):
    """The integral of g from 0 to w."""
    return sigma * np.sqrt(np.pi / 2) * special.erf(w / sigma / np.sqrt(2))


def assert_poisson(found, expected):
    assert found == pytest.approx(expected, abs=4 * np.sqrt(expected))


@pytest.mark.parametrize(
    ("settings", "p_det"),
    [
        ({}, half_normal_line(100) / 100),
        ({"sigma": 0.05}, half_normal_line(100, 0.05) / 100),
        ({"missed_on_line": 0.3}, 0.7 * half_normal_line(100) / 100),
        ({"transect": "point"}, 2 * 0.45**2 * (1 - np.exp(-0.5 / 0.45**2))),
        (
            {"key": "hazard_rate", "hazard_shape": 2},
            1 - np.exp(-(0.45**2)) + 0.45 * np.sqrt(np.pi) * special.erfc(0.45),
        ),
    ],
)
def test_detections_follow_the_closed_forms(settings, p_det, rng):
    scenario = Distance(density=300, **settings)
    simulation = scenario.simulate(rng)
    assert simulation.truth["p_det"] == pytest.approx(p_det, rel=1e-6)
    assert_poisson(simulation.survey["distance"].count(), 300 * HECTARES[scenario.transect] * p_det)


def test_each_visit_to_a_point_has_its_own_animals(rng):
    survey = Distance(transect="point", effort=3, density=50, sigma=1e6).simulate(rng).survey
    assert_poisson(len(survey), 3 * 50 * HECTARES["point"])


@pytest.mark.parametrize(
    ("settings", "furthest", "stretch"),
    [({"distance_bias": -0.4}, 100 / 0.6, 0.6), ({"distance_bias": 0.25}, 80, 1.25)],
)
def test_truncation_is_by_the_recorded_distance(settings, furthest, stretch, rng):
    distance = Distance(density=200, sigma=90, **settings).simulate(rng).survey["distance"]
    assert distance.max() <= 100
    assert_poisson(len(distance), 200 * 4 * half_normal_line(furthest, 90))
    assert_poisson((distance < 30).sum(), 200 * 4 * half_normal_line(30 / stretch, 90))


def test_rounding_heaps_distances_and_brings_in_animals_beyond_w(rng):
    distance = Distance(density=200, rounding=20).simulate(rng).survey["distance"]
    assert set(distance) == {0, 20, 40, 60, 80, 100}
    assert_poisson((distance == 0).sum(), 800 * half_normal_line(10))
    assert_poisson((distance == 100).sum(), 800 * (half_normal_line(110) - half_normal_line(90)))


def test_animals_that_flee_leave_the_line_empty(rng):
    simulation = Distance(density=200, flee_distance=20).simulate(rng)
    assert simulation.survey["distance"].min() == pytest.approx(20, abs=0.1)
    assert_poisson(len(simulation.survey), 200 * 400 * simulation.truth["p_det"])


def test_density_counts_animals_and_not_groups(rng):
    survey = Distance(density=200, group_size=4).simulate(rng).survey
    assert_poisson(len(survey), 200 / 4 * 4 * half_normal_line(100))
    assert survey["count"].min() == 1
    assert survey["count"].mean() == pytest.approx(4, abs=0.07)


def test_clumping_leaves_the_negative_binomial_share_of_samples_empty(rng):
    survey = Distance(n_samples=10_000, size=0.5, group_size=2).simulate(rng).survey
    empty = survey.filter(survey["distance"].is_null())
    mean = 0.4 * 0.1 * half_normal_line(100)
    assert survey["sample"].n_unique() == 10_000
    assert len(empty) / 10_000 == pytest.approx((1 + mean / 0.5) ** -0.5, abs=0.02)
    assert empty["count"].sum() == 0


def test_habitat_acts_on_log_density(rng):
    simulation = Distance(density=200, sigma=1e6, habitat_effect=0.4).simulate(rng)
    habitat, found = np.unique(simulation.survey["habitat"], return_counts=True)
    line = np.polyfit(habitat, np.log(found / 10), 1)[::-1]
    assert line == pytest.approx([np.log(200), 0.4], abs=0.02)
    assert_poisson(found.sum(), 400 * simulation.truth["density"])


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"transect": "point", "effort": 0.5}, "number of visits"),
        ({"rounding": 500}, "no distance but 0"),
        ({"effort": 5000, "density": 100}, "above the limit"),
    ],
)
def test_impossible_settings_are_refused(settings, message):
    with pytest.raises(ValueError, match=message):
        Distance(**settings)
