"""Predictions, totals and comparisons, against what can be worked out by hand."""

import json
import shutil
from pathlib import Path

import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from scipy import stats

import simbench
from simbench import InputError

pytestmark = pytest.mark.slow

MLE = {"engine": "mle"}
FORMAT_1 = Path(__file__).parents[1] / "run/format_1/fit"


@pytest.fixture(scope="module")
def sheet():
    rng = np.random.default_rng(0)
    elev, wood = rng.uniform(200, 900, 120), rng.choice(["oak", "pine"], 120)
    animals = rng.poisson(np.exp(2 - elev / 500 + 0.5 * (wood == "oak")))
    counts = {f"y{k}": rng.binomial(animals, 0.5) for k in (1, 2, 3)}
    return pl.DataFrame(
        {"site": [f"{k:03}" for k in range(120)], "elev": elev, "wood": wood} | counts
    )


@pytest.fixture(scope="module")
def saved(sheet, tmp_path_factory):
    options = MLE | {"abundance": "scale(elev) + wood", "totals_by": "wood"}
    return simbench.fit(sheet, "n_mixture", options=options, out=tmp_path_factory.mktemp("fit"))


def rows(fit, quantity):
    return fit.estimates.filter(quantity=quantity)


def test_a_total_of_poisson_counts_has_the_wald_interval_of_their_sum(sheet):
    fit = simbench.fit(sheet, "count_glm", options=MLE | {"abundance": "wood"})
    total = rows(simbench.predict(fit, sheet, by="wood"), "expected_total")
    oak = sheet.filter(wood="oak")["y1"].sum()
    assert total["unit"].to_list() == [None, "oak", "pine"]
    assert total["estimate"][:2].to_list() == pytest.approx([sheet["y1"].sum(), oak], rel=1e-5)
    ends = oak * np.exp(stats.norm.ppf([0.025, 0.975]) / np.sqrt(oak))
    assert total.select("lower_95", "upper_95").row(1) == pytest.approx(ends, rel=0.01)


def test_new_rows_are_scaled_as_the_fitted_ones_were(saved, sheet):
    new = pl.DataFrame({"site": ["a", "b", "c"], "elev": [300, 5000, None], "wood": ["pine"] * 3})
    made = simbench.predict(saved.path, new)
    beta, z = (
        rows(saved, "abundance")["estimate"],
        (300 - sheet["elev"].mean()) / sheet["elev"].std(),
    )
    assert rows(made, "expected")["estimate"][0] == pytest.approx(np.exp(np.dot(beta, [1, z, 1])))
    assert rows(made, "expected")["label"].to_list() == ["a", "b"]
    assert made.flags["row"].to_list() == [2, 3]
    assert_frame_equal(made.estimates, simbench.predict(saved, new).estimates)


def test_groups_of_surveyed_sites_add_up_and_sites_keep_their_labels(saved, sheet):
    groups, total = rows(saved, "N_group"), rows(saved, "N_total")
    assert groups["unit"].to_list() == ["oak", "pine"]
    assert groups["mean"].sum() == pytest.approx(total["mean"][0])
    oak = rows(saved, "N").filter(sheet["wood"] == "oak")
    assert groups["mean"][0] == pytest.approx(oak["mean"].sum())
    assert rows(saved, "N")["label"].to_list() == sheet["site"].to_list()


@pytest.mark.parametrize(
    ("new", "message"),
    [
        ({"elev": [300]}, 'no column "wood"'),
        ({"elev": [300], "wood": ["ash"]}, "ash"),
        ({"elev": ["high"], "wood": ["oak"]}, "high"),
    ],
)
def test_rows_that_cannot_be_predicted_are_refused(saved, new, message):
    with pytest.raises(InputError, match=message):
        simbench.predict(saved, pl.DataFrame(new))


def test_a_folder_holds_no_pickle_and_one_of_format_1_asks_for_a_new_fit(saved, sheet, tmp_path):
    suffixes = {path.suffix for path in saved.path.rglob("*")}
    assert suffixes <= {"", ".parquet", ".json", ".html", ".npz", ".npy"}
    assert np.load(next(saved.path.rglob("*.npy")), allow_pickle=False).dtype.kind == "i"
    with np.load(next(saved.path.rglob("*.npz")), allow_pickle=False) as arrays:
        assert all(array.dtype.kind == "f" for array in arrays.values())
    assert json.loads((saved.path / "manifest.json").read_text())["format_version"] == 3
    with pytest.raises(InputError, match="`simbench fit` again"):
        simbench.predict(shutil.copytree(FORMAT_1, tmp_path / "old"), sheet)


def test_the_origin_and_units_of_a_covariate_change_nothing(sheet):
    def expected(table):
        fit = simbench.fit(table, "n_mixture", options={"abundance": "elev"})
        return rows(simbench.predict(fit, table), "expected_total").row(0, named=True)

    metres, shifted = expected(sheet), expected(sheet.with_columns(pl.col("elev") / 1e3 + 2000))
    for column in ("estimate", "lower_95", "upper_95"):
        assert shifted[column] == pytest.approx(metres[column], abs=0.15 * metres["sd"])


def test_akaike_weights_and_the_refusal_of_other_observations(saved, sheet):
    plain = simbench.fit(sheet, "n_mixture", options=MLE | {"abundance": "scale(elev)"})
    table = simbench.compare({"plain": plain, "wood": saved})
    gap = rows(plain, "aic")["estimate"][0] - rows(saved, "aic")["estimate"][0]
    assert table["fit"].to_list() == ["wood", "plain"]
    assert table["weight"][1] == pytest.approx(1 / (1 + np.exp(gap / 2)))
    for other in (
        simbench.fit(sheet.head(119), "n_mixture", options=MLE),
        simbench.fit(sheet, "occupancy", options=MLE),
    ):
        with pytest.raises(InputError, match="different observations"):
            simbench.compare(plain, other)


def test_loo_differences_have_the_error_of_their_terms(sheet):
    fits = [simbench.fit(sheet, "n_mixture", options={"abundance": f}) for f in ("1", "elev")]
    table = simbench.compare(fits)
    terms = fits[0].pointwise["elpd"] - fits[1].pointwise["elpd"]
    assert table["difference"][1] == pytest.approx(terms.sum())
    assert table["difference_se"][1] == pytest.approx(terms.std() * np.sqrt(120))


@pytest.mark.parametrize("estimator", ["pooled", "integrated", "external", "raw_count"])
def test_counts_are_predicted_afterwards_as_they_are_within_a_fit(estimator, survey_table):
    fit = simbench.fit(survey_table, estimator)
    later = simbench.predict(fit, survey_table.filter(pl.col("marked").is_null()))
    within, after = rows(fit, "N_pred"), rows(later, "N_pred")
    assert after["estimate"].to_numpy() == pytest.approx(within["estimate"], rel=0.1, abs=1)
    assert rows(later, "N_pred_total")["estimate"][0] == pytest.approx(
        within["estimate"].sum(), rel=0.15
    )


def test_the_commands(cli, saved, sheet, tmp_path):
    sheet.write_csv(tmp_path / "grid.csv")
    done = cli("predict", saved.path, "grid.csv", "--by", "wood", "--out", "grid")
    assert done.returncode == 0, done.stderr
    assert "pine" in done.stdout
    assert len(rows(simbench.load(tmp_path / "grid"), "expected")) == 120
    assert cli("compare", saved.path, "grid").returncode == 2


def test_poisson_counts_of_mallards_are_said_not_to_fit(reference):
    options = {"abundance": "elev + forest", "detection": "date"}
    fit = simbench.fit(reference / "field/mallard.csv", "n_mixture", options=options)
    assert any("Lack of fit" in text and "negative_binomial" in text for text in fit.warnings)
