"""The `smc` engine: tempered population Monte Carlo, for up to about a dozen parameters.

Particles move from the prior to the posterior through powers of the likelihood. At each step a
mixture is fitted to them and proposes the next population (Cappe et al. 2008). The answer is an
importance sample drawn afresh from the last mixture and weighted by the exact posterior, so its
effective size and Pareto k are those of independent draws.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np

from simbench.arrays import Floats, Ints
from simbench.inference.diagnostics import Diagnostics
from simbench.inference.engines.mixture import Mixture
from simbench.inference.engines.names import NoDensity
from simbench.inference.engines.program import Target
from simbench.inference.engines.weights import kish, levelled, next_power
from simbench.inference.psis import pareto_k

_PARTICLES = 500
_REMEMBERED = 3  # populations, so that one poor proposal cannot lose a mode
_FLATTENING = 0.8  # proposals aim at this power of their target, which covers its tails
_MOST_STEPS = 100
_COMPONENTS = 12
_ATTEMPTS = 5


class _Population(NamedTuple):
    """Points, as columns, and their log densities."""

    points: Floats
    proposal: Floats
    prior: Floats
    likelihood: Floats

    @classmethod
    def draw(cls, target: Target, mixture: Mixture, size: int, rng: np.random.Generator) -> Self:
        points, proposal = mixture.draw(size, rng)
        return cls(points, proposal, *target.log_densities(points.T))

    def log_weights(self, power: float = 1, flattening: float = 1) -> Floats:
        return flattening * (self.prior + power * self.likelihood) - self.proposal


def smc(
    target: Target, rng: np.random.Generator, *, ess: int, sturdy: bool = False
) -> tuple[Floats, Diagnostics]:
    """Equally weighted unconstrained draws. `sturdy` uses five times the particles."""
    effort = (5 if sturdy else 1) * math.ceil(target.program.size / 5)
    components = _COMPONENTS * (3 if sturdy else 1)
    past = _temper(target, _PARTICLES * effort, components, rng)
    for attempt in range(1, _ATTEMPTS + 1):
        mixture = _proposal(past, 1, components * attempt, rng)
        sample = _Population.draw(target, mixture, 5 * ess // 2 * effort, rng)
        while True:
            log_weights = sample.log_weights()
            chosen = rng.permutation(_resample(log_weights, 2 * ess, rng))
            achieved = _ess_of(sample.points, chosen)
            diagnostics = Diagnostics(achieved, None, pareto_k=pareto_k(log_weights))
            if diagnostics.reaches(ess):
                return sample.points.T[chosen], diagnostics
            # Draw more if that is likely to be enough, and otherwise fit a better proposal.
            wanted = len(log_weights) * 1.3 * ess / achieved
            if achieved >= ess or wanted > 6 * ess * effort * attempt:
                break
            size = _PARTICLES * math.ceil((wanted - len(log_weights)) / _PARTICLES)
            more = _Population.draw(target, mixture, size, rng)
            sample = _Population._make(map(np.hstack, zip(sample, more, strict=True)))
        past.append(sample)
    return sample.points.T[chosen], diagnostics


def _temper(
    target: Target, size: int, components: int, rng: np.random.Generator
) -> list[_Population]:
    """The last few populations, which together stand roughly for the posterior."""
    points = target.draw_prior(size, rng)
    prior, likelihood = target.log_densities(points)
    if np.isfinite(prior).sum() < 2 * target.program.size + 2:
        raise NoDensity("the likelihood is zero, or not a number, nearly everywhere in the prior")
    past, power = [_Population(points.T, np.nan_to_num(prior, neginf=0), prior, likelihood)], 0.0
    for _ in range(_MOST_STEPS):
        power = next_power(levelled(past[-1].log_weights(power)), past[-1].likelihood, power)
        mixture = _proposal(past, power, components, rng)
        past.append(_Population.draw(target, mixture, size if power < 1 else 2 * size, rng))
        past = past[-_REMEMBERED:]
        if power == 1:
            break
    return past


def _proposal(
    past: Sequence[_Population], power: float, most: int, rng: np.random.Generator
) -> Mixture:
    """Each population counts in proportion to its effective size."""
    weights = np.concatenate([levelled(each.log_weights(power, _FLATTENING)) for each in past])
    points = np.concatenate([each.points for each in past], axis=1)
    components = int(kish(weights) / (4 * (len(points) + 1)))
    return Mixture.fit(points, weights, min(max(components, 1), most), rng)


def _resample(log_weights: Floats, size: int, rng: np.random.Generator) -> Ints:
    """Systematic resampling."""
    cumulative = np.exp(log_weights - log_weights.max()).cumsum()
    levels = (rng.random() + np.arange(size)) / size * cumulative[-1]
    return np.asarray(np.searchsorted(cumulative, levels))


def _ess_of(points: Floats, chosen: Ints) -> float:
    """The effective size of the chosen draws: the least of Kish's and that for each mean."""
    times = np.bincount(chosen)
    distinct = np.flatnonzero(times)
    weights = times[distinct] / len(chosen)
    points = points.take(distinct, axis=1)
    squares = (points - (points @ weights)[:, None]) ** 2
    for_means = (squares @ weights) / (squares @ weights**2 + 1e-300)
    return max(1.0, min(kish(weights), for_means.min()))
