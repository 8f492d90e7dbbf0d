"""Random intercepts by maximum likelihood, against glmmTMB and against quadrature."""

import shutil
import subprocess

import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import polars as pl
import pytest
from scipy import optimize, special, stats

import simbench
from simbench import inference
from simbench.inference.engines import laplace
from simbench_estimators.n_mixture.count_glm import CountGlm

pytestmark = pytest.mark.slow


def fitted(table, estimator, **options):
    fit = simbench.fit(table, estimator, options={"engine": "mle", **options})
    assert fit.status == "ok", fit.fits["message"][0]
    return lambda name, column="estimate": fit.estimates.filter(quantity=name)[column].to_numpy()


def glmm_tmb(table, formula, family):
    """Coefficients, their standard errors, the groupings' sds, and the AIC."""
    probe = ["Rscript", "-e", "library(glmmTMB)"]
    if not shutil.which("Rscript") or subprocess.run(probe, check=False).returncode:
        pytest.skip("R's glmmTMB is not installed")
    table.write_csv("counts.csv")
    script = (
        f'm <- glmmTMB::glmmTMB({formula}, read.csv("counts.csv"), family = {family});'
        "k <- coef(summary(m))$cond; sds <- sapply(glmmTMB::VarCorr(m)$cond, sqrt);"
        "cat(format(c(k[, 1], k[, 2], sds, AIC(m)), digits = 12))"
    )
    printed = subprocess.run(["Rscript", "-e", script], capture_output=True, text=True, check=True)
    return list(map(float, printed.stdout.split()))


def ours(got):
    return [*got("abundance"), *got("abundance", "sd"), *got("abundance_sd"), *got("aic")]


def crossed_counts(rng, size=None, year_sd=0.4):
    plot, year = np.divmod(np.flatnonzero(rng.random(240) < 0.8), 8)
    depth = rng.normal(5, 2, len(plot))
    mean = np.exp(0.2 * depth + rng.normal(0, 0.7, 30)[plot] + rng.normal(0, year_sd, 8)[year])
    counts = rng.poisson(mean if size is None else rng.gamma(size, mean / size))
    return pl.DataFrame({"plot": plot, "year": year, "depth": depth, "y1": counts})


@pytest.mark.parametrize(
    ("distribution", "family", "size"),
    [("poisson", "poisson", None), ("negative_binomial", "glmmTMB::nbinom2", 4)],
)
def test_crossed_effects_agree_with_glmmtmb(rng, distribution, family, size):
    table, formula = crossed_counts(rng, size), "depth + (1 | plot) + (1 | year)"
    got = fitted(table, "count_glm", abundance=formula, distribution=distribution)
    assert ours(got) == pytest.approx(glmm_tmb(table, f"y1 ~ {formula}", family), abs=5e-4)


def test_skylarks_agree_with_glmmtmb(reference):
    table = pl.read_csv(reference / "field/trend_skylark.csv", null_values="NA").drop_nulls()
    table = table.rename({"site": "plot", "count": "y1"})
    formula = "I(year - 1984) + (1 | plot) + (1 | year)"
    got = fitted(table, "count_glm", abundance=formula, distribution="poisson")
    assert ours(got) == pytest.approx(glmm_tmb(table, f"y1 ~ {formula}", "poisson"), abs=5e-4)


def test_groups_that_do_not_differ_get_an_sd_of_0_and_the_plain_fit():
    table = pl.DataFrame({"plot": np.repeat(np.arange(10), 4), "y1": [3, 4, 5, 4] * 10})
    got = fitted(table, "count_glm", abundance="(1 | plot)", distribution="poisson")
    assert got("abundance_sd") == [0]
    assert [*got("abundance"), *got("abundance", "sd")] == pytest.approx(
        [np.log(4), 160**-0.5], abs=1e-5
    )


def test_an_effect_on_occupancy_is_near_the_answer_by_quadrature(rng):
    region = np.repeat(np.arange(15), 40)
    psi = special.expit(0.3 + rng.normal(0, 1, 15)[region])
    seen = rng.binomial(1, 0.5 * (rng.random(600) < psi)[:, None], (600, 3))
    table = pl.DataFrame(seen, ["y1", "y2", "y3"]).with_columns(region=region)
    got = fitted(table, "occupancy", occupancy="(1 | region)")
    nodes, weights = special.roots_hermitenorm(120)
    k = seen.sum(axis=1).reshape(15, 40, 1)

    def loss(point):
        psi, p = special.expit(point[0] + point[2] * nodes), special.expit(point[1])
        each = psi * p**k * (1 - p) ** (3 - k) + (1 - psi) * (k == 0)
        return -np.log(each.prod(axis=1) @ weights / weights.sum()).sum()

    best = optimize.minimize(loss, [0, 0, 1]).x
    assert [*got("occupancy"), *got("detection"), *got("occupancy_sd")] == pytest.approx(
        best, abs=0.02
    )


def test_thousands_of_nested_and_crossed_effects_agree_with_glmmtmb(rng):
    row = np.arange(3200)
    table = pl.DataFrame({"row": row, "plot": row // 4, "year": row % 4 + row // 1600 * 4})
    sds = {"row": 0.3, "plot": 0.6, "year": 0.4}
    logs = sum(rng.normal(0, sd, 3200)[table[name].to_numpy()] for name, sd in sds.items())
    table = table.with_columns(y1=rng.poisson(15 * np.exp(logs)))
    formula = "(1 | row) + (1 | plot) + (1 | year)"
    got = fitted(table, "count_glm", abundance=formula, distribution="poisson")
    assert ours(got) == pytest.approx(glmm_tmb(table, f"y1 ~ {formula}", "poisson"), abs=5e-4)


def mixed_normal(predictor, y, mixing):
    """Each observation is a mix of the rows, so Laplace's approximation is exact."""
    mean = mixing @ inference.linear_predictor("b", predictor)
    numpyro.sample("y", dist.Normal(mean, 1), obs=y)


@pytest.mark.parametrize("together", [1, 3, 60], ids=["apart", "in threes", "all rows tied"])
def test_a_users_normal_model_gets_the_closed_form_however_it_ties_the_rows(together, rng):
    plot, year = np.arange(60) // 5, np.arange(60) % 5
    survey = simbench.Survey(pl.DataFrame({"plot": plot, "year": year}))
    design = inference.build_design("(1 | plot) + (1 | year)", survey)
    predictor = inference.Predictor.of(
        design, np.arange(60), intercept=(0, 9), slope_sd=1, integrate=True
    )
    block = rng.permutation(60) // together
    mixing = np.eye(60) + rng.normal(0, 0.2, (60, 60)) * (block[:, None] == block)
    level, members = mixing.sum(axis=1), mixing @ np.hstack([np.eye(12)[plot], np.eye(5)[year]])
    y = 2 * level + members @ rng.normal(0, 1.5, 17) + rng.normal(size=60)
    data = {"predictor": predictor, "y": y, "mixing": mixing}
    fit = inference.fit_model(mixed_normal, data, rng, engine="mle")

    def loss(point):
        covariance = members * np.exp(2 * point[1:]).repeat([12, 5]) @ members.T + np.eye(60)
        return -stats.multivariate_normal.logpdf(y, point[0] * level, covariance)

    best = optimize.minimize(loss, np.zeros(3))
    assert fit.to_fit().converged
    assert [*fit.values["b"], *np.log(fit.values["b_sd"])] == pytest.approx(best.x, abs=1e-4)
    assert fit.aic == pytest.approx(2 * (3 + best.fun), abs=1e-6)
    precision = members.T @ members + np.diag(fit.values["b_sd"].repeat([12, 5]) ** -2)
    given_parameters = np.vstack([fit.roots["b_effects0"], fit.roots["b_effects1"]])[:, 3:]
    assert given_parameters @ given_parameters.T == pytest.approx(
        np.linalg.inv(precision), abs=1e-8
    )


def tied_late(predictor, y):
    """Neighbouring rows pull on each other only once they are far apart, unlike at the start."""
    rows = inference.linear_predictor("b", predictor)
    gaps = jnp.maximum(abs(rows[::2] - rows[1::2]) - 2.5, 0)
    numpyro.factor("pull", -(gaps**4).sum() / 20)
    numpyro.sample("y", dist.Poisson(jnp.exp(rows)), obs=y)


def test_rows_that_prove_to_be_tied_only_near_the_maximum_are_treated_as_tied(monkeypatch, rng):
    design = inference.build_design("(1 | row)", simbench.Survey(pl.DataFrame({"row": range(40)})))
    predictor = inference.Predictor.of(
        design, np.arange(40), intercept=(0, 9), slope_sd=1, integrate=True
    )
    data = {"predictor": predictor, "y": rng.poisson(np.exp(rng.normal(3, 1.5, 40)))}
    found = inference.fit_model(tied_late, data, rng, engine="mle")
    monkeypatch.setattr(laplace, "blocks_of", lambda times, size, rng: np.zeros(size, dtype=int))
    dense = inference.fit_model(tied_late, data, rng, engine="mle")
    assert found.aic == pytest.approx(dense.aic, abs=1e-6)


def zero_inflated(rng, mean, sd):
    """A fit with an effect for each sample, and the exact maximum with its standard errors."""
    y = rng.poisson(mean * np.exp(rng.normal(0, sd, 600))) * (rng.random(600) < 0.7)
    (counts, times), z = np.unique(y, return_counts=True), np.linspace(-7, 7, 701)

    def loss(point):
        present = stats.poisson.pmf(counts[:, None], np.exp(point[0] + point[2] * z))
        present, omega = present @ stats.norm.pdf(z) * 0.02, special.expit(point[1])
        return -times @ np.log(omega * present + (1 - omega) * (counts == 0))

    best = optimize.minimize(loss, [np.log(mean), 0.8, sd])
    estimator = CountGlm(abundance="(1 | sample)", presence="1", engine="mle")
    fit = estimator.fit(simbench.Survey(pl.DataFrame({"y1": y})), rng)
    found = [fit.estimates[name].estimate[0] for name in ("abundance", "presence", "abundance_sd")]
    return fit, abs(found - best.x) / np.sqrt(best.hess_inv.diagonal())


def test_an_approximation_that_is_near_the_exact_answer_passes(rng):
    fit, errors = zero_inflated(rng, mean=6, sd=0.4)
    assert errors.max() < 0.5
    assert fit.converged


def test_an_approximation_that_is_far_from_it_does_not(rng):
    fit, errors = zero_inflated(rng, mean=0.7, sd=1.4)
    assert errors.max() > 2
    assert not fit.converged
    assert "Laplace's approximation is poor" in fit.warnings[0]


def test_an_approximation_that_has_no_maximum_is_refused(rng):
    with pytest.raises(simbench.NotApplicable, match="Laplace's approximation fails"):
        zero_inflated(rng, mean=6, sd=1.1)
