import numpy as np
import polars as pl
import pytest
from polars.testing import assert_frame_equal
from scipy import signal, special, stats

import simbench
from simbench import InputError
from simbench_scenarios.generators import distance_removal
from simbench_scenarios.generators.time_to_detection import TimeToDetection

WIDE = {"counts": ["a", "b", "c", "d"], "time_breaks": [0, 2, 4, 6, 10]}


def wide(*rows):
    return pl.DataFrame(list(rows), list("abcd"), orient="row")


def row(fit, quantity, unit=None):
    rows = fit.estimates.filter(pl.col("unit").eq_missing(unit), quantity=quantity)
    return rows.row(0, named=True)


@pytest.mark.slow
def test_the_ridge_of_a_weibull_mixture_matches_a_grid():
    totals, surveys = np.array([660, 110, 75, 102]), 400
    table = wide(totals.tolist(), *[[0] * 4] * (surveys - 1))
    options = WIDE | {"family": "weibull", "mixture": True, "ess": 20_000}
    got = row(simbench.fit(table, "time_to_detection", options=options), "p_det")

    log_phi, log_a, gamma = np.meshgrid(
        np.linspace(-11, 0, 150),
        np.linspace(-2.2, 1.6, 100),
        np.arange(0.202, 1, 0.004),
        sparse=True,
    )
    times = np.reshape([2, 4, 6, 10], (4, 1, 1, 1))
    by = 1 - gamma * np.exp(-((np.exp(log_phi) * times) ** np.exp(log_a)))
    p_det, shares = by[-1], (np.diff(by, axis=0, prepend=0) / by[-1]).clip(min=1e-300)
    seen = stats.gamma.ppf((np.arange(5) + 0.5) / 5, totals.sum()) / surveys
    log_weight = np.tensordot(totals, np.log(shares), 1) + stats.norm.logpdf(log_phi, -2.7, 2.25)
    log_weight += stats.halfcauchy.logpdf(np.exp(log_a)) + log_a
    log_weight += special.logsumexp([-((np.log(s / p_det) - 1) ** 2) / 2 for s in seen], axis=0)
    weight = special.softmax(log_weight)
    for column, share in {"lower_95": 0.025, "estimate": 0.5, "upper_90": 0.95}.items():
        error = np.sqrt(share * (1 - share) / 20_000)
        assert weight[p_det < got[column]].sum() == pytest.approx(share, abs=4 * error)
    assert got["upper_95"] - got["lower_95"] > 0.3


def test_both_layouts_give_the_same_fit(rng, tmp_path):
    counts = rng.poisson([1, 0.5, 0.2, 0.2], (60, 4))
    lines = ["Point,Minute"]
    for point, birds in enumerate(counts):
        lines += [f"p{point},{time}" for time in np.repeat([0.5, 4, 4.1, 9], birds)] or [
            f"p{point},"
        ]
    (path := tmp_path / "long.csv").write_text("\n".join(lines))
    by_survey = simbench.fit(
        wide(*counts.tolist()), "time_to_detection", options=WIDE | {"engine": "mle"}
    )
    by_detection = simbench.fit(
        path,
        "time_to_detection",
        options={"time_breaks": WIDE["time_breaks"], "engine": "mle"},
        columns={"survey": "Point", "time": "Minute"},
    )
    shared = (fit.estimates.drop("unit", "label") for fit in (by_survey, by_detection))
    first, second = (table.filter(pl.col("quantity") != "fit_p") for table in shared)
    assert_frame_equal(first[["estimate"]], second[["estimate"]], rel_tol=1e-5)
    is_exact = ~pl.col("quantity").is_in(["N_total", "N_survey", "expected"])  # these are drawn
    assert_frame_equal(first.filter(is_exact), second.filter(is_exact), rel_tol=1e-5)
    assert by_detection.estimates.filter(quantity="N_survey")["label"][59] == "p59"
    assert f"60 surveys, {(counts.sum(axis=1) == 0).sum()} of them" in by_detection.notes[0]


@pytest.mark.parametrize("options", [{}, {"family": "weibull", "mixture": True}])
@pytest.mark.parametrize(
    ("counts", "warning"), [([0, 0, 0, 0], "no detections"), ([1, 2, 3, 9], "do not fall off")]
)
def test_counts_that_say_nothing_of_detection_are_flagged(counts, warning, options):
    fit = simbench.fit(wide(*[counts] * 30), "time_to_detection", options=WIDE | options)
    assert warning in fit.warnings[0]
    assert fit.fits["flagged"].item()
    assert fit.fits["message"].item().startswith("Warning")
    assert row(fit, "lambda")["upper_95"] > 2 * row(fit, "lambda")["lower_95"]


@pytest.mark.parametrize(
    ("counts", "status"), [([0] * 4, "skipped"), ([1, 2, 3, 9], "unconverged")]
)
def test_they_have_no_maximum_likelihood_estimate(counts, status):
    options = WIDE | {"engine": "mle"}
    assert simbench.fit(wide(*[counts] * 30), "time_to_detection", options=options).status == status


@pytest.mark.slow
def test_contrasts_average_over_interactions():
    cells = [("oak", "dry", 1), ("oak", "wet", 2), ("pine", "dry", 4), ("pine", "wet", 4)]
    table = pl.DataFrame(
        [(tree, soil, 8 * n, 4 * n, 2 * n, n) for tree, soil, n in cells],
        ["tree", "soil", *"abcd"],
        orient="row",
    )
    options = WIDE | {"abundance": "tree * soil", "engine": "mle"}
    fit = simbench.fit(table, "time_to_detection", options=options)
    got = row(fit, "abundance_contrast", "tree[pine - oak]")
    assert got["estimate"] == pytest.approx(np.log(4 * 2) / 2, abs=1e-5)
    assert got["sd"] == pytest.approx(np.sqrt(sum(1 / (15 * n) for *_, n in cells)) / 2, abs=1e-5)


@pytest.mark.slow
def test_covariates_on_every_parameter_and_other_radii(rng):
    from simbench_scenarios.generators.distance_removal import DistanceRemoval

    slopes = {"abundance": {"age": 0.4}, "detection": {"hour": -0.3}, "state": {"wind": -0.2}}
    simulation = DistanceRemoval(n_surveys=600, lambda_=12, **slopes).simulate(rng)
    formulas = {name: next(iter(terms)) for name, terms in slopes.items()}
    options = formulas | {"engine": "mle", "other_w": [60], "time_breaks": [0, 3, 5, 10]}
    fit = simbench.fit(simulation.survey, "distance_removal", options=options)
    truths = [(name, term, slopes[name][term]) for name, term in formulas.items()]
    truths += [
        (name, None, simulation.truth[name]) for name in ("p_det", "availability", "N_total")
    ]
    truths += [("density_by_w", w, simulation.truth["density"]) for w in ("100", "60")]
    for quantity, unit, truth in truths:
        got = row(fit, quantity, unit)
        assert abs(got["estimate"] - truth) < 3.5 * got["sd"] < 0.5 * abs(truth), quantity


@pytest.mark.slow
def test_state_model_overestimates_event_data(tmp_path):
    """Table 3.1 of the dissertation has +71%, 0% and +4%."""
    cell = "event/availability=0.98/n_detections=800/perceptibility=0.4"
    results = simbench.run("perception", cells=[cell], replicates=12, workers=1, out=tmp_path)
    bias = results.summary.filter(quantity="lambda", metric="geometric_bias")
    expected = {"state": 71, "event": 0, "combined": 4}
    for label, value, mcse in bias.select("estimator", "value", "mcse").iter_rows():
        assert abs(value - expected.pop(label)) < 4 * mcse + 0.5
    assert not expected
    event = results.comparisons.filter(estimator="event", quantity="model", method="psis_loo")
    measures = dict(event.select("metric", "value").iter_rows())
    assert measures["delta_elpd_z"] > 2
    assert measures["elpd_wins"] == 1
    assert results.summary.filter(metric="elpd_best")["value"].sum() == pytest.approx(1)
    assert results.fits["pareto_k"].is_not_null().all()


@pytest.mark.slow
def test_differently_binned_fits_are_not_compared_by_elpd(tmp_path):
    chosen = {"cells": ["state/availability=0.83"], "estimators": ["exact", "three_by_two"]}
    results = simbench.run("binning", replicates=2, workers=1, out=tmp_path, **chosen)
    assert results.summary.filter(metric="elpd").height == 2
    assert "bias" in results.comparisons["metric"]
    assert "model" not in results.comparisons["quantity"]


def test_a_covariate_that_changes_within_a_survey_is_refused():
    table = pl.DataFrame({"survey": [1, 1, 2], "time": [1.5, 2, None], "wind": [3, 4, 3]})
    with pytest.raises(InputError, match='row 2: wind is "4", unlike an earlier row'):
        simbench.fit(table, "time_to_detection", options={"duration": 5, "detection": "wind"})


def test_a_fits_curves_and_checks_describe_its_data(rng):
    from simbench_scenarios.generators.distance_removal import DistanceRemoval

    made = DistanceRemoval(perception="event", phi=0.3, sigma=0.7, lambda_=20).simulate(rng)
    fit = simbench.fit(
        made.survey, "distance_removal", options={"perception": "event", "ess": 1000}
    )
    curve = fit.curves.filter(title="Detection over distance")
    exact = -np.expm1(-3 * np.exp(-((curve["x"].to_numpy() / 70) ** 2)))
    np.testing.assert_allclose(curve["estimate"], exact, atol=0.05)
    checks = fit.curves.drop_nulls("observed")
    assert checks["title"].n_unique() == 3
    assert checks["observed"].is_between(checks["lower_95"], checks["upper_95"]).mean() > 0.8
    each = fit.estimates.filter(quantity="N_survey")["mean"]
    assert (len(each), each.sum()) == (200, pytest.approx(row(fit, "N_total")["mean"], rel=0.01))
    assert fit.to_arviz().log_likelihood["data"].shape == (1, 2000, 200)


@pytest.mark.slow
def test_the_average_mixes_its_families_and_drops_one_that_predicts_badly(rng):
    table = TimeToDetection(family="gamma", peaked=True).simulate(rng).survey
    fits = {
        family: simbench.fit(table, "time_to_detection", options={"family": family}).estimates
        for family in ("averaged", "exponential", "gamma", "weibull", "lognormal")
    }
    weights = dict(
        fits["averaged"].filter(quantity="model_weight").select("unit", "estimate").rows()
    )
    means = {family: table.filter(quantity="p_det")["mean"][0] for family, table in fits.items()}
    assert weights["exponential"] < 0.01
    assert means["averaged"] == pytest.approx(
        sum(w * means[n] for n, w in weights.items()), abs=0.005
    )


@pytest.mark.slow
def test_the_combined_model_weighs_two_modes_as_quadrature_does():
    scenario = distance_removal.DistanceRemoval(
        availability=0.98, perceptibility=0.05, n_detections=50
    )
    table = scenario.simulate(np.random.default_rng(11)).survey
    found = table.drop_nulls("time")
    area, times = (found["distance"] / found["w"]).to_numpy() ** 2, found["time"].to_numpy()

    # A grid over the logs of the state scale, the event scale and phi; lambda is integrated out.
    scale, log_phi = np.arange(-2.6, 4, 0.04), np.linspace(-2.2, 0.6, 57)
    nodes, weights = np.polynomial.legendre.leggauss(64)
    steepness, u, phi, n = np.exp(-2 * scale), (nodes + 1) / 2, np.exp(log_phi), len(found)
    g = np.exp(-np.outer(steepness, u))
    cued = -np.expm1(-10 * phi[:, None] * g[:, None])
    log_p = np.log(np.einsum("su,epu->sep", g * weights / 2, cued))
    log_density = n * (log_phi - log_p) - np.add.outer(steepness, steepness)[..., None] * area.sum()
    log_density -= np.outer(np.exp(-np.outer(steepness, area)) @ times, phi)
    log_density -= np.add.outer((scale - 0.35) ** 2, (scale - 0.35) ** 2)[..., None] / 2
    log_density -= (log_phi + 1.8) ** 2 / 2
    log_density -= (special.digamma(n) - np.log(200) - log_p - 1.5) ** 2 / 2 / (1 + 1 / n)
    mass = special.softmax(log_density).sum(axis=(0, 2))
    assert len(signal.find_peaks(mass, prominence=0.3 * mass.max())[0]) == 2

    options = {"perception": "combined"}
    fits = [simbench.fit(table, "distance_removal", options=options, seed=k).raw for k in range(8)]
    draws = np.sort([fit.estimates["event"].draws for fit in fits], axis=None)
    ess = sum(fit.ess for fit in fits)
    below = draws.searchsorted(scale + 0.02) / len(draws)
    assert abs(below - mass.cumsum()).max() < 1.95 / ess**0.5  # Kolmogorov's, at 0.001
