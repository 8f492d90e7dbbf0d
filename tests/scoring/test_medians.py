import numpy as np
import pytest

from simbench.scoring.medians import median_difference, median_of


@pytest.mark.parametrize(("n", "most"), [(20, 1.15), (200, 1.05)])
def test_a_medians_error_is_its_spread_over_repeated_studies(n, most, rng):
    """With few, skewed values it errs on the large side."""
    found = [median_of(values) for values in rng.lognormal(size=(2000, n))]
    spread = np.std([row["value"] for row in found])
    assert 0.95 < np.mean([row["mcse"] for row in found]) / spread < most


def test_so_is_that_of_a_paired_difference(rng):
    first = rng.standard_t(3, (400, 200))
    second = first + rng.normal(0.2, 0.7, first.shape)
    found = list(map(median_difference, second, first))
    spread = np.std([row["value"] for row in found])
    assert np.mean([row["mcse"] for row in found]) == pytest.approx(spread, rel=0.15)
