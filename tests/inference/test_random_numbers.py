import numpy as np
import pytest
from scipy import stats

from simbench.inference.random_numbers import random_binomials, random_counts


@pytest.mark.parametrize("size", [None, 0.05, 0.8, 3.0, 1e5])
@pytest.mark.parametrize("mean", [0.02, 4.0, 39.9, 40.1, 900.0])
def test_they_follow_scipys_distributions(rng, mean, size):
    drawn = np.sort(random_counts(np.full(50_000, mean), size, rng))
    law = stats.poisson(mean) if size is None else stats.nbinom(size, size / (size + mean))
    values = np.unique(drawn)
    gaps = np.searchsorted(drawn, values, "right") / len(drawn) - law.cdf(values)
    assert abs(gaps).max() < stats.kstwo.isf(0.001, len(drawn))
    assert drawn.mean() == pytest.approx(mean, abs=4 * law.std() / len(drawn) ** 0.5)


@pytest.mark.parametrize("chance", [0.001, 0.4, 0.97])
@pytest.mark.parametrize("trials", [1, 11, 78, 79, 30_000])
def test_binomials_follow_scipys_distribution(rng, trials, chance):
    drawn = np.sort(random_binomials(np.full(50_000, trials), chance, rng))
    values = np.unique(drawn)
    exact = stats.binom.cdf(values, trials, chance)
    gaps = np.searchsorted(drawn, values, "right") / len(drawn) - exact
    assert abs(gaps).max() < stats.kstwo.isf(0.001, len(drawn))


def test_each_number_keeps_its_own_parameters_among_very_different_ones(rng):
    means = np.array([0, 1e-4, 0.3, 7, 35, 60, 1e9])
    drawn = random_counts(np.tile(means, (20_000, 1)), None, rng)
    assert (abs(drawn.mean(axis=0) - means) <= 4 * np.sqrt(means / 20_000)).all()

    trials, chances = np.array([0, 0, 5, 5, 9, 10**9]), np.array([1, 0.5, 0, 1, 0.3, 2e-9])
    drawn = random_binomials(trials, np.tile(chances, (20_000, 1)), rng)
    errors = np.sqrt(trials * chances * (1 - chances) / 20_000)
    assert (abs(drawn.mean(axis=0) - trials * chances) <= 4 * errors).all()
