"""Abundance in units that have only a count, by Bayes' rule with a negative binomial prior."""

from __future__ import annotations

import numpy as np

from simbench import Floats, Ints, inference

from .population import LOG_SIZE, corrected

_NEVER = 1e-9

exp, log = inference.vector_math.exp, inference.vector_math.log
log_gamma = inference.vector_math.log_gamma


def abundance_draws(
    count: Ints | Floats,
    typical: Floats,
    dispersion: Floats | float,
    rng: np.random.Generator,
    first_guess: tuple[Floats, Floats] | None = None,
) -> Floats:
    """Draws of N from draws of the `typical` chance of being counted, both (units, draws).

    A unit's own chance is Beta(typical / dispersion, (1 - typical) / dispersion). The distribution
    of N is fitted to these counts. A `first_guess` at it, as draws of each unit's mean and of the
    size, matters when they are few.
    """
    count, typical = count.astype(np.int64), typical.clip(_NEVER, 1 - _NEVER)
    dispersion = np.maximum(dispersion, 1e-6)
    psi = rng.beta(typical / dispersion, (1 - typical) / dispersion).clip(_NEVER, 1 - _NEVER)
    if first_guess is None:
        level = (count.sum() + 0.5) / typical.mean(axis=1).sum()
        mean, size = np.full(psi.shape, level), rng.lognormal(*LOG_SIZE, psi.shape[1:])
    else:
        mean, size = first_guess
    mean, size = corrected(count, psi, mean, size, rng, typical)
    order = np.argsort((count + 0.5) @ (1 / typical))
    return given_counts(count, psi, mean, size, np.zeros(len(size)), order, rng)[0].astype(float)


def given_counts(
    count: Ints,
    psi: Floats,
    mean: Floats,
    size: Floats,
    double: Floats,
    order: Ints,
    rng: np.random.Generator,
) -> tuple[Ints, Floats, Floats]:
    """Draws of N and of psi, and the effective share of the draws that fit each count.

    `psi` and the `mean` of N are shaped (units, draws). `double` is the rate of double counts.
    `order` ranks the draws by the total that they imply.
    """
    psi, mean = np.ascontiguousarray(psi), np.ascontiguousarray(mean)
    chosen, share = _resample(count, psi, mean, size, double, order, rng)
    psi, mean = (np.take_along_axis(draws, chosen, 1) for draws in (psi, mean))
    size, double, counted = size[chosen], double[chosen], count[:, None]
    missed = rng.standard_gamma(size + counted) * (1 - psi) / (size / mean + psi * (1 + double))
    again = inference.random_binomials(counted, double / (1 + double), rng)
    animals = counted - again + inference.random_counts(missed, None, rng)
    return animals.astype(np.int64), psi, share


@inference.entry
def _resample(
    count: Ints,
    psi: Floats,
    mean: Floats,
    size: Floats,
    double: Floats,
    order: Ints,
    rng: np.random.Generator,
) -> tuple[Ints, Floats]:
    """Reweight the draws by the chance of each count, and keep the errors that the units share.

    As many draws as can keep their place. The others give way to a draw that is near them in
    `order`.
    """
    units, draws = psi.shape
    chosen, share = np.empty((units, draws), np.int64), np.empty(units)
    weight, constant = np.empty(draws), np.empty(draws)
    for d in range(draws):
        constant[d] = log_gamma(size[d])
    for i in range(units):
        total, squares, counted = 0.0, 0.0, float(count[i])
        for d in range(draws):
            odds = min(max(mean[i, d] * psi[i, d] * (1 + double[d]) / size[d], 1e-290), 1e290)
            weight[d] = counted * log(odds) - (size[d] + counted) * log(1 + odds) - constant[d]
        for d in range(draws):
            weight[d] += log_gamma(size[d] + counted)
        top = weight.max()
        for d in range(draws):
            weight[d] = exp(max(weight[d] - top, -300.0))
            total, squares = total + weight[d], squares + weight[d] ** 2
        share[i] = total**2 / squares / draws
        lacking, spare, giver = 0.0, 0.0, -1
        for d in order:
            chosen[i, d] = d
            shortfall = max(1 - weight[d] * draws / total, 0.0)
            chance = rng.random()
            if chance < shortfall:
                while spare <= lacking + chance and giver < draws - 1:
                    giver += 1
                    spare += max(weight[order[giver]] * draws / total - 1, 0.0)
                chosen[i, d] = order[giver]
            lacking += shortfall
    return chosen, share
