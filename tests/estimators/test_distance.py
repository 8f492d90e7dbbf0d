"""Distance sampling, against the answers of Distance and unmarked, and against a closed form."""

import numpy as np
import polars as pl
import pytest

import simbench


@pytest.fixture
def lines(rng):
    """Twenty lines of 0.5 km, of which the last five saw nothing."""
    seen = pl.DataFrame({"sample": np.arange(90) % 15, "distance": abs(rng.normal(0, 20, 90))})
    empty = pl.DataFrame({"sample": np.arange(15, 20), "distance": None}, seen.schema)
    return pl.concat([seen, empty]).with_columns(effort=0.5)


def test_a_half_normal_line_has_a_closed_form_and_empty_lines_count(fitted, lines):
    got = fitted(lines, "distance", engine="mle", w=400)
    sigma = (lines["distance"] ** 2).mean() ** 0.5
    hectares = 2 * sigma * np.sqrt(np.pi / 2) * 10_000 / 10_000
    assert got("density") == pytest.approx(90 / hectares, rel=1e-5)
    counts = np.repeat([6, 0], [15, 5])
    cv = np.sqrt(counts.var(ddof=1) / 20 / counts.mean() ** 2 + 1 / (2 * 90))
    assert got("density", "sd") / got("density") == pytest.approx(cv, rel=0.07)


def test_distances_beyond_w_are_refused_unless_truncated(fitted, lines):
    with pytest.raises(simbench.InputError, match="truncate"):
        fitted(lines, "distance", engine="mle", w=30)
    got = fitted(lines, "distance", engine="mle", w=30, truncate=True)
    assert f"beyond 30 m ({(lines['distance'] > 30).sum()})" in got.notes


@pytest.mark.parametrize(
    ("column", "factor", "rows", "words"),
    [
        ("distance", 0.001, 99, "--set distance_unit=km"),
        ("distance", 0.001, 5, "in km and the rest in metres"),
        ("effort", 1000, 99, "If effort is in metres"),
        ("effort", 1000, 5, "metres and km are not mixed"),
    ],
)
def test_mixed_units_are_warned_of(fitted, lines, column, factor, rows, words):
    slip = pl.when(pl.col("sample") < rows).then(factor).otherwise(1)
    got = fitted(lines.with_columns(pl.col(column) * slip), "distance", engine="mle")
    assert words in got.warnings


def test_no_detections_give_no_number(fitted, lines):
    got = fitted(lines.tail(5), "distance", w=100)
    assert got.status == "skipped"
    assert "Nothing was detected" in got.fit.fits["message"][0]


@pytest.mark.slow
def test_wrens(fitted, reference):
    got = fitted(reference / "field/distance_wren_line.csv", "distance", engine="mle", w=100)
    assert [got("scale"), got("p_det")] == pytest.approx([4.105816, 0.685037], abs=2e-5)
    assert [got("aic"), got("density")] == pytest.approx([1418.188, 1.1787], abs=5e-4)
    assert got("scale", "sd") == pytest.approx(0.1176, abs=1e-4)
    assert got("encounter_rate", "sd") == pytest.approx(1.226096, abs=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("scale", "aic", "p"),
    [("1", 11400.47, 0.308), ("OBs", 11368.20, 0.297), ("OBs + MAS", 11365.96, 0.302)],
)
def test_amakihi(fitted, reference, scale, aic, p):
    options = {"transect": "point", "key": "hazard_rate", "w": 85, "truncate": True}
    path = reference / "field/distance_amakihi_point.csv"
    got = fitted(path, "distance", engine="mle", scale=scale, **options)
    assert got("aic") == pytest.approx(aic, abs=0.005)
    assert got("p_det") == pytest.approx(p, abs=5e-4)


@pytest.mark.slow
def test_scrub_jays(fitted, reference):
    got = fitted(
        reference / "field/distance_scrub_jay.csv",
        "distance",
        engine="mle",
        transect="point",
        distance_breaks=[0, 100, 200, 300],
        abundance="scale(chaparral) + scale(elevation)",
        scale="scale(chaparral)",
    )
    assert got("abundance") == pytest.approx([-2.827, 0.957, -0.244], abs=5e-4)
    assert got("abundance", "sd") == pytest.approx([0.161, 0.146, 0.093], abs=5e-4)
    assert got("scale") == pytest.approx([4.73, -0.25], abs=5e-3)
    assert got("aic") == pytest.approx(964.6426, abs=5e-4)
