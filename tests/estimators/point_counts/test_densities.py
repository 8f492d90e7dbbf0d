"""The likelihoods against quadrature, SciPy, and the simulators, which share no code with them."""

import itertools
from functools import cache

import jax
import numpy as np
import polars as pl
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpyro import handlers
from scipy import special, stats

from simbench import Survey, inference
from simbench_estimators.point_counts.distance_removal import DistanceRemoval
from simbench_estimators.point_counts.families import FAMILIES
from simbench_estimators.point_counts.time_to_detection import TimeToDetection
from simbench_scenarios.generators import distance_removal, time_to_detection

TIMES, DISTANCES = (0, 1, 3, 10), (0, 30, 60, 100)


def within(breaks, exact, nodes=16):
    """(interval, value, weight): Gauss-Legendre points, crowded toward 0, or one for each bin."""
    place, weight = np.polynomial.legendre.leggauss(nodes if exact else 1)
    for k, (low, high) in enumerate(itertools.pairwise(breaks)):
        power = 4 if low == 0 else 1
        for u, share in zip((place + 1) / 2, weight / 2, strict=True):
            step = share * (high - low) * power * u ** (power - 1)
            yield k, low + (high - low) * u**power, step if exact else 1.0


def chances(estimator, table):
    """From parameters to p_det, and the chance or density of each row's lone detection."""
    survey = Survey(table.with_row_index("survey"))
    surveys = estimator.read(survey)
    data = surveys.detections
    tally, arguments = estimator.prepare(data, estimator.regressions(surveys, strict=False))
    observed, to_surveys = tally.for_model()
    model, options = estimator.likelihood(data)

    @jax.jit
    def sites(values):
        fixed = handlers.substitute(model, values | {"abundance_shifted": np.zeros(1)})
        trace = handlers.trace(fixed).get_trace(observed, **arguments, **options)
        return [trace[name]["value"] for name in ("terms", "lambda", "p_det")]

    def at(logs, **others):
        with jax.enable_x64():
            shifted = {f"{name}_shifted": np.log([value]) for name, value in logs.items()}
            terms, mean, p_det = map(np.asarray, sites(shifted | others))
        return p_det, np.exp(to_surveys(terms[None])[0] + terms[0]) / mean

    return at


def assert_matches(scenario, cells, p_det, bins):
    """The cells sum to p_det, and are what the scenario's animals give."""
    simulation = scenario.simulate(np.random.default_rng(0))
    assert cells.sum() / p_det == pytest.approx(1, abs=2e-4)
    assert p_det == pytest.approx(simulation.truth["p_det"], rel=1e-4)
    found = simulation.survey.drop_nulls("time").select(*bins).to_numpy()
    counts = np.histogramdd(found, list(bins.values()))[0]
    animals = simulation.truth["N_total"]
    below, above = (
        stats.binom.cdf(counts, animals, cells),
        stats.binom.sf(counts - 1, animals, cells),
    )
    assert np.minimum(below, above).min() > 1e-6


@cache
def removal(family, exact):
    points = [(0, 0.0, 1.0)] + [each for each in within(TIMES, exact, 24) if each[0] > 0]
    layout = {"duration": 10, "first_interval": 1} if exact else {"time_breaks": TIMES}
    interval, time, weight = map(np.array, zip(*points, strict=True))
    estimator = TimeToDetection(family=family, mixture=True, **layout)
    return interval, weight, chances(estimator, pl.DataFrame({"time": time}))


@pytest.mark.parametrize("exact", [False, True])
@pytest.mark.parametrize("family", FAMILIES)
@settings(max_examples=12)
@given(phi=st.floats(0.02, 0.6), shape=st.floats(0.3, 2.5), gamma=st.floats(0.3, 1))
def test_removal_densities(family, exact, phi, shape, gamma):
    shape = 1.0 if family == "exponential" else shape
    interval, weight, at = removal(family, exact)
    p_det, each = at({"detection": phi}, shape=shape, gamma=gamma)
    scenario = time_to_detection.TimeToDetection(
        family=family,
        mixture=True,
        phi=phi,
        shape=shape,
        gamma=gamma,
        lambda_=250,
        time_breaks="exact",
    )
    assert_matches(scenario, np.bincount(interval, weight * each), p_det, {"time": TIMES})


@cache
def with_distance(perception, exact_time, exact_distance, is_rich):
    grid = itertools.product(within(TIMES, exact_time), within(DISTANCES, exact_distance, 24))
    interval, time, lasts, band, distance, width = np.array([(*t, *d) for t, d in grid]).T
    estimator = DistanceRemoval(
        perception=perception,
        **({"duration": 10} if exact_time else {"time_breaks": TIMES}),
        **({"w": 100} if exact_distance else {"distance_breaks": DISTANCES}),
        **({"key": "hazard_rate", "family": "weibull", "groups": 2} if is_rich else {}),
    )
    weight = lasts * width * (2 * distance / 100**2 if exact_distance else 1)
    table = pl.DataFrame({"time": time, "distance": distance})
    return (3 * interval + band).astype(int), weight, chances(estimator, table)


@pytest.mark.parametrize(
    ("perception", "exact_time", "exact_distance", "is_rich"),
    [
        ("state", False, False, False),
        ("state", True, False, True),
        ("event", True, True, False),
        ("event", False, False, True),
        ("combined", False, True, False),
        ("combined", True, False, False),
        ("combined", True, True, True),
    ],
)
@settings(max_examples=10)
@given(
    phi=st.floats(0.03, 0.4),
    sigma=st.floats(0.35, 2),
    ratio=st.floats(0.8, 2),
    rich=st.fixed_dictionaries(
        {
            "shape": st.floats(0.6, 1.5),
            "gamma": st.floats(0.2, 0.9),
            "easy_gain": st.floats(0, 2),
            "hazard_shape": st.floats(1, 6),
        }
    ),
)
def test_distance_removal_densities(
    perception, exact_time, exact_distance, is_rich, phi, sigma, ratio, rich
):
    ratio = ratio if perception == "combined" else 1.0
    cell, weight, at = with_distance(perception, exact_time, exact_distance, is_rich)
    logs = {"detection": phi, "state": sigma, "event": sigma * ratio}
    p_det, each = at(logs, hazard_excess=rich["hazard_shape"], **rich)
    scenario = distance_removal.DistanceRemoval(
        perception=perception,
        phi=phi,
        sigma=sigma,
        event_ratio=ratio,
        lambda_=500,
        **rich if is_rich else {},
    )
    cells = np.bincount(cell, weight * each).reshape(3, 3)
    assert_matches(scenario, cells, p_det, {"time": TIMES, "distance": DISTANCES})


@pytest.mark.parametrize(
    ("key", "plane"), [("half_normal", 1), ("hazard_rate", special.gamma(1 / 3))]
)
def test_an_open_last_band_counts_the_whole_plane(key, plane):
    estimator = DistanceRemoval(key=key, time_breaks=(0, 10), distance_breaks=(0, 50, 100, np.inf))
    at = chances(estimator, pl.DataFrame({"time": [5] * 3, "distance": [20, 70, 400]}))
    p_det, each = at({"detection": 0.1, "state": 0.8}, hazard_excess=1.0)
    assert each.sum() == pytest.approx(-np.expm1(-1) * 0.8**2 * plane)
    assert each[:2].sum() == pytest.approx(p_det)


def test_condensed_detections_give_each_survey_its_exact_log_likelihood(rng):
    scenario = distance_removal.DistanceRemoval(perception="event", perceptibility=0.15)
    table = scenario.simulate(rng).survey
    estimator = DistanceRemoval(perception="event")
    fit = estimator.fit(Survey(table), rng)
    surveys = estimator.read(Survey(table))
    data = surveys.detections
    tally, arguments = estimator.prepare(data, estimator.regressions(surveys, strict=False))
    observed, to_surveys = tally.for_model()
    model, options = estimator.likelihood(data)
    fitted = inference.fit_model(model, arguments | options | {"observed": observed}, rng)
    assert len(observed.exact.animals) < 50 < len(data.count)
    assert fit.log_likelihood.shape == (2000, 200)

    mean, p_det = fitted.draws["lambda"], fitted.draws["p_det"]
    phi, sigma = np.exp(fitted.draws["detection"]), np.exp(fitted.draws["event"])
    rate = phi * np.exp(-((data.distance[:, 0] / 100 / sigma) ** 2))
    each = np.log(rate / p_det[:, None]) - rate * data.time[:, 0]
    exact = each @ (data.survey[:, None] == np.arange(200))
    exact += stats.poisson.logpmf(data.totals, (mean * p_det)[:, None])
    ours = to_surveys(fitted.draws["terms"])
    np.testing.assert_allclose(ours, exact, atol=1e-7)
    closed = 1 - sigma**2 * (special.exp1(np.exp(-(sigma**-2)) * 10 * phi) - special.exp1(10 * phi))
    np.testing.assert_allclose(p_det, closed[:, 0], rtol=1e-7)  # equation 3.14


def test_the_gamma_survival_function_and_its_slopes():
    def exact(log_x, a):
        return stats.gamma.logsf(np.exp(log_x), a)

    log_x, log_survival = np.linspace(-12, 5, 300), FAMILIES["gamma"].log_survival
    with jax.enable_x64():
        sloped = jax.jit(lambda a, *along: jax.jvp(log_survival, (log_x, a), along))
        for a in (0.05, 0.6, 1.0, 3.3, 12.0, 30.0):
            np.testing.assert_allclose(jax.jit(log_survival)(log_x, a), exact(log_x, a), 1e-7, 1e-8)
            for dx, da in ((1e-5, 0.0), (0.0, 1e-6)):
                change = (exact(log_x + dx, a + da) - exact(log_x - dx, a - da)) / 2
                np.testing.assert_allclose(sloped(a, np.full(300, dx), da)[1], change, 1e-5, 1e-13)
