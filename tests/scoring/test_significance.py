import numpy as np
import polars as pl
import pytest
from scipy import stats

from simbench.scoring.change import change_found
from simbench.scoring.significance import Significance, effect_found
from simbench.scoring.spread import spread

SIZE = 20_000


def estimates(values, test):
    """Those of a normal mean with a standard error of 1."""
    reach, (lower, upper) = stats.norm.ppf(0.5 + test.level / 200), test.ends
    columns = {"replicate": range(SIZE), "estimate": values}
    table = pl.DataFrame(columns | {lower: values - reach, upper: values + reach})
    return table.with_columns(quantity=pl.lit("mu"), unit=pl.lit(None, pl.String), truth=0.0)


@pytest.mark.parametrize("alpha", [0.01, 0.2])
@pytest.mark.parametrize("alternative", ["two_sided", "less", "greater"])
def test_power_is_that_of_a_z_test(rng, alpha, alternative):
    test, shift = Significance(alpha, alternative), -1.0
    limit = stats.norm.isf(alpha / 2 if alternative == "two_sided" else alpha)
    below, above = stats.norm.cdf(-limit - shift), stats.norm.sf(limit - shift)
    power = {"two_sided": below + above, "less": below, "greater": above}[alternative]
    error = 4 * np.sqrt(power * (1 - power) / SIZE)

    found = effect_found(estimates(rng.normal(shift, 1, SIZE), test), "mu", test)
    assert found.mean() == pytest.approx(power, abs=error)
    before, after = (estimates(rng.normal(m, 1, SIZE), test) for m in (-9, -9 + shift * 2**0.5))
    assert change_found(before, after, "mu", test).mean() == pytest.approx(power, abs=error)


def test_the_cv_of_an_exponential_is_one_and_its_error_allows_for_the_long_tail(rng):
    rows = pl.DataFrame({"error": rng.exponential(4, SIZE) - 4, "truth": 4.0})
    rows = rows.with_columns(sd=np.nan, lower_95=np.nan, upper_95=np.nan)
    (cv,) = (row for row in spread("mu", rows) if row["metric"] == "cv")
    assert cv["mcse"] == pytest.approx(np.sqrt(2 / SIZE), rel=0.15)  # its kurtosis is 9
    assert cv["value"] == pytest.approx(1, abs=4 * cv["mcse"])
