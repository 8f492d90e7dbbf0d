import numpy as np
import polars as pl
import pytest

from simbench_scenarios.generators.distance_removal import DistanceRemoval
from simbench_scenarios.generators.n_mixture import NMixture
from simbench_scenarios.generators.removal import Removal
from simbench_scenarios.generators.time_to_detection import TimeToDetection

YEARS = {"n_years": 3, "annual_change": 0.2, "detection_drift": -0.3}
GROWTH, DRIFT = np.array([1, 1.2, 1.44]), np.array([1, 0.7, 0.49])
STANDS = {"abundance": {"age": 0.3}, "levels": {"stand": 50}, "abundance_sd": {"stand": 1}}


@pytest.mark.parametrize(
    ("scenario", "counted", "chance"),
    [
        (
            Removal(n_sites=50, lambda_=600, p_det=0.5, distribution="poisson", **YEARS),
            pl.col("pass1").sum(),
            0.5 * DRIFT,
        ),
        (
            NMixture(trinity=False, n_samples=50, lambda_=600, p_det=0.5, **YEARS),
            pl.col("y1").sum(),
            0.5 * DRIFT,
        ),
        (
            TimeToDetection(n_surveys=50, lambda_=600, phi=0.1, **YEARS),
            pl.len(),
            1 - np.exp(-DRIFT),
        ),
        (
            DistanceRemoval(n_surveys=50, lambda_=600, phi=0.1, sigma=1, **YEARS),
            pl.len(),
            (1 - np.exp(-DRIFT)) * (1 - np.exp(-1)),
        ),
    ],
    ids=["removal", "n_mixture", "time_to_detection", "distance_removal"],
)
def test_counts_change_with_both_abundance_and_detection(scenario, counted, chance, rng):
    simulation = scenario.simulate(rng)
    totals = simulation.survey.group_by("year").agg(n=counted).sort("year")["n"].to_numpy()
    assert totals == pytest.approx(30_000 * GROWTH * chance, rel=0.04)
    assert set(simulation.survey.columns) == set(scenario.columns())

    truth = simulation.truth
    assert truth["trend"].value == pytest.approx(np.log(1.2))
    assert truth["lambda"] == pytest.approx(600 * GROWTH.mean())
    effects = dict(zip(truth["abundance"].units, truth["abundance"].values, strict=True))
    assert np.exp(effects["Intercept"] + 3 * effects["year"]) == pytest.approx(600 * 1.44)


@pytest.mark.parametrize(
    ("scenario", "place", "covariate", "counted"),
    [
        (
            Removal(n_sites=50, lambda_=300, size=None, site_sd=1, n_years=2),
            "site",
            "habitat",
            pl.col("pass1").sum(),
        ),
        (
            NMixture(
                trinity=False,
                area=True,
                n_samples=50,
                lambda_=300,
                abundance_sd={"sample": 1},
                n_years=2,
            ),
            "sample",
            "depth",
            pl.col("y1").sum(),
        ),
        (TimeToDetection(n_surveys=50, lambda_=300, n_years=2, **STANDS), "site", "age", pl.len()),
    ],
    ids=["removal", "n_mixture", "time_to_detection"],
)
def test_places_keep_their_effects_and_have_new_animals(scenario, place, covariate, counted, rng):
    survey = scenario.simulate(rng).survey
    assert survey.n_unique([place, covariate]) == 50
    totals = survey.group_by("year", place).agg(n=counted).sort("year", place)
    first, second = totals["n"].to_numpy().reshape(2, 50)
    # Two Poisson counts with the same mean give a chi-square, with 50 degrees of freedom here.
    assert 20 < ((first - second) ** 2 / (first + second)).sum() < 100


def test_a_point_count_survey_is_one_place_in_one_year(rng):
    survey = DistanceRemoval(n_surveys=40, n_detections=90, **YEARS).simulate(rng).survey
    assert survey["survey"].n_unique() == survey.n_unique(["survey", "site", "year"]) == 120
    assert survey["distance"].count() == 90


@pytest.mark.parametrize("name", ["year", "site"])
def test_the_names_year_and_site_are_free_only_in_a_single_year(name, rng):
    assert TimeToDetection(levels={name: 4}).simulate(rng).survey[name].n_unique() == 4
    with pytest.raises(ValueError, match=f'its own column "{name}"'):
        TimeToDetection(levels={name: 4}, n_years=2)


@pytest.mark.parametrize("scenario", [Removal, NMixture])
def test_change_that_cannot_happen_is_refused(scenario):
    with pytest.raises(ValueError, match="Set n_years"):
        scenario(annual_change=0.1)
    with pytest.raises(ValueError, match="above 1"):
        scenario(p_det=0.8, detection_drift=0.1, n_years=4)
