"""From a fitted point-count model to the quantities that are reported."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import replace

import numpy as np

from simbench import Estimate, Floats, PointCount, Survey, inference

_SQUARE_METRES_A_HECTARE = 10_000
_LINKS: dict[str, inference.Link] = {
    "lambda": "log",
    "p_det": "logit",
    "availability": "logit",
    "perceptibility": "logit",
    "gamma": "logit",
    "shape": "log",
    "easy_gain": "log",
    "hazard_shape": "log",
}


def overall(
    fitted: inference.ModelFit, data: PointCount, rng: np.random.Generator
) -> dict[str, Estimate]:
    """The quantities that are one number."""
    estimates = {
        name: fitted.estimate(name, link=link)
        for name, link in _LINKS.items()
        if name in fitted.sites
    }
    counted = data.count.sum()
    if data.distance is not None and data.w:
        hectares = math.pi * data.w**2 / _SQUARE_METRES_A_HECTARE
        estimates["density"] = _rescaled(estimates["lambda"], 1 / hectares)
        counted = data.count[data.distance[:, 1] <= data.w].sum()
    if isinstance(fitted, inference.PosteriorFit):
        missed = rng.poisson(fitted.draws["missed"].clip(0, 1e15))
        return estimates | {"N_total": Estimate.from_draws(counted + missed)}
    expected = fitted.estimate("missed")
    mean = np.asarray(expected.estimate).clip(min=1e-12)
    error = np.sqrt(np.asarray(expected.sd) ** 2 + mean)  # the Poisson noise is added
    return estimates | {"N_total": _rescaled(inference.wald(mean, error, link="log"), 1, counted)}


def terms(
    fitted: inference.ModelFit, designs: Mapping[str, inference.Design]
) -> dict[str, Estimate]:
    """Each formula's coefficients, and the sds of its random effects."""
    estimates = {}
    for name, design in designs.items():
        estimates[name] = fitted.estimate(name, design.names)
        if design.groups:
            estimates[f"{name}_sd"] = fitted.estimate(f"{name}_sd", list(design.groups))
    return estimates


def contrasts(
    fitted: inference.ModelFit,
    designs: Mapping[str, inference.Design],
    formulas: Mapping[str, str],
    survey: Survey,
) -> dict[str, Estimate]:
    """Differences between the levels of each formula's factors, on the log scale."""
    estimates = {}
    for name, design in designs.items():
        if pairs := inference.level_contrasts(formulas[name], survey, design.fitted):
            weights = np.array(list(pairs.values()))
            estimates[f"{name}_contrast"] = fitted.combination(name, weights, list(pairs))
    return estimates


def untouched_by_truncation(estimates: Mapping[str, Estimate]) -> dict[str, Estimate]:
    """The others are about a smaller or shorter survey than the one whose truth is known."""
    kept = ("density", "detection", "detection_sd", "abundance_sd", "gamma", "shape", "easy_gain")
    return {name: estimate for name, estimate in estimates.items() if name in kept}


def _rescaled(estimate: Estimate, times: float, plus: float = 0) -> Estimate:
    def moved(value: object) -> Floats:
        return np.asarray(np.asarray(value, dtype=float) * times + plus)

    return replace(
        estimate,
        estimate=moved(estimate.estimate),
        mean=None if estimate.mean is None else moved(estimate.mean),
        draws=None if estimate.draws is None else moved(estimate.draws),
        sd=np.asarray(estimate.sd) * times,
        intervals={level: (moved(a), moved(b)) for level, (a, b) in estimate.intervals.items()},
    )
