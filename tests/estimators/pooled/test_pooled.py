import numba
import numpy as np
import polars as pl
import pytest
from scipy import signal, special, stats

import simbench
from simbench import DoubleSample, Survey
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
GRANDE_RONDE = "chin + pl + lwd2 + lwd3 + vis1 + vis3 + scale(davg) * pl + (1 | site_id)"


@numba.njit
def evaluate(model, state, gradient, with_value):
    return inner_evaluate(model, state, gradient, with_value)


def brute_force(model, point, size):
    """The log likelihood, by summing over N and integrating over its Poisson mean."""
    v, (both, apart, noise) = model.values(point[:-9]), point[-9:].reshape(3, 3).T
    level = v[layout.LEVEL] + v[layout.SD_UNIT] * both
    p1, p2 = special.expit([level + v[layout.SD_PASS] * apart, level - v[layout.SD_PASS] * apart])
    c = 1 - (1 - p2) ** np.exp(v[layout.BEHAVIOUR])
    psi = special.expit(v[model.beta] @ model.detection + v[layout.SD_COUNT] * noise)
    mean, n, total = np.linspace(0.0125, 150, 6000)[:, None], np.arange(220), 0.0
    prior = stats.gamma.pdf(mean, size, scale=np.exp(v[model.gamma]) / size) * stats.poisson.pmf(
        n, mean
    )
    for i, (_, count, marked, twice, unmarked) in enumerate(TABLE.rows()):
        caught = stats.binom.pmf(marked, n, p1[i]) * stats.binom.pmf(twice, marked, c[i])
        caught *= stats.binom.pmf(unmarked, (n - marked).clip(min=0), p2[i])
        seen = np.arange(count + 1)
        counted = stats.poisson.pmf(
            count - seen, mean * psi[i] * v[layout.DOUBLE]
        ) @ stats.binom.pmf(seen[:, None], n, psi[i])
        total += np.log((prior * caught * counted).sum())
    return total


@pytest.mark.slow
def test_the_density_equals_brute_force_and_its_gradient_equals_differences(rng):
    survey = Survey(TABLE)
    model, _ = Pooled(detection="x")._prepare(survey, DoubleSample.read(survey), field=False)
    state = sampler._start(model, 0.0, rng)._replace(size=np.array([2.5]))
    gradient = np.empty(len(state.point))

    def at(point):
        return evaluate(model, state._replace(point=point), gradient, True)

    one, other = state.point + rng.normal(0, 0.5, (2, len(gradient)))
    exact = brute_force(model, one, 2.5) - brute_force(model, other, 2.5)
    assert at(one)[0] - at(other)[0] == pytest.approx(exact, abs=1e-3)

    state.failures[:] = 3
    steps = 1e-4 * np.eye(len(one))
    slopes = [(sum(at(one + step)) - sum(at(one - step))) / 2e-4 for step in steps]
    at(one)
    assert gradient == pytest.approx(slopes, abs=1e-3)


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
