"""Occupancy, against the published answers of PRESENCE and unmarked, and against closed forms."""

import numpy as np
import polars as pl
import pytest
from scipy import special

import simbench

pytestmark = pytest.mark.slow


def fitted(data, **options):
    fit = simbench.fit(data, "occupancy", options={"engine": "mle", **options})
    assert fit.status == "ok", fit.fits["message"][0]
    return lambda name, column="estimate": fit.estimates.filter(quantity=name)[column].to_numpy()


def test_salamanders(reference):
    path = reference / "field/occupancy_salamanders.csv"
    got = fitted(path)
    assert [*got("psi"), *got("p_det"), *got("aic")] == pytest.approx(
        [0.5946, 0.2587, 165.7586], abs=5e-5
    )
    missed = 0.5946 * (1 - 0.2587) ** 5
    is_seen = pl.read_csv(path).drop("site").max_horizontal().to_numpy() > 0
    chances = np.where(is_seen, 1, missed / (missed + 1 - 0.5946))
    assert got("occupied") == pytest.approx(chances, abs=2e-4)

    got = fitted(path, royle_nichols=True)
    assert [*got("lambda"), *special.expit(got("detection")), *got("aic")] == pytest.approx(
        [1.1425, 0.1475, 164.0016], abs=5e-5
    )


def test_crossbills(reference):
    table = pl.read_csv(reference / "field/occupancy_crossbill_1999.csv", null_values="NA")
    both = pl.col("ele", "forest")
    got = fitted(
        table.with_columns((both - both.mean()) / both.std()),
        occupancy="ele + I(ele**2) + forest",
        detection="date",
        skip_incomplete=True,
    )
    assert got("occupancy") == pytest.approx([0.464, 1.228, -1.333, 0.654], abs=0.003)
    assert got("occupancy", "sd") == pytest.approx([0.541, 0.319, 0.417, 0.274], abs=0.003)
    assert got("detection") == pytest.approx([-2.2356, 0.0254], abs=0.003)
    assert got("aic") == pytest.approx(455.3892, abs=0.003)


def test_wood_thrushes(reference):
    path = reference / "field/occupancy_woodthrush.csv"
    got = fitted(path, royle_nichols=True, detection="factor(visit)")
    assert [*got("occupancy"), got("detection")[0]] == pytest.approx([0.7921, -1.8329], abs=0.002)


def test_water_voles(reference):
    path = reference / "field/occupancy_water_voles.csv"
    for formula, aic in (("1", 1073.30), ("factor(year)", 1063.29)):
        got = fitted(path, occupancy="factor(year)", false_positive=formula)
        assert got("aic") == pytest.approx(aic, abs=0.005)


def test_the_posterior_is_that_of_a_grid(rng):
    seen = rng.binomial(1, 0.35 * (rng.random((40, 1)) < 0.6), (40, 3))
    got = fitted(pl.DataFrame(seen, ["y1", "y2", "y3"]), engine="auto")
    a, b = np.meshgrid(*[np.linspace(-8, 8, 801)] * 2)
    psi, p, weight = special.expit(a), special.expit(b), np.exp(-(a**2 + b**2) / (2 * 1.6**2))
    for k in seen.sum(axis=1):
        weight *= psi * p**k * (1 - p) ** (3 - k) + (1 - psi) * (k == 0)
    for name, values in (("psi", psi), ("p_det", p)):
        mean = np.average(values, weights=weight)
        sd = np.average((values - mean) ** 2, weights=weight) ** 0.5
        assert got(name, "mean") == pytest.approx(mean, abs=0.06 * sd)
        assert got(name, "sd") == pytest.approx(sd, rel=0.06)
