"""Plugins whose best designs are known in closed form, and those designs."""

import math

import numpy as np
from scipy import optimize, stats

import simbench


@simbench.scenario()
def nested(rng, sites: int = 50, visits: int = 1, site_sd: float = 0.0, mu: float = 0.25):
    """Site means of measurements that have unit variance within a site."""
    y = rng.normal(mu, math.sqrt(site_sd**2 + 1 / visits), sites)
    return {"y": y}, {"mu": simbench.Truth(mu, kind="effect")}


@simbench.estimator()
def t_interval(survey):
    """The mean, with Student's interval."""
    y = survey["y"]
    half = stats.t.ppf(0.975, len(y) - 1) * y.std(ddof=1) / np.sqrt(len(y))
    return {"mu": simbench.Estimate(y.mean(), intervals={95: (y.mean() - half, y.mean() + half)})}


def t_power(sites: float) -> float:
    limit, shift = stats.t.ppf(0.975, sites - 1), 0.25 * math.sqrt(sites)
    return stats.nct.sf(limit, sites - 1, shift) + stats.nct.sf(limit, sites - 1, -shift)


_SHARED = {"scenario": {"use": "nested"}, "estimators": {"t_interval": {}}}
_RMSE = [{"quantity": "mu", "metric": "rmse", "at_most": 0.05}]
# Each design, and the least cost that meets it.
CASES = {
    "error of a mean": (
        _SHARED | {"search": {"sites": {"min": 20, "max": 2000}}, "require": _RMSE},
        400,
    ),
    "power of a t test": (
        _SHARED
        | {
            "search": {"sites": {"min": 10, "max": 1000}},
            "require": [{"quantity": "mu", "metric": "power", "at_least": 0.8}],
        },
        math.ceil(optimize.brentq(lambda sites: t_power(sites) - 0.8, 10, 300)),
    ),
    "sites and visits": (  # Cochran's allocation: 6 visits to each of 167 sites
        _SHARED
        | {
            "scenario": {"use": "nested", "site_sd": 0.5},
            "search": {"sites": {"min": 20, "max": 2000}, "visits": {"min": 1, "max": 20}},
            "cost": {"sites": 9, "sites * visits": 1},
            "require": _RMSE,
        },
        min(math.ceil((0.25 + 1 / k) / 0.05**2 - 1e-9) * (9 + k) for k in range(1, 21)),
    ),
}


def solve(case: str, seed: int, out: str) -> dict:
    keys, plugins = CASES[case][0], [nested, t_interval]
    return simbench.design(keys, seed=seed, plugins=plugins, out=out, workers=1).answer
