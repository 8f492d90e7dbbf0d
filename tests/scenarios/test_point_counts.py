import numpy as np
import polars as pl
import pytest

from simbench import InputError
from simbench.study.plan import load_study
from simbench_scenarios.generators.distance_removal import DistanceRemoval
from simbench_scenarios.generators.time_to_detection import TimeToDetection


def test_the_solver_gives_the_published_parameters(reference):
    table = pl.read_csv(reference / "published/ttdd_parameters.csv")
    assert len(table) == 56
    for row in table.iter_rows(named=True):
        given = {name: row[name] for name in ("family", "mixture", "peaked", "p_det")}
        curve = TimeToDetection(**given).curve()
        expected = row["gamma"], row["log_rate"], row["shape"] or 1
        assert (curve.gamma, np.log(curve.phi), curve.shape) == pytest.approx(expected, abs=2e-3)


@pytest.mark.parametrize("family", ["gamma", "weibull", "lognormal"])
def test_animals_meet_the_targets_between_the_published_values(family, rng):
    settings = {"family": family, "mixture": True, "p_det": 0.72, "lambda_": 1000}
    early = TimeToDetection(**settings).simulate(rng)
    assert len(early.survey) / early.truth["N_total"] == pytest.approx(0.72, abs=0.003)
    assert (early.survey["time_to"] == 2).mean() == pytest.approx(0.7, abs=0.004)
    times = (
        TimeToDetection(**settings, peaked=True, time_breaks="exact").simulate(rng).survey["time"]
    )
    assert 4 <= np.histogram(times.filter(times > 0), np.arange(11))[0].argmax() <= 5


@pytest.mark.parametrize(("perception", "sigma"), [("event", 0.4523), ("state", 0.6694)])
def test_sigma_is_solved_for_and_the_total_is_fixed(perception, sigma, rng):
    scenario = DistanceRemoval(
        perception=perception, availability=0.98, perceptibility=0.4, n_detections=300
    )
    simulation = scenario.simulate(rng)
    assert scenario.scale == pytest.approx(sigma, abs=5e-5)
    assert simulation.truth["lambda"] == pytest.approx(300 / 200 / (0.98 * 0.4))
    assert (simulation.survey["time"].count(), simulation.survey["survey"].n_unique()) == (300, 200)
    assert set(simulation.survey.columns) == set(scenario.columns())


def test_covariates_and_random_effects_act_on_abundance(rng):
    scenario = TimeToDetection(
        n_surveys=1000,
        lambda_=500,
        abundance={"wet": 0.5, "age:wet": -0.2},
        binary={"wet": 0.3},
        abundance_sd={"stand": 0.4},
        levels={"stand": 500},
    )
    surveys = scenario.simulate(rng).survey.group_by("survey", "age", "wet", "stand").len()
    rest = (pl.col("len") / 400).log() - pl.col("wet") * (0.5 - 0.2 * pl.col("age"))
    stands = surveys.group_by("stand").agg(effect=rest.mean(), spread=rest.std())
    assert surveys["wet"].mean() == pytest.approx(0.3, abs=0.05)
    assert (stands["effect"].mean(), stands["effect"].std()) == pytest.approx((0, 0.4), abs=0.06)
    assert stands["spread"].mean() < 0.06


@pytest.mark.parametrize(
    ("use", "settings", "message"),
    [
        ("time_to_detection", "peaked = true", "exponential has no peak"),
        ("time_to_detection", "mixture = true\ngamma = 0.1", "p_det = 0.8 cannot be reached"),
        ("time_to_detection", 'family = "gamma"\nmixture = true\ngamma = 0.4', "No gamma dist"),
        (
            "time_to_detection",
            'family = "weibull"\npeaked = true\nduration = 4',
            "mode at minute 5",
        ),
        ("time_to_detection", "p_det = 1", "p_det cannot be 1"),
        ("time_to_detection", "p_det = 1e-9", "above the limit"),
        ("time_to_detection", "time_breaks = [0, 2, 2]", "Breaks must increase"),
        ("time_to_detection", "", "the surveys have no distances"),
        ("distance_removal", "perceptibility = 1e-6", "cannot be reached"),
        ("distance_removal", "lambda = 3\nn_detections = 9", "each decide the other"),
        ("distance_removal", "distance_breaks = [0, 50]", "must end at w = 100"),
    ],
)
def test_impossible_studies_are_refused(study_file, use, settings, message):
    study = study_file(f'[scenario]\nuse = "{use}"\n{settings}\n[estimators.distance_removal]')
    with pytest.raises(InputError, match=message):
        load_study(study)
