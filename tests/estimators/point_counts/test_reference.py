"""Maximum likelihood on field data, against the published results of unmarked and detect."""

import numpy as np
import polars as pl
import pytest
from scipy import special

import simbench


def mle(data, estimator, columns=None, **options):
    fit = simbench.fit(data, estimator, options={"engine": "mle", **options}, columns=columns)
    assert fit.status == "ok", fit.fits["message"][0]
    assert all(warning.startswith("Lack of fit") for warning in fit.warnings)
    return lambda quantity, column="estimate": fit.estimates.filter(quantity=quantity)[
        column
    ].to_numpy()


@pytest.mark.slow
def test_ovendata(reference):
    got = mle(
        reference / "field/ovendata.csv",
        "time_to_detection",
        counts=["y1", "y2", "y3", "y4"],
        time_breaks=[0, 1, 2, 3, 4],
        abundance="scale(ufc) + scale(trba)",
    )
    assert got("abundance") == pytest.approx([0.10237, 0.10029, -0.17086], abs=5e-4)
    assert got("abundance", "sd") == pytest.approx([0.119, 0.126, 0.135], abs=5e-4)
    assert -np.expm1(-np.exp(got("detection"))) == pytest.approx(0.57140, abs=5e-4)
    assert got("aic") == pytest.approx(326.139, abs=5e-4)


@pytest.mark.slow
def test_tennessee_warbler(reference):
    path = reference / "field/tennessee_warbler.csv"
    layout = {
        "counts": [f"t{i}_d{k}" for i in (1, 2, 3) for k in (1, 2, 3)],
        "time_breaks": [0, 3, 5, 10],
        "distance_breaks": [0, 50, 100, float("inf")],
    }
    mixed = mle(path, "time_to_detection", mixture=True, **layout)
    assert mixed("detection") == pytest.approx(-1.7146, abs=5e-4)
    assert special.logit(mixed("gamma")) == pytest.approx(0.0742, abs=5e-4)
    with_distance = mle(path, "distance_removal", **layout)
    assert with_distance("state") == pytest.approx(-0.48272, abs=5e-4)
    for got in (with_distance, mle(path, "time_to_detection", **layout)):
        assert got("detection") == pytest.approx(-0.8547, abs=5e-4)


@pytest.mark.slow
def test_acadian_flycatcher(reference):
    cells = pl.read_csv(reference / "field/acadian_flycatcher.csv", null_values="NA")
    got = mle(
        cells.filter(pl.col("Year").is_in([*range(2005, 2017), 2019, 2021, 2022])),
        "distance_removal",
        {"time": "TimeBin", "distance": "DistanceBin"},
        survey=["TransectName", "Point", "Year", "DOY"],
        time_breaks=[0, 3, 5, 10],
        distance_breaks=[0, 25, 50],
        distance_labels=["L25", "G25"],
    )
    assert got("state") + np.log(50 / np.sqrt(2)) == pytest.approx(2.81, abs=5e-3)
    assert special.logit(-np.expm1(-np.exp(got("detection")))) == pytest.approx(-0.68, abs=5e-3)
