"""Averaging Bayesian fits of rival models to one data set."""

from collections.abc import Mapping
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike
from scipy import special

from simbench.arrays import Floats
from simbench.estimates import Estimate, Fit
from simbench.inference.psis import psis_loo

_BOOTSTRAP = 200
_NEGLIGIBLE = 0.01


def average_fits(fits: Mapping[str, Fit], rng: np.random.Generator) -> Fit:
    """Mix the draws of the quantities that all share, by pseudo-BMA+ weights (Yao et al. 2018).

    The weights become the quantity `model_weight`. Figures are those of the heaviest model.
    """
    pointwise = np.array([psis_loo(np.asarray(fit.log_likelihood)).elpd for fit in fits.values()])
    resampled = rng.dirichlet(np.ones(pointwise.shape[1]), _BOOTSTRAP) * pointwise.shape[1]
    weights = special.softmax(resampled @ pointwise.T, axis=1).mean(axis=0)
    members, best = list(fits.values()), list(fits)[int(weights.argmax())]

    def mixed(parts: list[ArrayLike | None]) -> Floats:
        size = min(len(np.asarray(part)) for part in parts)
        shares = np.diff(np.rint(size * np.cumsum([0, *weights]))).astype(int)
        arrays = [np.asarray(part, dtype=float) for part in parts]
        return np.concatenate(
            [a[np.arange(n) * len(a) // max(n, 1)] for a, n in zip(arrays, shares, strict=True)]
        )

    estimates = {
        name: Estimate.from_draws(
            mixed([fit.estimates[name].draws for fit in members]), estimate.units
        )
        for name, estimate in fits[best].estimates.items()
        if all(name in fit.estimates and fit.estimates[name].draws is not None for fit in members)
    }
    heavy = [fit for fit, weight in zip(members, weights, strict=True) if weight > _NEGLIGIBLE]
    figures = [f"The figures are those of the {best} model."] if fits[best].curves else []
    return replace(
        fits[best],
        estimates=estimates | {"model_weight": Estimate(weights, list(fits))},
        log_likelihood=mixed([fit.log_likelihood for fit in members]),
        ess=min((fit.ess for fit in heavy if fit.ess is not None), default=None),
        rhat=max((fit.rhat for fit in heavy if fit.rhat is not None), default=None),
        converged=all(fit.converged for fit in heavy),
        notes=[*dict.fromkeys(note for fit in heavy for note in fit.notes), *figures],
        chains=1,
    )
