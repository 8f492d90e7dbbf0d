"""The capture models against sums over a plain grid of capture probabilities."""

import numpy as np
import pytest
from scipy import integrate, optimize, special, stats

from simbench.inference import UncertainBinomial
from simbench_estimators.double_sampling.abundance import Abundance
from simbench_estimators.double_sampling.captures import CaptureModel
from simbench_estimators.double_sampling.maximum_likelihood import maximum_likelihood

MODELS = [CaptureModel("M0"), CaptureModel("Mt"), CaptureModel("Mb"), CaptureModel("Mt", True)]
UNITS = [((1, 0, 0), 0), ((2, 5, 3), 14), ((0, 4, 2), 3), ((30, 25, 27), 60), ((90, 8, 3), 103)]


def equations(model, u, v):
    """p1, p2, c, p* and the cell probabilities, from two free probabilities."""
    p1, p2, c = {"M0": (u, u, u), "Mt": (u, v, v), "Mb": (u, u, v)}[model.name]
    cells = np.array([(p2 if model.as_2022 else p1) * c, p1 * (1 - c), (1 - p1) * p2])
    return p1, p2, c, 1 - (1 - p1) * (1 - p2), cells / cells.sum(axis=0)


@pytest.fixture(scope="module")
def square():
    return stats.qmc.Sobol(2, seed=1).random_base2(20).T.clip(1e-12)


@pytest.mark.parametrize("model", MODELS, ids=str)
def test_likelihood_of_the_count_equals_brute_force(model, square):
    *_, caught, cells = equations(model, *square)
    histories, count = (np.array(part) for part in zip(*UNITS, strict=True))
    curves = UncertainBinomial(count, *Abundance(model, histories, count).distribution()).curves()
    for i, (z, seen) in enumerate(UNITS):
        size = np.maximum(np.round(sum(z) / caught), max(sum(z), seen)).clip(max=1e6).astype(int)
        mass = np.bincount(size, special.softmax(z @ np.log(cells)))
        sizes = np.flatnonzero(mass)
        logit = np.linspace(-2, 5, 15)
        exact = stats.binom.pmf(seen, sizes, special.expit(logit)[:, None]) @ mass[sizes]
        ours = np.exp(curves.at(np.tile(logit[:, None], len(UNITS)))[0][:, i])
        np.testing.assert_allclose(ours, exact, rtol=0.01, atol=1e-3 * exact.max())


def test_mass_is_right_far_into_the_tail():
    z, count = np.array([30, 25, 27]), 222

    def mass(low, high):
        def likelihood(p2, p1):
            return np.exp(z @ np.log(equations(MODELS[1], p1, p2)[-1]) + 90)

        def p2_at(size):
            return lambda p1: max(1e-12, 1 - (1 - 82 / size) / (1 - p1))

        return integrate.dblquad(
            likelihood, 0, 82 / low, p2_at(high), p2_at(low), epsabs=0, epsrel=1e-5
        )[0]

    _, size, log_mass = Abundance(MODELS[1], z[None], np.array([count])).distribution()
    for excess in (3, 58, 400):
        k = np.searchsorted(size, count + excess)
        step = (size[k + 1] - size[k - 1]) / 2
        exact = np.log(step * mass(size[k] - 0.5, size[k] + 0.5) / mass(82, count + 0.5))
        assert exact < -20
        assert log_mass[k] == pytest.approx(exact, abs=0.01)


@pytest.mark.parametrize("model", MODELS, ids=str)
@pytest.mark.parametrize("z", [(1, 0, 0), (2, 5, 3), (30, 25, 27), (400, 500, 300)])
def test_waic_equals_brute_force(model, z, square):
    log_likelihood = stats.multinomial.logpmf(z, sum(z), [1 / 3] * 3) + sum(z) * np.log(3)
    log_likelihood += z @ np.log(equations(model, *square)[-1])
    weight = special.softmax(log_likelihood)
    penalty = np.cov(log_likelihood, aweights=weight, ddof=0)
    exact = -2 * (special.logsumexp(log_likelihood, b=weight) - penalty)
    assert model.waic(np.array([z])) == pytest.approx(exact, abs=0.02)


@pytest.mark.parametrize("model", MODELS, ids=str)
@pytest.mark.parametrize("size", [14, 19])
def test_capture_probabilities_given_n_equal_brute_force(model, size, square, rng):
    z = np.array([2, 5, 3])
    *chances, caught, cells = equations(model, *square)
    weight = np.exp(z @ np.log(cells)) * (np.maximum(np.round(10 / caught), 14) == size)
    abundance = Abundance(model, z[None], np.array([14]))
    draws = abundance.draw_capture_probabilities(np.full((1, 50_000), float(size)), rng)
    for ours, exact in zip(draws, chances, strict=True):
        assert ours.mean() == pytest.approx(np.average(exact, weights=weight), abs=0.004)
        assert ours.std() == pytest.approx(np.cov(exact, aweights=weight) ** 0.5, rel=0.03)


@pytest.mark.parametrize("model", MODELS[:3], ids=str)
@pytest.mark.parametrize("z", [(9, 14, 5), (5, 0, 3), (5, 4, 0), (7, 0, 0), (0, 6, 4), (3, 4, 12)])
def test_maximum_likelihood_equals_an_optimiser(model, z):
    def loss(logits):
        return -(z @ np.log(equations(model, *special.expit(logits))[-1]))

    best = optimize.minimize(loss, [0, 0], bounds=[(-5, 5)] * 2, tol=1e-14)
    caught = equations(model, *special.expit(best.x))[3]
    assert maximum_likelihood(model.name, np.array([z])).size[0] == pytest.approx(
        sum(z) / caught, abs=0.51
    )
