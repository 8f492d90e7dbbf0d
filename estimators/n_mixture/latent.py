"""What follows from draws of the parameters: each sample's N, new counts, and model checks."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Self

import numpy as np
from scipy import special

from simbench import Floats, Ints, inference

from .samples import Samples

SITES = ("log_lambda", "logit_p", "logit_omega", "log_size")
_LARGEST = 1e12


@dataclass(frozen=True)
class Rates:
    """Draws along the first axis, then samples. `p` is shaped (draws, samples, visits)."""

    expected: Floats
    omega: Floats
    p: Floats
    size: Floats | None

    @classmethod
    def of(cls, drawn: Mapping[str, Floats], samples: Samples) -> Self:
        kind, one = samples.patterns[1], np.ones((len(drawn["log_lambda"]), 1))
        expected = np.exp(drawn["log_lambda"].clip(-200, np.log(_LARGEST)))[:, kind]
        omega = special.expit(drawn["logit_omega"])[:, kind] if "logit_omega" in drawn else one
        p = one[..., None]
        if "logit_p" in drawn:
            p = special.expit(drawn["logit_p"].clip(-30, 30)).swapaxes(1, 2)[:, kind]
        size = np.exp(drawn["log_size"].clip(-20, 20))[:, None] if "log_size" in drawn else None
        return cls(expected, omega, p * ~np.isnan(samples.data.count), size)

    def thinned(self, most: int) -> Self:
        size = None if self.size is None else inference.thin(self.size, most)
        expected, omega, p = (inference.thin(x, most) for x in (self.expected, self.omega, self.p))
        return type(self)(expected, omega, p, size)

    def log_none(self, seen: Floats | float = 1.0) -> Floats:
        """The log chance that a present sample holds no animal that is seen."""
        mean = self.expected * seen
        return -mean if self.size is None else np.asarray(-self.size * np.log1p(mean / self.size))

    @property
    def suitability(self) -> Floats:
        return np.asarray(-self.omega * np.expm1(self.log_none()))


def draw_abundance(rates: Rates, samples: Samples, rng: np.random.Generator) -> Ints:
    """N given the counts: the different animals that were seen, plus those that never were."""
    q = np.ones(rates.p.shape[:2])
    for visit in range(rates.p.shape[2]):  # far faster than a product along a short last axis
        q *= 1 - rates.p[..., visit]
    is_open = samples.bound is None
    rate = rates.expected * q
    if rates.size is not None:
        rate /= 1 + rates.expected * (1 - q if is_open else 1) / rates.size
    seen = _draw_terms(np.log(rate.clip(min=1e-300)), rates.size, samples, rng)
    if is_open:
        gamma = 1 if rates.size is None else rng.standard_gamma(rates.size + seen) / rates.size
        seen += rng.poisson((rate * gamma).clip(max=_LARGEST))
    if "presence" not in samples.regressions:
        return seen
    unseen = rates.omega * np.exp(rates.log_none(1 - q))
    is_absent = rng.random(seen.shape) * (unseen + 1 - rates.omega) > unseen
    return np.where(is_absent & (samples.data.count[:, 0] == 0), 0, seen)


def _draw_terms(
    log_rate: Floats, size: Floats | None, samples: Samples, rng: np.random.Generator
) -> Ints:
    kinds, kind = samples.patterns
    drawn = np.tile(samples.data.count[:, 0].astype(np.int64), (len(log_rate), 1))
    members = np.split(np.argsort(kind, kind="stable"), np.bincount(kind).cumsum()[:-1])
    for example, alike, (first, log_weight) in zip(kinds, members, samples.terms, strict=True):
        if len(log_weight) > 1:
            steps = np.arange(len(log_weight))[:, None]
            terms = log_weight[:, None] + steps * log_rate[:, example]
            if size is not None:
                terms[1:] += np.log1p((first + steps[:-1]) / size.T).cumsum(axis=0)
            cumulative = np.exp((terms - terms.max(axis=0)).astype(np.float32)).cumsum(axis=0)
            for sample in alike:
                drawn[:, sample] += (cumulative < rng.random(len(drawn)) * cumulative[-1]).sum(
                    axis=0
                )
    return drawn


def simulate_counts(rates: Rates, samples: Samples, rng: np.random.Generator) -> Floats:
    """New counts for each draw, at the visits that were made."""
    mean = rates.expected * (rng.random(rates.expected.shape) < rates.omega)
    if rates.size is not None:
        mean *= rng.standard_gamma(rates.size, mean.shape) / rates.size
    size = rng.poisson(mean.clip(max=_LARGEST))
    return np.asarray(rng.binomial(size[..., None], rates.p) + 0 * samples.data.count)


def predictive_p(count: Floats, size: Ints, p: Floats, rng: np.random.Generator) -> float:
    """How often new counts of the same N have the larger chi-square (Kery and Schaub 2012)."""
    expected = size[..., None] * p
    observed, new = (
        ((counts - expected) ** 2 / (expected + 0.5)).sum(axis=(1, 2))
        for counts in (np.nan_to_num(count), rng.binomial(size[..., None], p))
    )
    return float(((new > observed) + (new == observed) / 2).mean())
