import numba
import numpy as np
import polars as pl
import pytest
from scipy import signal, special, stats

import simbench
from simbench import DoubleSample, Survey
from simbench.conformance.calibration import calibrate
from simbench_estimators.pooled import model as layout
from simbench_estimators.pooled import sampler
from simbench_estimators.pooled.density import evaluate as inner_evaluate
from simbench_estimators.pooled.estimator import Pooled
from simbench_estimators.pooled.prediction import Prospects
from simbench_scenarios.generators.double_sampling import DoubleSampling

TABLE = pl.DataFrame(
    {"x": [0.5, -1.0, 2.0], "count": [7, 0, 19], "marked": [5, 2, 9]}
    | {"recaptured": [2, 0, 4], "unmarked": [3, 0, 6]}
)
ALL_RECAPTURED = TABLE.with_columns(pl.col("recaptured").clip(1))
ONLY_COUNTED = pl.DataFrame({"x": [0.1, -0.4], "count": [0, 11]})
GRANDE_RONDE = "chin + pl + lwd2 + lwd3 + vis1 + vis3 + scale(davg) * pl + (1 | site_id)"


@numba.njit
def evaluate(model, state, gradient, with_value):
    return inner_evaluate(model, state, gradient, with_value)


def brute_force(model, table, point, size):
    """The log likelihood, by summing over N and integrating over its Poisson mean and the fish."""
    effects = 3 * len(table)
    v, (both, apart, noise) = model.values(point[:-effects]), point[-effects:].reshape(3, -1)
    fish = v[layout.FISH_SD] * stats.norm.ppf((np.arange(4000) + 0.5) / 4000)[:, None]
    level = v[layout.LEVEL] + v[model.delta] @ model.capture + v[layout.SD_UNIT] * both + fish
    p1, p2 = special.expit([level + v[layout.SD_PASS] * apart, level - v[layout.SD_PASS] * apart])
    c = 1 - (1 - p2) ** np.exp(v[layout.BEHAVIOUR])
    p1, p2, c = p1.mean(axis=0), np.average(p2, 0, 1 - p1), np.average(c, 0, p1)
    psi = special.expit(v[model.beta] @ model.detection + v[layout.SD_COUNT] * noise)
    expected = np.exp(v[model.gamma] @ model.abundance)
    mean, n, total = np.linspace(0.0125, 150, 6000)[:, None], np.arange(220), 0.0
    given_mean = stats.poisson.pmf(n, mean)
    for i, (_, count, marked, twice, unmarked) in enumerate(table.rows()):
        joint = stats.gamma.pdf(mean, size, scale=expected[i] / size) * given_mean
        if marked is not None:
            joint *= stats.binom.pmf(marked, n, p1[i]) * stats.binom.pmf(twice, marked, c[i])
            joint *= stats.binom.pmf(unmarked, (n - marked).clip(min=0), p2[i])
            if model.is_conditional:
                joint /= -np.expm1(-mean * p1[i] * c[i])
        seen = np.arange(count + 1)
        again = stats.poisson.pmf(count - seen, mean * psi[i] * v[layout.DOUBLE])
        total += np.log((joint * (again @ stats.binom.pmf(seen[:, None], n, psi[i]))).sum())
    return total


def summed_over_failures(model, state, point):
    """The compiled log likelihood. The units are independent, so each has its own sum."""

    def at(failures):
        moved = state._replace(point=point, failures=failures)
        return evaluate(model, moved, np.empty(len(point)), True)[0]

    units = np.eye(len(model.counts))
    total = without = at(0 * units[0])
    for unit in units[: model.calibrated] if model.is_conditional else ():
        total += special.logsumexp([at(unit * failures) - without for failures in range(3000)])
    return total


@pytest.mark.slow
@pytest.mark.parametrize(
    ("table", "options"),
    [
        (TABLE, {}),
        (ALL_RECAPTURED, {}),
        (ALL_RECAPTURED, {"fish_sd": 0.8}),
        (pl.concat([ALL_RECAPTURED, ONLY_COUNTED], how="diagonal"), {}),
    ],
    ids=["unconditional", "conditional", "fish differ", "with counts alone"],
)
def test_the_density_equals_brute_force_and_its_gradient_equals_differences(table, options, rng):
    survey, estimator = Survey(table), Pooled(detection="x", **options)
    regressions = estimator._regressions(survey, np.ones(len(table), dtype=bool))
    model = estimator._model(DoubleSample.read(survey), regressions)
    assert model.is_conditional == (table is not TABLE)
    state = sampler._start(model, 0.0, rng)._replace(size=np.array([2.5]))
    gradient = np.empty(len(state.point))

    def at(point):
        return evaluate(model, state._replace(point=point), gradient, True)

    one, other = state.point + rng.normal(0, 0.3, (2, len(gradient)))
    exact = brute_force(model, table, one, 2.5) - brute_force(model, table, other, 2.5)
    found = summed_over_failures(model, state, one) - summed_over_failures(model, state, other)
    assert found == pytest.approx(exact, abs=1e-3)

    state.failures[: model.calibrated] = 3
    steps = 1e-4 * np.eye(len(one))
    slopes = [(sum(at(one + step)) - sum(at(one - step))) / 2e-4 for step in steps]
    at(one)
    assert gradient == pytest.approx(slopes, abs=1e-3)


def total_and_truth(rng, options=None, **scenario):
    made = DoubleSampling(**scenario).simulate(rng)
    fit = Pooled(**(options or {})).fit(Survey(made.survey), rng)
    assert fit.converged
    return fit, fit.estimates["N_pred_total"], made.truth["N_pred_total"]


@pytest.mark.slow
@pytest.mark.parametrize("chosen_by", ["abundance", "count"])
def test_calibrating_the_fuller_units_is_noticed_and_does_not_inflate_the_total(chosen_by, rng):
    fit, total, truth = total_and_truth(rng, chosen_by=chosen_by)
    assert f"seem to have been chosen by {chosen_by}" in " ".join(fit.warnings)
    assert abs(total.estimate - truth) < 3 * total.sd < 0.2 * truth


@pytest.mark.slow
def test_totals_are_sums_within_draws_and_random_units_give_no_warning(rng):
    fit, total, _ = total_and_truth(rng, n_train=30, n_pred=40)
    train, new = (fit.estimates[name].draws.sum(axis=1) for name in ("N_train", "N_pred"))
    np.testing.assert_array_equal(total.draws, new)
    np.testing.assert_array_equal(fit.estimates["N_total"].draws, train + new)
    assert not fit.warnings


@pytest.mark.slow
def test_a_prior_on_how_fish_differ_restores_the_total(rng):
    options = {"fish_sd": 1.2, "fish_sd_error": 0.05, "shift": "none"}
    _, total, truth = total_and_truth(rng, options, fish_sd=1.2)
    assert abs(total.estimate - truth) < 3 * total.sd < 0.2 * truth


@pytest.mark.slow
def test_steps_that_are_far_too_long_count_as_divergences(monkeypatch, rng):
    def reckless(model, state, metric, step, duration, target, out, rng):
        return advance(model, state, metric, step if target else 30.0, duration, target, out, rng)

    advance = sampler.advance
    monkeypatch.setattr(sampler, "advance", reckless)
    monkeypatch.setattr(sampler, "_MOST_DRAWS", 1)
    fit = Pooled(detection="x").fit(Survey(TABLE), rng)
    assert not fit.converged
    assert "divergences" in fit.notes[0]


def test_a_new_unit_follows_bayes_rule(rng):
    psi = rng.choice([0.2, 0.7], (1, 40_000))
    known = Prospects(psi, np.full(psi.shape, 20.0), np.full(40_000, 2.0), np.full(40_000, 1e-9))
    n = np.arange(400)
    prior, likelihood = (
        stats.nbinom.pmf(n, 2, 2 / 22),
        stats.binom.pmf(12, n, [[0.2], [0.7]]).mean(axis=0),
    )
    found = np.bincount(known.given(np.array([12]), rng)[0][0], minlength=400).cumsum() / 40_000
    assert abs(found - (prior * likelihood).cumsum() / (prior @ likelihood)).max() < 0.015
    held_out = pl.DataFrame({"row": [1], "count": [12], "N": [17]})
    assert known.log_predictive(np.array([1]), held_out) == pytest.approx(
        np.log(likelihood[17]), abs=0.15
    )


@pytest.mark.slow
def test_shy_fish_do_not_inflate_abundance(rng):
    made = DoubleSampling(capture_model="Mb", recapture_multiplier=0.5).simulate(rng)
    fit = Pooled().fit(Survey(made.survey), rng)
    found, truth = fit.estimates["N_pred"], made.truth["N_pred"].values
    assert fit.converged
    assert np.median(found.estimate / truth) == pytest.approx(1, abs=0.1)
    assert ((found.intervals[95][0] <= truth) & (truth <= found.intervals[95][1])).mean() > 0.9


def test_a_unit_without_a_recapture_contradicts_needs_recapture():
    with pytest.raises(simbench.InputError, match='row 2: recaptured is "0", but needs_recapture'):
        simbench.fit(TABLE, "pooled", options={"detection": "x", "needs_recapture": True})


def fit_grande_ronde(table, seed=1):
    columns = {"count": "snk", "recaptured": "recaps", "unmarked": "non_recaps"}
    options = {"detection": GRANDE_RONDE}
    return simbench.fit(table, "pooled", options=options, columns=columns, seed=seed)


@pytest.mark.long
def test_row_130_does_not_split_the_grande_ronde_posterior(reference):
    table = pl.read_csv(reference / "field/grande_ronde.csv")
    fits = [fit_grande_ronde(table, seed) for seed in (1, 2)]
    assert [fit.status for fit in fits] == ["ok", "ok"]
    assert 130 in fits[0].flags["row"]
    for name in ("count_rate", "sigma_site", "sigma_count", "double_count", "N_train"):
        one, other = (fit.raw.estimates[name].draws for fit in fits)
        if name == "N_train":
            one, other = np.log(one[:, 129]), np.log(other[:, 129])
        assert abs(one.mean() - other.mean()) < 0.15 * one.std()
        draws = np.append(one, other)
        density = stats.gaussian_kde(draws, 0.3)(np.linspace(draws.min(), draws.max(), 200))
        assert len(signal.find_peaks(np.pad(density, 1), prominence=0.03 * density.max())[0]) == 1


@pytest.mark.long
@pytest.mark.xfail(strict=True, reason="row 130 moves count_rate by 1.3 sd")
def test_row_130_has_little_influence(reference):
    table = pl.read_csv(reference / "field/grande_ronde.csv")
    whole, without = map(fit_grande_ronde, (table, table.filter(pl.int_range(pl.len()) != 129)))
    assert (whole.status, without.status) == ("ok", "ok")
    for name in ("count_rate", "sigma_site", "sigma_count", "p_capture", "N_mean"):
        one, other = (fit.estimates.filter(quantity=name) for fit in (whole, without))
        assert ((one["mean"] - other["mean"]).abs() / one["sd"]).max() < 1


@pytest.mark.long
def test_a_process_that_compiles_gives_the_draws_of_one_that_loads(cli, monkeypatch, tmp_path):
    monkeypatch.setenv("NUMBA_CACHE_DIR", str(tmp_path / "empty"))
    for out in ("compiles", "loads"):
        cli("run", "robust", "--cells=s1", "--replicates=1", "--workers=1", f"--out={out}")
    assert simbench.load("compiles").estimates.equals(simbench.load("loads").estimates)


@pytest.mark.long
@pytest.mark.parametrize("options", [{}, {"needs_recapture": False}, {"fish_sd": 0.8}], ids=str)
def test_the_posterior_is_calibrated_on_data_from_its_prior(options, rng):
    survey = Survey(DoubleSampling().simulate(rng).survey)
    table = calibrate(Pooled(detection="x1 + x4 + (1 | site)", **options), survey, 200)
    assert table.filter(~pl.col("excess").is_between("low", "high")).is_empty()


def test_wild_draws_of_the_first_guess_do_not_reach_the_new_units(rng):
    count, covariates = rng.poisson(30, 200), rng.normal(size=(200, 7))
    wild = 60 * np.exp(covariates @ rng.normal(0, 3, (7, 1000)))
    known = Prospects(np.full(wild.shape, 0.5), wild, np.full(1000, 2.0), np.zeros(1000))
    totals = known.informed_by(count, rng).given(count, rng)[0].sum(axis=0)
    assert np.quantile(totals, [0.01, 0.99]) == pytest.approx(2 * count.sum(), rel=0.1)


def test_draws_in_which_nothing_is_seen_do_not_imply_billions(rng):
    count = rng.poisson(30, 200)
    psi = np.tile(np.where(np.arange(1000) % 2, 0.5, 1e-10), (200, 1))
    known = Prospects(psi, np.full(psi.shape, 60.0), np.full(1000, 2.0), np.zeros(1000))
    assert known.informed_by(count, rng).given(count, rng)[0].max() < 1000


def test_a_total_keeps_the_error_that_very_different_units_share(rng):
    """The counts fix N times detection, so an error in mean detection passes whole to the total."""
    units, shared = 3000, rng.normal(0, 0.2, 1000)
    logit = np.tile(shared - 3, (units, 1))
    own = special.expit(-3 + rng.normal(0, 1.2, units))
    count = rng.binomial(rng.negative_binomial(1, 1 / 101, units), own)
    known = Prospects.from_predictors(
        logit, np.full(logit.shape, np.log(100)), np.full(1000, 1.2), np.ones(1000), 0 * shared, rng
    )
    totals = known.informed_by(count, rng).given(count, rng)[0].sum(axis=0)
    detection = special.expit(shared[:, None] - 3 + rng.normal(0, 1.2, 5000)).mean(axis=1)
    assert np.log(totals).std() == pytest.approx(np.log(detection).std(), rel=0.1)
