"""A user's NumPyro model gives here what NumPyro's own MCMC gives, or is refused by name."""

import runpy
import warnings
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import MCMC, NUTS

import simbench
from simbench import InputError, Simulation, Survey

STYLES = runpy.run_path(str(Path(__file__).with_name("model_styles.py")))["STYLES"]
MARKS = {"reparameterised": (), "hidden_markov": pytest.mark.long}  # the rest are slow


def fitted(model, data, **options):
    survey = Survey(Simulation(data, {}).survey)
    with warnings.catch_warnings(action="ignore"):
        return simbench.numpyro_model()(model)(**options).fit(survey, np.random.default_rng(1))


def study(simulate, model, **arguments):
    keys = {"replicates": 2, "scenario": {"use": "simulate"}, "estimators": {"model": {}}}
    return simbench.run(keys, plugins=[simulate, model], workers=1, **arguments)


def simulate(rng):
    x = rng.normal(size=20)
    return {"x": x, "y": 2 * x + rng.normal(0, 0.5, 20), "g": np.arange(20) % 4 + 1}, {"b": 2}


@pytest.mark.parametrize(
    "name", [pytest.param(n, marks=MARKS.get(n, pytest.mark.slow)) for n in STYLES]
)
def test_the_posterior_is_that_of_numpyros_own_mcmc(name):
    model, data = STYLES[name]
    arguments = {k: v for k, v in data.items() if k in model.__code__.co_varnames}
    fit = fitted(model, data)
    assert fit.converged
    with warnings.catch_warnings(action="ignore"):
        kernel = NUTS(model, target_accept_prob=0.9, max_tree_depth=8)
        mcmc = MCMC(kernel, num_warmup=1000, num_samples=6000, progress_bar=False)
        mcmc.run(jax.random.key(0), **arguments)
        theirs = {site: np.asarray(draws) for site, draws in mcmc.get_samples().items()}
    compared = [site for site in theirs if not site.endswith("_unobserved")]
    assert compared
    for site in compared:
        ours, draws = fit.estimates[site], theirs[site].reshape(6000, -1)
        moves = np.ptp(draws, axis=0) > 0
        mean, sd = np.ravel(ours.mean)[moves], np.ravel(ours.sd)[moves]
        draws = draws[:, moves]
        error = np.sqrt(1 / fit.ess + 1 / effective_sample_size(draws[None]))
        assert (abs(mean - draws.mean(axis=0)) < 4.5 * error * sd).all(), site
        quartiles = np.reshape(ours.intervals[50], (2, -1))[:, moves]
        inside = ((quartiles[0] <= draws) & (draws <= quartiles[1])).mean(axis=0)
        assert (abs(inside - 0.5) < 4.5 * 0.5 * np.sqrt(error**2 + 1 / 2000)).all(), site


@pytest.mark.slow
def test_a_summed_out_unknown_has_its_exact_posterior():
    def model(d):
        psi = numpyro.sample("psi", dist.Beta(1, 1))
        with numpyro.plate("sites", len(d)):
            z = numpyro.sample("z", dist.Bernoulli(psi))
            numpyro.sample("d", dist.Binomial(3, 0.3 * z), obs=d)
        numpyro.deterministic("occupied", z.sum())

    d, psi = np.repeat([0, 1], [18, 12]), np.linspace(0, 1, 2001)[1:]
    unseen = 1 - psi + psi * 0.7**3
    weights = unseen**18 * psi**12
    present = np.average(psi * 0.7**3 / unseen, weights=weights)
    fit = fitted(model, {"d": d})
    np.testing.assert_allclose(fit.estimates["z"].mean, np.where(d, 1, present), atol=0.05)
    assert fit.estimates["occupied"].mean == pytest.approx(12 + 18 * present, abs=0.35)
    best = fitted(model, {"d": d}, engine="mle").estimates
    assert best["psi"].estimate == pytest.approx(12 / 30 / (1 - 0.7**3), rel=1e-4)
    assert "occupied" not in best


@pytest.mark.slow
def test_missing_counts_drop_out_and_are_predicted():
    def model(y):
        rate = numpyro.sample("rate", dist.Gamma(1, 1))
        with numpyro.plate("rows", len(y)):
            numpyro.sample("y", dist.Poisson(rate), obs=jnp.nan_to_num(y), obs_mask=~jnp.isnan(y))

    estimates = fitted(model, {"y": np.array([np.nan, 4, 6, 9])}).estimates
    assert estimates["rate"].mean == pytest.approx(20 / 4, abs=0.15)
    assert estimates["y"].mean == pytest.approx([5, 4, 6, 9], abs=0.3)
    assert estimates["y"].sd[0] == pytest.approx((5 + 20 / 16) ** 0.5, rel=0.1)


@pytest.mark.slow
def test_only_data_that_the_model_needs_the_values_of_are_compiled_in():
    traces = []

    def model(x, g, y=None):
        traces.append(1)
        b = numpyro.sample("b", dist.Normal(0, len(np.unique(g))))
        numpyro.sample("y", dist.Normal(b * x, 0.5), obs=y)

    results = study(simulate, model)
    assert results.estimates["estimate"].to_numpy() == pytest.approx(2, abs=0.4)
    assert "whenever the values of g change" in (results.path / "report.html").read_text("utf-8")
    before = len(traces)
    assert study(simulate, model, replicates=4).fits["status"].to_list() == ["ok"] * 4
    assert len(traces) - before <= 3  # for the review at the start, and none for a fit


def observes_nothing(x, count=None):
    numpyro.sample("count", dist.Normal(numpyro.sample("b", dist.Normal()) * x), obs=count)


def has_a_param(x, y):
    b = numpyro.sample("b", dist.Normal())
    numpyro.sample("y", dist.Normal(b * x, numpyro.param("noise", 1.0)), obs=y)


def lacks_a_column(xx, y):
    numpyro.sample("y", dist.Normal(numpyro.sample("b", dist.Normal()) * xx), obs=y)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (observes_nothing, 'observes nothing.*"count" is None, because no column'),
        (has_a_param, r'numpyro\.param\("noise"\)'),
        (lacks_a_column, '"xx" is no column'),
    ],
)
def test_a_model_that_cannot_be_right_is_refused_by_name(model, message):
    keys = {"scenario": {"use": "simulate"}, "estimators": {"mine": {"use": model.__name__}}}
    with pytest.raises(InputError, match=rf"\[estimators.mine\]: .*{message}"):
        simbench.run(keys, plugins=[simulate, model], workers=1)


def counts_from_one(g, y):
    effect = numpyro.sample("effect", dist.Normal(0, 1).expand([4]))
    numpyro.sample("y", dist.Normal(effect[g]), obs=y)


def broadcasts(x, y):
    numpyro.sample("y", dist.Normal(numpyro.sample("b", dist.Normal()) * x[:, None]), obs=y)


def shadows_a_column(y, x=1.0):
    numpyro.sample("y", dist.Normal(numpyro.sample("b", dist.Normal()) * x), obs=y)


def half_observed(x, y2=None):
    b = numpyro.sample("b", dist.Normal())
    numpyro.sample("x", dist.Normal(b), obs=x)
    numpyro.sample("second", dist.Normal(b * x), obs=y2)


@pytest.mark.parametrize(
    ("model", "message"),
    [
        (counts_from_one, "index is out of range"),
        (broadcasts, "counts 20 times"),
        (shadows_a_column, '"x" has a default'),
        (half_observed, '"y2" is None'),
    ],
)
def test_slips_that_numpyro_lets_through_are_warned_of(model, message, rng):
    survey = Survey(Simulation(*simulate(rng)).survey)
    (warning,) = simbench.numpyro_model()(model)().inspect_survey(survey)
    assert message in warning


def test_a_model_under_a_handler_or_a_partial_is_found_in_its_file(project):
    project(
        "estimators/model.py",
        """import functools, numpyro, numpyro.distributions as dist
def _line(x, sd, y=None):
    numpyro.sample("y", dist.Normal(numpyro.sample("b", dist.Normal(0, 9)) * x, sd), obs=y)
model = numpyro.handlers.reparam(functools.partial(_line, sd=0.5), config={})""",
    )
    keys = {"replicates": 1, "scenario": {"use": "simulate"}, "estimators": {"model": {}}}
    results = simbench.run(keys, plugins=[simulate], workers=1)
    assert results.estimates["estimate"].item() == pytest.approx(2, abs=0.4)


@pytest.mark.slow
def test_a_failure_names_its_cause_and_the_users_line(project, cli):
    project("scenarios/generators/a.py", "def simulate(rng): return {'y': rng.random(3)}, {'m': 1}")
    project(
        "estimators/b.py",
        """import numpyro, numpyro.distributions as dist, jax.numpy as jnp
def model(y):
    m = numpyro.sample("m", dist.Normal())
    numpyro.sample("y", dist.Normal(m + y @ jnp.ones(5)), obs=y)""",
    )
    done = cli("run", project("s.toml", 'scenario.use = "a"\nestimators.b = {}'), "--workers=1")
    (line,) = (line for line in done.stdout.splitlines() if "failed for b" in line)
    assert "TypeError: dot_general" in line
    assert "b.py, line 4" in line


@pytest.mark.slow
def test_data_that_no_parameter_can_give_are_pointed_to():
    def model(y):
        numpyro.sample("counts", dist.Poisson(numpyro.sample("rate", dist.Gamma(1, 1))), obs=y)

    with pytest.raises(ValueError, match='"counts" has no finite density in row 2'):
        fitted(model, {"y": np.array([1, np.nan, 3])})


@pytest.mark.slow
def test_a_global_that_a_model_reads_is_followed_from_run_to_run():
    notebook = {"__name__": "__main__", "numpyro": numpyro, "dist": dist, "np": np, "jax": jax}
    source = """
def simulate(rng):
    return {"y": np.array([3.0, 5.0]) + 1e-9 * rng.random()}, {"mu": 4}
@jax.jit
def centre():
    return PRIOR_MEAN
def model(y):
    mu = numpyro.sample("mu", dist.Normal(centre(), 0.25))
    numpyro.sample("y", dist.Normal(mu), obs=y)
"""
    exec(source, notebook)
    for prior_mean in (4.0, 40.0, 4.0):
        notebook["PRIOR_MEAN"] = prior_mean
        results = study(notebook["simulate"], notebook["model"])
        exact = (16 * prior_mean + 8) / 18
        assert results.estimates["estimate"].to_numpy() == pytest.approx(exact, abs=0.04)


@pytest.mark.slow
def test_a_matrix_reaches_a_model_from_a_scenario_and_from_its_file(project, cli):
    project(
        "scenarios/generators/visits.py",
        "def simulate(rng): return {'y': rng.binomial(1, 0.3, (20, 3))}, {'p': 0.3}",
    )
    project(
        "estimators/chance.py",
        """import numpyro, numpyro.distributions as dist
def model(y=None):
    p = numpyro.sample("p", dist.Beta(1, 1))
    numpyro.sample("y", dist.Bernoulli(p).expand([20, 3]), obs=y)""",
    )
    path = project("s.toml", 'replicates = 1\nscenario.use = "visits"\nestimators.chance = {}')
    exact = (simbench.simulate(path).survey["y"].to_numpy().sum() + 1) / 62
    assert simbench.run(path, workers=1).estimates["mean"][0] == pytest.approx(exact, abs=0.01)
    assert cli("simulate", path, "--out=a.csv").returncode == 0
    assert Path("a.csv").read_text().startswith("y1,y2,y3\n")
    assert simbench.fit("a.csv", "chance").estimates["mean"][0] == pytest.approx(exact, abs=0.01)
