"""Random intercepts by maximum likelihood, against glmmTMB and against quadrature."""

import shutil
import subprocess

import numpy as np
import polars as pl
import pytest
from scipy import optimize, special

import simbench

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
