"""NumPyro models in the styles that people write them, each with data of its own."""

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from numpyro.contrib.control_flow import scan
from numpyro.infer.reparam import LocScaleReparam

STYLES = {}


def style(make_data):
    def register(model):
        STYLES[model.__name__] = model, make_data(np.random.default_rng(len(STYLES)))
        return model

    return register


def line(rng):
    x = rng.normal(size=30)
    return {"x": x, "y": 1 + 2 * x + rng.normal(size=30)}


def groups(rng):
    group = rng.permutation(np.arange(40) % 5)
    return {"group": group, "y": rng.normal(np.array([-2, -1, 0, 1, 3])[group])}


def detections(rng):
    return {"y": rng.binomial(1, 0.5 * rng.binomial(1, 0.6, (40, 1)), (40, 3))}


def with_gaps(rng):
    data = line(rng)
    data["x"][:4] = np.nan
    return data


def series(rng):
    return {"y": np.cumsum(rng.normal(0, 0.7, 12)) + rng.normal(0, 0.5, 12)}


@style(line)
def none_defaults(x=None, y=None, prior_sd=5.0):
    a, b = numpyro.sample("a", dist.Normal(0, prior_sd)), numpyro.sample("b", dist.Normal(0, 5))
    sd = numpyro.sample("sd", dist.Exponential(1))
    numpyro.sample("obs", dist.Normal(a + b * x, sd), obs=y)


@style(detections)
def enumerated_occupancy(y=None):
    psi, p = numpyro.sample("psi", dist.Beta(1, 1)), numpyro.sample("p", dist.Beta(1, 1))
    with numpyro.plate("sites", y.shape[0], dim=-2):
        z = numpyro.sample("z", dist.Bernoulli(psi), infer={"enumerate": "parallel"})
        with numpyro.plate("visits", y.shape[1], dim=-1):
            numpyro.sample("y", dist.Bernoulli(z * p), obs=y)


@style(lambda rng: {"y": rng.normal(3.0 * rng.binomial(1, 0.3, 60))})
def mixture_left_unmarked(y):
    weights = numpyro.sample("weights", dist.Dirichlet(jnp.ones(2)))
    gap = numpyro.sample("gap", dist.LogNormal(1, 0.3))
    with numpyro.plate("rows", len(y)):
        kind = numpyro.sample("kind", dist.Categorical(weights))
        numpyro.sample("y", dist.Normal(jnp.array([0, gap])[kind]), obs=y)


@style(with_gaps)
def missing_response(x):
    mu, sd = numpyro.sample("mu", dist.Normal(0, 3)), numpyro.sample("sd", dist.HalfNormal(2))
    with numpyro.plate("rows", len(x)):
        numpyro.sample("x", dist.Normal(mu, sd), obs=x, obs_mask=~jnp.isnan(x))


@style(with_gaps)
def imputed_covariate(x, y):
    b, mu = numpyro.sample("b", dist.Normal(0, 5)), numpyro.sample("mu", dist.Normal(0, 3))
    with numpyro.plate("rows", len(x)):
        full = numpyro.sample("x", dist.Normal(mu), obs=jnp.nan_to_num(x), obs_mask=~jnp.isnan(x))
        numpyro.sample("y", dist.Normal(1 + b * full), obs=y)


@style(with_gaps)
def rows_dropped_by_numpy(x, y):
    kept = ~np.isnan(x)
    x, y = x[kept], y[kept]
    x -= np.mean(x)
    b, a = numpyro.sample("b", dist.Normal(0, 5)), numpyro.sample("a", dist.Normal(0, 5))
    numpyro.sample("y", dist.Normal(a + b * x), obs=y)


@style(groups)
def size_from_the_data(group, y):
    sd = numpyro.sample("sd", dist.HalfNormal(2))
    with numpyro.plate("groups", int(group.max()) + 1):
        effect = numpyro.sample("effect", dist.Normal(0, sd))
    numpyro.sample("y", dist.Normal(effect[group]), obs=y)


@style(lambda rng: groups(rng) | {"n_groups": 5})
def reparameterised(group, n_groups, y=None):
    sd = numpyro.sample("sd", dist.LogNormal(0.5, 0.3))
    centring = numpyro.handlers.reparam(config={"effect": LocScaleReparam()})
    with numpyro.plate("groups", n_groups), centring:
        effect = numpyro.sample("effect", dist.Normal(0, sd))
    numpyro.sample("y", dist.Normal(effect[group]), obs=y)


@style(series)
def state_space(y):
    step = numpyro.sample("step", dist.LogNormal(-0.3, 0.3))

    def year(level, seen):
        level = numpyro.sample("level", dist.Normal(level, step))
        numpyro.sample("y", dist.Normal(level, 0.5), obs=seen)
        return level, None

    scan(year, 0.0, y)


@style(series)
def smoother_in_32_bits(y):
    memory = numpyro.sample("memory", dist.Beta(2, 2))

    def step(level, seen):
        return memory * level + (1 - memory) * seen, level

    numpyro.sample("y", dist.Normal(jax.lax.scan(step, jnp.float32(0), y)[1]), obs=y)


@style(lambda rng: {"y": rng.normal(3.0 * (np.arange(40) // 8 % 2))})
def hidden_markov(y):
    stay, gap = numpyro.sample("stay", dist.Beta(2, 2)), numpyro.sample("gap", dist.Gamma(9, 3))

    def step(state, seen):
        chance = jnp.where(state == 1, stay, 1 - stay)
        state = numpyro.sample("state", dist.Bernoulli(chance), infer={"enumerate": "parallel"})
        numpyro.sample("y", dist.Normal(gap * state), obs=seen)
        return state, None

    scan(step, 0, y)


@style(lambda rng: {"X": (X := rng.normal(size=(40, 3))), "y": rng.poisson(np.exp(X[:, 0] / 2))})
def design_matrix(X, y):
    beta = numpyro.sample("beta", dist.Normal(0, 1).expand([X.shape[1], 1]).to_event(2))
    numpyro.factor("likelihood", dist.Poisson(jnp.exp(X @ beta)[:, 0]).log_prob(y).sum())


@style(lambda rng: line(rng) | {"arm": np.tile(["new", "old"], 15), "ok": np.arange(30) > 5})
def text_and_flags(arm, ok, y):
    a, b = numpyro.sample("a", dist.Normal(0, 5)), numpyro.sample("b", dist.Normal(0, 5))
    with numpyro.handlers.mask(mask=~~ok):
        numpyro.sample("y", dist.Normal(a + b * (arm == "new"), 2), obs=y)


@style(lambda rng: {"y": rng.uniform(0, 3, 8)})
def python_loop_and_moving_bounds(y):
    top = numpyro.sample("top", dist.Pareto(max(y), 1))
    inner = numpyro.sample("inner", dist.Uniform(0, top))
    for i, value in enumerate(y):
        if value > 0.5:
            numpyro.sample(f"y{i}", dist.Normal(inner, top), obs=value)


@style(line)
def flat_and_scaled_priors(x, y):
    b = numpyro.sample("b", dist.Normal(0, 1).mask(False))
    with numpyro.handlers.scale(scale=3.0):
        sd = numpyro.sample("sd", dist.Gamma(2, 4))
    numpyro.sample("y", dist.Normal(b * jax.nn.tanh(x), sd), obs=y)
