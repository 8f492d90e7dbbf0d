"""Drawing parameters and data from a model's own prior, for simulation-based calibration."""

from collections.abc import Mapping
from functools import lru_cache
from typing import Any

import numpy as np
from numpyro import handlers

from simbench.arrays import Floats
from simbench.errors import NotApplicable
from simbench.inference.engines.arguments import Model
from simbench.inference.engines.binding import bound
from simbench.inference.engines.fitting import fit_model
from simbench.inference.engines.model_fit import ModelFit
from simbench.inference.engines.names import Engine
from simbench.inference.engines.runtime import jax_settings


def draw_sites(
    model: Model, data: Mapping[str, Any], rng: np.random.Generator
) -> dict[str, Floats]:
    """One draw from the prior of every parameter and deterministic site."""
    with jax_settings(), bound(model, data) as target:
        values, _ = target.outputs(target.draw_prior(1, rng))
    return {name: draws[0] for name, draws in values.items()}


def fit_prior_draw(
    model: Model, data: Mapping[str, Any], rng: np.random.Generator, *, engine: Engine
) -> tuple[dict[str, Floats], ModelFit]:
    """Draw the parameters and then the observed sites, and fit the model to those."""
    if engine == "mle":
        raise NotApplicable("maximum likelihood has no posterior")
    with jax_settings(), bound(model, data) as target:
        if not target.program.has_proper_priors:
            raise NotApplicable("a prior is improper, and cannot be drawn from")
        if target.program.sites.has_loops or target.compiled_in:
            raise NotApplicable("the model has a scan, or is compiled again for each data set")
        seeded = handlers.seed(model, int(rng.integers(2**31)))
        sites = [
            s for s in handlers.trace(seeded).get_trace(**data).values() if s["type"] == "sample"
        ]
        if any(site["infer"].get("is_auxiliary") for site in sites):
            raise NotApplicable("the model uses numpyro.factor, from which no data can be drawn")
        drawn = handlers.trace(handlers.uncondition(seeded)).get_trace(**data)
    truth, observed = {}, {}
    for site in sites:
        value = np.asarray(drawn[site["name"]]["value"])
        if not site["is_observed"]:
            if not site["fn"].support.is_discrete:  # ties would spoil the ranks
                truth[site["name"]] = value
        elif value.shape == np.shape(site["value"]):
            observed[site["name"]] = value
        else:
            raise NotApplicable(f'"{site["name"]}" is observed many times outside a numpyro.plate')
    return truth, fit_model(
        _observing(model), {"data": dict(data), "observed": observed}, rng, engine=engine
    )


@lru_cache(maxsize=16)
def _observing(model: Model) -> Model:
    return lambda data, observed: handlers.condition(model, observed)(**data)
