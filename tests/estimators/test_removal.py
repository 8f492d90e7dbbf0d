"""Removal, against the answers of FSA and unmarked, and against a sum over N."""

import numpy as np
import polars as pl
import pytest
from scipy import optimize, special, stats

import simbench


def passes(*rows):
    return pl.DataFrame(rows, [f"pass{k + 1}" for k in range(len(rows[0]))], orient="row")


def test_carle_and_strub(fitted):
    got = fitted(passes([38, 26, 12], [77, 50, 37]), "removal", method="carle_strub")
    assert got("N").tolist() == [91, 233]
    assert got("N", "sd")[0] == pytest.approx(9.7, abs=0.05)
    assert got("N", "sd")[1] == pytest.approx(31.358, abs=5e-4)
    assert got("p_det") == pytest.approx([0.444, 0.33131], abs=5e-4)
    assert got("N_total") == 324


@pytest.mark.parametrize(("method", "p"), [("Moran", "p"), ("Schnute", "p1")])
def test_schnutes_brook_trout(fitted, reference, method, p):
    table = pl.read_csv(reference / "published/removal_brook_trout_schnute.csv", null_values="NA")
    got = fitted(reference / "field/removal_brook_trout.csv", "removal", method=method.lower())
    # The table has one decimal, and cuts the fifth row's 84.656 down to 84.6.
    assert got("N") == pytest.approx(table[f"{method}.N"].to_numpy(), abs=0.06)
    assert got("p_det") == pytest.approx(table[f"{method}.{p}"].to_numpy(), abs=0.0051)


@pytest.mark.slow
def test_ovenbirds(fitted, reference):
    path = reference / "field/ovendata.csv"
    counts = pl.read_csv(path).columns[-4:]
    options = {"abundance": "scale(ufc) + scale(trba)", "distribution": "poisson"}
    got = fitted(path, "removal", engine="mle", counts=counts, **options)
    assert got("abundance") == pytest.approx([0.10237, 0.10029, -0.17086], abs=5e-5)
    assert got("abundance", "sd") == pytest.approx([0.119, 0.126, 0.135], abs=5e-4)
    assert got("p_det") == pytest.approx(0.57140, abs=5e-5)
    assert got("aic") == pytest.approx(326.139, abs=5e-4)


@pytest.mark.slow
def test_the_likelihood_is_a_sum_over_n_in_either_layout(fitted, rng):
    left, catches = rng.negative_binomial(2, 0.1, 25), []
    for _ in range(3):
        catches.append(rng.binomial(left, 0.5))
        left = left - catches[-1]
    catches = np.column_stack(catches).astype(float)
    catches[:5, 2] = np.nan

    def loss(point):
        mean, p, size = np.exp(point[0]), special.expit(point[1]), np.exp(point[2])
        n = np.arange(300)[:, None]
        chance = stats.nbinom.pmf(n, size, size / (size + mean))
        for catch in catches.T:
            made = stats.binom.pmf(np.nan_to_num(catch), n.clip(min=0), p)
            chance = chance * np.where(np.isnan(catch), 1, made)
            n = n - np.nan_to_num(catch)
        return -np.log(chance.sum(axis=0)).sum()

    best = optimize.minimize(loss, [3, 0, 1], method="Nelder-Mead", options={"xatol": 1e-6})
    wide = passes(*catches.tolist()).fill_nan(None).with_row_index("sample")
    long = wide.unpivot(index="sample", variable_name="pass", value_name="count")
    long = long.with_columns(pl.col("pass").str.tail(1).cast(int)).drop_nulls().reverse()
    for table in (wide, long):
        got = fitted(table, "removal", engine="mle")
        assert got("aic") == pytest.approx(2 * best.fun + 6, abs=1e-4)
        assert [got("lambda"), got("size")] == pytest.approx(np.exp(best.x[[0, 2]]), rel=1e-3)


@pytest.mark.parametrize("method", ["carle_strub", "moran", "schnute"])
def test_rising_and_empty_catches_get_a_stated_result(fitted, method):
    got = fitted(passes([40, 18, 9], [5, 9, 14], [0, 0, 0]), "removal", method=method)
    assert got("N")[2] == 0
    assert not np.isfinite(got("N", "upper_95")[1:]).any()
    assert "nothing was caught" in got.warnings
    assert "too little to set an upper limit" in got.warnings


@pytest.mark.slow
@pytest.mark.parametrize("engine", ["auto", "mle"])
def test_a_shared_model_warns_of_rising_catches(fitted, engine):
    got = fitted(passes([5, 9, 14], [3, 4, 8], [10, 10, 12]), "removal", engine=engine)
    assert "do not clearly fall" in got.warnings


def test_a_gap_before_a_later_pass_is_refused(fitted):
    with pytest.raises(simbench.InputError, match="no catch for pass 2"):
        fitted(passes([9, 4, 1], [8, None, 2]), "removal", method="moran")


@pytest.mark.slow
def test_the_pass_is_a_covariate_of_a_wide_sheet_too(fitted):
    """With the first pass apart, three passes leave no freedom: the last two give the answer."""
    got = fitted(passes([500, 200, 100]), "removal", engine="mle", detection="I(pass == 1)")
    assert got("N") == pytest.approx(500 + 200**2 / (200 - 100), rel=0.01)
