"""WAIC, DIC and the Freeman-Tukey check, animal by animal as in the paper's equations 10 to 13.

Animals with one history are alike, so the sums over them need only the draws of N.
"""

from __future__ import annotations

import numpy as np
from scipy import special

from simbench import Curve, Estimate, Floats, Ints, inference

from .posterior import Units


def model_checks(
    units: Units, size: Floats, capture: Floats, seen: Floats, rng: np.random.Generator
) -> dict[str, Estimate]:
    """`seen` has the snorkel chance of each pool, and matters where counts inform N."""
    p = capture.clip(1e-12, 1 - 1e-12)
    twice, once = units.twice[:, None], (units.caught - units.twice)[:, None]
    missed, log_never = size - units.caught[:, None], 2 * np.log1p(-p)
    parts = [(twice, 2 * np.log(p)), (once, np.log(2 * p * (1 - p)))]
    if units.informs.any():
        count, present = units.count[units.informs, None], size[units.informs]
        chance = seen.clip(1e-12, 1 - 1e-12)
        log_density = inference.log_choose(present, count) + count * np.log(chance)
        parts.append((np.ones_like(count), log_density + (present - count) * np.log1p(-chance)))

    deviance, waic = -2 * (missed * log_never).sum(axis=0), 0.0
    for times, log_density in parts:
        deviance -= 2 * (times * log_density).sum(axis=0)
        fit = special.logsumexp(log_density, axis=1) - np.log(size.shape[1])
        waic -= 2 * times[:, 0] @ (fit - log_density.var(axis=1, ddof=1))
    # An added animal has density (1 - p)^2 if it is real, and 1 if it is not.
    added = units.most - units.caught
    real = missed / added[:, None]
    fit = np.log1p((real * np.expm1(log_never)).mean(axis=1))
    waic -= (
        2
        * added
        @ (fit - (real * log_never**2).mean(axis=1) + (real * log_never).mean(axis=1) ** 2)
    )

    def freeman_tukey(never: Floats, single: Ints, double: Ints) -> Floats:
        root = np.sqrt(2 * p)
        return np.asarray(
            (never * root**2 + single * (1 - root) ** 2 + double * (2**0.5 - root) ** 2).sum(axis=0)
        )

    new_twice = rng.binomial(size.astype(np.int64), p**2)
    new_once = rng.binomial(size.astype(np.int64) - new_twice, 2 * p / (1 + p))
    new = freeman_tukey(size - new_once - new_twice, new_once, new_twice)
    return {
        "waic": Estimate(waic),
        "dic": Estimate(deviance.mean() + deviance.var(ddof=1) / 2),
        "bayes_p": Estimate((new > freeman_tukey(missed, once, twice)).mean()),
    }


def recapture_check(
    units: Units, rows: Ints, size: Floats, capture: Floats, rng: np.random.Generator
) -> Curve:
    """Each unit's recaptures beside new ones from the fitted model."""
    again = Estimate.from_draws(rng.binomial(size.astype(np.int64), capture**2).T)
    labels = "Recaptures in calibration units", "Row of the data", "Recaptured (animals)"
    return Curve(*labels, rows, again, units.twice)
