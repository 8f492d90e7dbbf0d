import shutil
import subprocess

import numpy as np
import pytest
from scipy import stats

from simbench.inference import psis_loo
from simbench.inference.psis import pareto_k


def normal_mean(y, rng, draws):
    """Unit-variance observations, and a flat prior on their mean."""
    return stats.norm.logpdf(y, rng.normal(y.mean(), len(y) ** -0.5, (draws, 1)))


def test_it_matches_refitting_without_each_observation(rng):
    y = np.append(rng.normal(size=18), [1.0, 1.0])
    exact = stats.norm.logpdf(y, (y.sum() - y) / 19, np.sqrt(1 + 1 / 19))
    np.testing.assert_allclose(psis_loo(normal_mean(y, rng, 100_000)).elpd, exact, atol=0.01)


@pytest.mark.parametrize("draws", [100, 2000])
def test_it_matches_the_r_package(rng, tmp_path, draws):
    def r(code):
        return subprocess.run(["Rscript", "-e", code], cwd=tmp_path, capture_output=True, text=True)

    if not shutil.which("Rscript") or r("library(loo)").returncode:
        pytest.skip("R and its package loo are not installed")
    matrix = normal_mean(np.append(rng.normal(size=8), [6, 40]), rng, draws)
    matrix[: draws // 4] = matrix[-(draws // 4) :]  # resampled draws have ties
    np.savetxt(tmp_path / "matrix.txt", matrix)
    printed = r(
        'm <- as.matrix(read.table("matrix.txt")); x <- loo::loo(m, r_eff = rep(1, ncol(m)));'
        'cat(sprintf("%.12f", c(x$pointwise[, "elpd_loo"], x$diagnostics$pareto_k)))'
    )
    ours = psis_loo(matrix)
    assert ours.pareto_k.max() > 0.7
    expected = np.array(printed.stdout.split(), dtype=float)
    np.testing.assert_allclose([*ours.elpd, *ours.pareto_k], expected, atol=1e-9)


@pytest.mark.parametrize("k", [0.3, 0.9])
def test_pareto_k_is_the_shape_of_a_pareto_tail(rng, k):
    assert pareto_k(k * rng.exponential(size=1_000_000)) == pytest.approx(k, abs=0.08)


def test_a_constant_likelihood_is_its_own_elpd():
    loo = psis_loo(np.full((500, 2), -3.0))
    assert loo.elpd == pytest.approx(-3)
    assert (loo.pareto_k < 0.7).all()
