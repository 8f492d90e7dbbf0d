import numpy as np
import polars as pl
import pytest
from scipy import special, stats

import simbench
from simbench import InputError, Survey
from simbench_estimators.double_sampling.external import External
from simbench_estimators.double_sampling.integrated import Integrated
from simbench_scenarios.generators.double_sampling import DoubleSampling


def table(*rows):
    return pl.DataFrame(rows, ["marked", "recaptured", "unmarked", "count"], orient="row")


def test_external_with_one_detection_probability_equals_quadrature(rng):
    survey = Survey(table((20, 10, 15, 22), (9, 3, 7, 35), (None, None, None, 18)))
    fit = External(detection="1", ess=20_000).fit(survey, rng)
    assert fit.estimates["N_train"].estimate.tolist() == [50, 35]  # Lincoln-Petersen; the count

    logit = np.linspace(-3, 4, 20_001)
    psi = special.expit(logit)
    weight = stats.t.pdf(logit, 7.763, scale=1.566) * stats.binom.pmf(57, 85, psi)
    weight /= weight.sum()
    ends = psi[np.searchsorted(weight.cumsum(), [0.025, 0.975])]
    np.testing.assert_allclose(np.ravel(fit.estimates["psi_pred"].intervals[95]), ends, atol=0.004)
    assert fit.estimates["N_pred"].mean[0] == pytest.approx(weight @ np.round(18 / psi), rel=0.003)
    density = fit.predictive(pl.DataFrame({"row": [3], "count": [18], "N": [30]}))
    assert density[0] == pytest.approx(np.log(weight @ stats.binom.pmf(18, 30, psi)), abs=0.01)


@pytest.mark.parametrize(
    ("truth", "settings"),
    [("Mt", {"capture_beta": (2, 2)}), ("Mb", {"recapture_multiplier": 0.3, "abundance_size": 20})],
)
def test_waic_finds_a_clear_capture_model(truth, settings, rng):
    survey = DoubleSampling(capture_model=truth, **settings).simulate(rng).survey
    fit = Integrated(capture_model="waic").fit(Survey(survey), rng)
    chosen = fit.estimates["capture_model"]
    assert chosen.units[np.argmax(chosen.estimate)] == truth
    assert truth in fit.notes[-1]


def test_a_single_fit_gives_every_quantity_and_the_same_from_any_table(survey_table, tmp_path):
    fit = simbench.fit(survey_table, "integrated")
    assert dict(fit.estimates["quantity"].value_counts().iter_rows()).items() >= {
        "N_train": 40, "psi_train": 40, "p1": 40, "p2": 40, "N_pred": 10, "psi_pred": 10,
        "beta": 8, "inclusion": 7, "sigma_site": 1, "delta_waic": 3,
    }.items()  # fmt: skip
    models = fit.estimates.filter(quantity="model_probability")
    with_x3 = models.filter(pl.col("unit").str.contains("x3"))["estimate"].sum()
    assert models["estimate"].sum() == pytest.approx(1)
    assert fit.estimates.filter(quantity="inclusion", unit="x3")["estimate"][0] == pytest.approx(
        with_x3
    )

    renamed = survey_table.rename({"count": "snk"}).with_columns(site=100 - pl.col("site"))
    renamed.select(reversed(renamed.columns)).write_csv(tmp_path / "other.csv", separator=";")
    again = simbench.fit(tmp_path / "other.csv", "integrated", columns={"count": "snk"})
    assert again.estimates.equals(fit.estimates)


@pytest.mark.parametrize("estimator", ["integrated", "external"])
@pytest.mark.parametrize("model", ["M0", "Mt", "Mb"])
def test_awkward_rows_are_fitted_and_flagged(estimator, model):
    rows = [(20, 10, 8, 20)] * 8 + [(0, 0, 0, 0), (0, 0, 0, 3), (6, 0, 7, 9), (40, 30, 2, 400)]
    options = {"detection": "1", "capture_model": model}
    fit = simbench.fit(table(*rows).to_pandas(), estimator, options=options)
    assert fit.flags["row"].to_list() == [9, 10, 11, 12]
    size = fit.estimates.filter(quantity="N_train")
    assert size["estimate"][8:10].to_list() == [0, 3]
    assert size["lower_95"][11] >= 400


def test_several_random_effects_are_named_for_their_columns(survey_table):
    data = survey_table.with_columns(diver=pl.int_range(50) % 4)
    options = {"detection": "x1 + x2 + (1 | site) + (1 | diver)", "selection": False}
    fit = simbench.fit(data, "external", options=options)
    assert fit.status == "ok"
    scalars = fit.estimates.filter(pl.col("unit").is_null())["quantity"]
    assert scalars.to_list() == [
        "sigma_site",
        "sigma_diver",
        "N_mean",
        "N_pred_total",
        "N_total",
        "elpd_loo",
    ]
    assert "inclusion" not in fit.estimates["quantity"]


def test_a_covariate_in_large_units_gives_the_same_detection(survey_table):
    def psi(formula):
        options = {"detection": formula, "selection": False, "prior_scale": 1000.0}
        fit = simbench.fit(survey_table, "external", options=options)
        assert fit.status == "ok"
        return fit.estimates.filter(quantity="psi_train")

    plain, stretched = psi("x1 + x2"), psi("I(1500 + 200 * x1) + x2")
    assert ((plain["mean"] - stretched["mean"]).abs() / plain["sd"]).max() < 0.1


def test_a_constant_covariate_is_refused_in_field_data_but_not_in_a_replicate(survey_table, rng):
    constant = survey_table.with_columns(x6=0)
    with pytest.raises(InputError, match="x6 is constant"):
        simbench.fit(constant, "external")
    inclusion = External(ess=4000).fit(Survey(constant), rng).estimates["inclusion"]
    assert inclusion.estimate[5] == pytest.approx(0.5, abs=0.03)  # its prior


@pytest.mark.parametrize(
    ("name", "options"),
    [
        ("integrated", {}),
        ("integrated_2022", {}),
        ("external", {}),
        ("augmented", {}),
        ("beta_binomial", {"baseline": "mark_recapture"}),
        ("raw_count", {}),
    ],
)
def test_every_estimator_totals_a_survey_in_which_nearly_all_are_caught(name, options, rng):
    flat = {f"beta_{term}": 0 for term in ("x1", "x2", "x4", "x5", "x1_x4")}
    scenario = DoubleSampling(n_train=40, n_pred=40, capture_beta=(95, 5), intercept=4, **flat)
    made = scenario.simulate(rng)
    found = simbench.fit(made.survey, name, options=options).raw.estimates
    for total in ("N_pred_total", "N_total"):
        assert found[total].estimate == pytest.approx(made.truth[total], rel=0.05)


def test_a_total_that_rests_on_a_unit_far_outside_the_calibration_is_warned_of():
    table = simbench.example("double_sampling")
    far = (
        table.filter(pl.col("marked").is_null())
        .head(1)
        .with_columns(x1=pl.lit(-12.0), count=pl.lit(50, pl.Int64))
    )
    options = {"detection": "x1", "selection": False}
    said = [
        " ".join(simbench.fit(each, "integrated", options=options).warnings)
        for each in (table, pl.concat([table, far]))
    ]
    assert ["Much of the total" in text for text in said] == [False, True]
