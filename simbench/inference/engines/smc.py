"""The `smc` engine: tempered population Monte Carlo, for up to about a dozen parameters.

Particles move from the prior to the posterior through powers of the likelihood. At each step a
mixture is fitted to them and proposes the next population (Cappe et al. 2008). The answer is an
importance sample drawn afresh from the last mixture and weighted by the exact posterior, so its
effective size and Pareto k are those of independent draws.
"""

import math

import numpy as np

from simbench.arrays import Floats, Ints
from simbench.inference.diagnostics import Diagnostics
from simbench.inference.engines.mixture import Mixture
from simbench.inference.engines.program import Target
from simbench.inference.psis import pareto_k

_PARTICLES = 500  # while tempering; the last step has three times as many
_KEPT_SHARE = 0.3  # of the effective size, at each rise in the power
_MOST_STEPS = 60
_MOST_COMPONENTS = 12
_ATTEMPTS = 5
_WHOLE = 1 - 1e-12


def smc(
    target: Target, rng: np.random.Generator, *, ess: int, sturdy: bool = False
) -> tuple[Floats, Diagnostics]:
    """Equally weighted unconstrained draws. `sturdy` uses five times the particles."""
    effort = (5 if sturdy else 1) * math.ceil(target.program.size / 5)
    points, log_weight = _temper(target, _PARTICLES * effort, rng)
    if np.isneginf(log_weight).all():
        return points, Diagnostics(0.0, None)
    for attempt in range(_ATTEMPTS):
        proposal = _proposal(points, log_weight, _MOST_COMPONENTS * (1 + sturdy), rng)
        points, log_weight = points[:0], log_weight[:0]
        size, most = 2 * ess * effort, 4 * ess * effort * (attempt + 1)
        while size:
            new, log_proposal = proposal.draw(size, rng)
            points = np.concatenate([points, new])
            log_weight = np.append(log_weight, sum(target.log_densities(new)) - log_proposal)
            chosen = _resample(log_weight, 2 * ess, rng)
            diagnostics = Diagnostics(_ess_of(points, chosen), None, pareto_k=pareto_k(log_weight))
            if diagnostics.reaches(ess):
                return points[rng.permutation(chosen)], diagnostics
            # Draw more if that is likely to be enough, and otherwise fit a better proposal.
            wanted = len(points) * 1.3 * ess / diagnostics.ess
            size = (
                500 * math.ceil((wanted - len(points)) / 500) if len(points) < wanted < most else 0
            )
    return points[rng.permutation(chosen)], diagnostics


def _temper(target: Target, size: int, rng: np.random.Generator) -> tuple[Floats, Floats]:
    """Points and log weights that stand, roughly, for the posterior."""
    points = target.draw_prior(size, rng)
    prior, likelihood = target.log_densities(points)
    base, power = np.where(np.isfinite(prior), 0.0, -np.inf), 0.0
    for _ in range(_MOST_STEPS):
        if power >= _WHOLE or np.isneginf(base).all():
            break
        power += _rise(base + power * likelihood, likelihood, 1 - power)
        proposal = _proposal(points, base + power * likelihood, _MOST_COMPONENTS, rng)
        points, log_proposal = proposal.draw(size if power < _WHOLE else 3 * size, rng)
        prior, likelihood = target.log_densities(points)
        base = prior - log_proposal
    return points, base + likelihood


def _rise(log_weight: Floats, likelihood: Floats, most: float) -> float:
    """The largest rise in the power, up to `most`, that keeps enough of the effective size."""
    now = _truncated(log_weight)
    floor = _KEPT_SHARE * _kish(now)
    gap = likelihood - likelihood[now > 0].max()

    def keeps(rise: float) -> bool:
        return _kish(now * np.exp((rise * gap).clip(-100, 0))) >= floor

    if keeps(most):
        return most
    low, high = most * 1e-12, most
    for _ in range(8):
        middle = math.sqrt(low * high)
        low, high = (middle, high) if keeps(middle) else (low, middle)
    return low


def _proposal(points: Floats, log_weight: Floats, most: int, rng: np.random.Generator) -> Mixture:
    weights = _truncated(log_weight)
    components = int(_kish(weights) / (5 * (points.shape[1] + 1)))
    return Mixture.fit(points, weights, min(max(components, 1), most), rng)


def _truncated(log_weight: Floats) -> Floats:
    """Weights with the largest few levelled, so that no one point can collapse a proposal."""
    levelled = min(10, int(np.isfinite(log_weight).sum()))
    ceiling = np.partition(log_weight, -levelled)[-levelled]
    return np.asarray(np.exp((log_weight - ceiling).clip(max=0)))


def _kish(weights: Floats) -> float:
    return float(weights.sum() ** 2 / (weights @ weights))


def _resample(log_weight: Floats, size: int, rng: np.random.Generator) -> Ints:
    """Systematic resampling."""
    cumulative = np.exp(log_weight - log_weight.max()).cumsum()
    return np.searchsorted(cumulative, (rng.random() + np.arange(size)) / size * cumulative[-1])


def _ess_of(points: Floats, chosen: Ints) -> float:
    """The effective size of the chosen draws: the least of Kish's and that for each mean."""
    distinct, times = np.unique(chosen, return_counts=True)
    weights = times / len(chosen)
    squares = (points[distinct] - weights @ points[distinct]) ** 2
    for_means = (weights @ squares) / (weights**2 @ squares + 1e-300)
    return max(1.0, min(_kish(weights), for_means.min()))
