"""Choosing formulas by QAIC in the stages of Som et al. (2018), with a bootstrap c-hat."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from typing import Literal

import numpy as np

from simbench import Estimate, Floats, inference

from .latent import SITES, Rates, simulate_counts
from .likelihood import maximise
from .samples import Samples

STAGES = ("detection", "presence", "abundance")
Statistic = Literal["deviance", "chi_square"]


def qaic(fitted: inference.LikelihoodFit, c_hat: float) -> float:
    return qaic_of(fitted.aic, fitted.parameters, c_hat)


def qaic_of(aic: float, parameters: int, c_hat: float) -> float:
    """A c-hat above 1 counts as a parameter, and one below it as 1 (Burnham and Anderson 2002)."""
    return (aic - 2 * parameters) / max(c_hat, 1) + 2 * (parameters + (c_hat > 1))


def bootstrap_c_hat(
    samples: Samples, statistic: Statistic, times: int, rng: np.random.Generator
) -> float:
    """The statistic of the data, over its mean in refits to data drawn from the fitted model."""

    def refit(these: Samples) -> tuple[float, Rates]:
        fitted = maximise(these, rng)
        rates = Rates.of({n: fitted.values[n][None] for n in SITES if n in fitted.values}, these)
        if statistic == "deviance":
            return _deviance(fitted), rates
        expected: Floats = (rates.mean * rates.p)[:, rates.kind].T
        return float(
            np.nansum((these.data.count - expected) ** 2 / expected.clip(min=1e-12))
        ), rates

    observed, rates = refit(samples)
    drawn = (simulate_counts(rates, samples, rng)[0] for _ in range(times))
    clipped = (new if samples.bound is None else new.clip(max=samples.bound) for new in drawn)
    return observed / float(np.mean([refit(samples.with_counts(new))[0] for new in clipped]))


def select(
    full: Mapping[str, str],
    candidates: Mapping[str, Sequence[str]],
    score: Callable[[Mapping[str, str]], float],
) -> tuple[dict[str, str], Estimate]:
    """The winners, each stage keeping those before it, and each formula's distance from them."""
    chosen, distances = dict(full), dict[str, float]()
    for stage in (stage for stage in STAGES if len(candidates.get(stage, ())) > 1):
        texts = dict.fromkeys(candidates[stage])
        scores = {text: score(chosen | {stage: text}) for text in texts}
        chosen[stage] = min(scores, key=scores.__getitem__)
        distances |= {f"{stage}: {t}": value - scores[chosen[stage]] for t, value in scores.items()}
    return chosen, Estimate(list(distances.values()), list(distances))


def _deviance(fitted: inference.LikelihoodFit) -> float:
    return fitted.aic - 2 * fitted.parameters
