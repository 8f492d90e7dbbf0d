import numpy as np
import pytest
from arviz_stats.base import array_stats
from scipy import signal

from simbench.inference import Diagnostics, diagnose
from simbench.inference.diagnostics import bulk_ess_and_rhat, ess_and_rhat


def autoregressive(rho, shape, rng):
    return signal.lfilter([1], [1, -rho], rng.standard_normal(shape))


def test_agrees_with_arviz(rng):
    draws = autoregressive(0.7, (4, 4, 1001), rng)
    draws[1] = np.exp(3 * draws[1])
    draws[2] *= draws[2] > 0.5  # ties, as for a term that is often out
    draws[3, 0] *= 2
    ess, rhat = bulk_ess_and_rhat(draws)
    np.testing.assert_allclose(ess, array_stats.ess(draws, method="bulk"), rtol=0.02)
    np.testing.assert_allclose(rhat, array_stats.rhat(draws, method="rank"), rtol=1e-4)


def test_effective_size_of_an_autoregression(rng):
    ess = diagnose(autoregressive(0.8, (1, 4, 50_000), rng)).ess
    assert ess == pytest.approx(200_000 * (1 - 0.8) / (1 + 0.8), rel=0.1)


def test_one_stray_chain_fails_whether_in_a_parameter_or_an_effect(rng):
    good = rng.standard_normal((2, 4, 1000))
    stray = good.copy()
    stray[1, 0] += 1
    assert diagnose(good, effects=good).converged
    assert not diagnose(stray).converged
    assert not diagnose(good, effects=stray).converged


def test_a_frozen_parameter_fails():
    assert not diagnose(np.ones((1, 4, 100))).converged


@pytest.mark.parametrize(
    ("figures", "converged"),
    [((400, 1.01), True), ((399, 1.0), False), ((5000, 1.011), False), ((5000, 1.0, 1), False)],
)
def test_thresholds(figures, converged):
    assert Diagnostics(*figures).converged == converged


def test_the_tail_effective_size_agrees_with_arviz(rng):
    draws = np.exp(autoregressive(0.7, (3, 4, 2000), rng))
    expected = array_stats.ess(draws, method="tail", prob=(0.05, 0.95))
    np.testing.assert_allclose(ess_and_rhat(draws)[1], expected, rtol=0.03)


def test_chains_that_stick_in_a_tail_fail_though_their_middle_is_good(rng):
    draws = rng.random((1, 4, 5000))
    for start in (1000, 3500):  # each chain makes two long visits to the top 5%
        draws[:, :, start : start + 125] += 1
    found = diagnose(draws)
    assert found.ess > 400
    assert found.rhat < 1.01
    assert found.tail_ess < 400
    assert not found.converged
