import numpy as np
import pytest
from scipy import stats

from simbench.inference.random_counts import random_counts


@pytest.mark.parametrize("size", [None, 0.05, 3.0, 1e5])
@pytest.mark.parametrize("mean", [0.02, 4.0, 39.9, 40.1, 900.0])
def test_they_follow_scipys_distributions(rng, mean, size):
    drawn = np.sort(random_counts(np.full(50_000, mean), size, rng))
    law = stats.poisson(mean) if size is None else stats.nbinom(size, size / (size + mean))
    values = np.unique(drawn)
    gaps = np.searchsorted(drawn, values, "right") / len(drawn) - law.cdf(values)
    assert abs(gaps).max() < stats.kstwo.isf(0.001, len(drawn))
    assert drawn.mean() == pytest.approx(mean, abs=4 * law.std() / len(drawn) ** 0.5)
