"""Designs for a trend and for occupancy, each with its answer from a large-sample formula."""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy import optimize, special

POWER = 0.8
_COUNT, _YEARS = 2.0, 8  # the mean count at a site in the first year, and the years of the scheme
_PSI, _P_DET, _VISITS = 0.6, 0.4, 4


class Case(NamedTuple):
    """A design's keys, the parameter that it seeks, and the formula's value for that."""

    keys: dict[str, Any]
    sought: str
    expected: float


def trend_variance(sites: float, annual_change: float) -> float:
    """That of the slope of a Poisson regression on year: one over its Fisher information."""
    year = np.arange(_YEARS)
    mean = _COUNT * (1 + annual_change) ** year
    return float(1 / (sites * (mean * (year - np.average(year, weights=mean)) ** 2).sum()))


def occupancy_variance(sites: float, psi: float) -> float:
    """MacKenzie and Royle's (2005) variance of the estimate of occupancy."""
    ever = 1 - (1 - _P_DET) ** _VISITS
    once = _VISITS * _P_DET * (1 - _P_DET) ** (_VISITS - 1)
    return psi / sites * (1 - psi + (1 - ever) / (ever - once))


def errors_needed(alpha: float, alternative: str) -> float:
    """How many standard errors an effect must be from zero to be found with `POWER`."""
    tail = alpha / 2 if alternative == "two_sided" else alpha
    return float(special.ndtri(1 - tail) + special.ndtri(POWER))


def trend_sites(alpha: float, alternative: str = "two_sided") -> Case:
    """The sites that detect a decline of 3% a year."""
    keys = _trend(alpha, alternative, annual_change=-0.03)
    ratio = errors_needed(alpha, alternative) / math.log1p(-0.03)
    search = {"n_sites": {"min": 20, "max": 400}}
    return Case(keys | {"search": search}, "n_sites", ratio**2 * trend_variance(1, -0.03))


def smallest_trend(alpha: float, alternative: str = "two_sided") -> Case:
    """The slowest decline that 40 sites detect."""

    def excess(change: float) -> float:
        errors = -math.log1p(change) / math.sqrt(trend_variance(40, change))
        return errors - errors_needed(alpha, alternative)

    smallest = {"annual_change": {"min": -0.15, "max": 0}}
    keys = _trend(alpha, alternative, n_sites=40) | {"smallest": smallest}
    return Case(keys, "annual_change", optimize.brentq(excess, -0.15, -0.001))


def occupancy_sites(alpha: float, alternative: str = "two_sided") -> Case:
    """The sites that detect a fall of 30% between two surveys."""
    wanted = _power("psi", alpha, alternative) | {"change": {"psi": -0.3}}
    variance = occupancy_variance(1, _PSI) + occupancy_variance(1, 0.7 * _PSI)
    expected = variance * (errors_needed(alpha, alternative) / (0.3 * _PSI)) ** 2
    # At an alpha of 0.2 the formula is 4% low, which leaves little room for the search's noise.
    return Case(_occupancy(wanted) | {"tolerance": 0.03}, "n_sites", expected)


def occupancy_precision(cv: float) -> Case:
    """The sites that estimate occupancy with this coefficient of variation."""
    wanted = {"quantity": "psi", "metric": "cv", "at_most": cv}
    return Case(_occupancy(wanted), "n_sites", occupancy_variance(1, _PSI) / (cv * _PSI) ** 2)


def _power(quantity: str, alpha: float, alternative: str) -> dict[str, Any]:
    test = {"alpha": alpha, "alternative": alternative}
    return {"quantity": quantity, "metric": "power", "at_least": POWER, **test}


def _trend(alpha: float, alternative: str, **parameters: float) -> dict[str, Any]:
    plain = {"lambda": _COUNT, "site_sd": 0.0, "year_sd": 0.0, "distribution": "poisson"}
    line = {"model": "fixed", "year_effects": False, "distribution": "poisson"}
    return {
        "scenario": {"use": "trend", "n_years": _YEARS, **plain, **parameters},
        "estimators": {"trend": line},
        "require": [_power("trend", alpha, alternative)],
    }


def _occupancy(wanted: dict[str, Any]) -> dict[str, Any]:
    return {
        "scenario": {"use": "occupancy", "psi": _PSI, "p_det": _P_DET, "n_visits": _VISITS},
        "estimators": {"occupancy": {"engine": "mle"}},
        "search": {"n_sites": {"min": 50, "max": 500}},
        "require": [wanted],
    }
