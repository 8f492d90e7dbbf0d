"""Scenarios whose randomness would spoil a study are caught as it starts."""

import random

import numpy as np
import pytest
from scipy import stats

import simbench
from simbench import InputError

SHARED = np.random.default_rng(1)


def mean(survey):
    return {"mu": survey["y"].mean()}


def run(draw, estimator=mean, **arguments):
    def simulate(rng):
        return {"y": np.array(draw(rng), dtype=float)}, {"mu": 1}

    study = {"scenario": {"use": "simulate"}, "estimators": {"x": {"use": estimator.__name__}}}
    return simbench.run(study, plugins=[simulate, estimator], replicates=20, workers=1, **arguments)


def reseeded(seed):
    np.random.seed(seed)  # noqa: NPY002
    return stats.norm.rvs(size=3)


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda rng: stats.norm.rvs(size=3), "global random generator"),
        (lambda rng: [rng.normal(), random.random() < 0.7], "global random generator"),
        (lambda rng: np.random.default_rng().normal(size=3), "something other than rng"),
        (lambda rng: SHARED.normal(size=3), "something other than rng"),
        (lambda rng: reseeded(1), "the same data set, since it sets the seed"),
    ],
)
def test_randomness_from_outside_rng_is_refused(draw, message):
    with pytest.raises(InputError, match=message):
        run(draw)


def test_a_global_generator_that_is_seeded_from_rng_will_do():
    assert run(lambda rng: reseeded(rng.integers(2**31))).estimates["estimate"].n_unique() == 20


def test_one_data_set_for_every_replicate_is_warned_of():
    results = run(lambda rng: np.random.default_rng(3).normal(size=3))
    assert "the same data set in each" in results.manifest["study"]["warnings"][0]


def test_an_estimator_on_a_global_generator_repeats_and_leaves_the_callers_alone():
    def noisy(survey):
        return {"mu": stats.norm.rvs()}

    expected = reseeded(5)
    np.random.seed(5)  # noqa: NPY002
    first, again = (run(lambda rng: rng.random(3), noisy, force=True).estimates for _ in range(2))
    assert first.equals(again)
    assert first["estimate"].n_unique() == 20
    np.testing.assert_array_equal(stats.norm.rvs(size=3), expected)
