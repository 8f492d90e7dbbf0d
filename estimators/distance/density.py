"""From a fitted curve of detection to density, allowing for how the samples vary.

That variation is measured by the sandwich of a Poisson regression. Without covariates it is the
variance R2 of Fewster et al. (2009). It is never taken as less than Poisson.
"""

from collections.abc import Mapping
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import sparse, special

import simbench
from simbench import Distances, Estimate, Floats, Ints, Regression, SiteValues, inference

_DRAWS = 2000


class Seen(NamedTuple):
    """Records of a `number` of detections and their `animals`, by sample and pattern of scale."""

    owner: Ints
    pattern: Ints
    number: Floats
    animals: Floats

    @classmethod
    def of(cls, data: Distances, pattern: Ints, p: Floats) -> "Seen":
        """Sightings with no distance are like the others of their sample, or else like most."""
        if data.unmeasured is None:
            return cls(data.owner, pattern, data.number, data.animals)
        measured = np.bincount(data.owner, data.animals, len(data.count))
        times = 1 + data.unmeasured[data.owner] / measured[data.owner]
        (alone,) = np.nonzero((measured == 0) & (data.unmeasured > 0))
        usual = pattern[
            abs(1 / p[pattern] - np.average(1 / p[pattern], weights=data.animals)).argmin()
        ]
        animals = data.unmeasured[alone]
        return cls(
            np.append(data.owner, alone),
            np.append(pattern, np.full(len(alone), usual)),
            np.append(data.number * times, animals * data.number.sum() / data.animals.sum()),
            np.append(data.animals * times, animals),
        )


def from_detections(
    fitted: inference.ModelFit,
    data: Distances,
    abundance: Regression,
    seen: Seen,
    rng: np.random.Generator,
) -> inference.ModelFit:
    """Each detection stands for 1 / p like it (Horvitz and Thompson), and those are regressed."""
    p, pattern = fitted.typical("p"), seen.pattern
    each = seen.animals / p[pattern]
    present = np.bincount(seen.owner, each, len(data.count)).astype(float)
    design = replace(abundance.design, offset=abundance.design.offset + np.log(data.hectares))
    best = inference.poisson_regression(present, design)
    influence, by_pattern = best.influence[seen.owner], np.zeros((len(p), len(design.names)))
    np.add.at(by_pattern, pattern, seen.animals[:, None] * influence)
    animals, level = np.bincount(pattern, seen.animals, len(p)), present @ best.influence

    def coefficients(draws: Mapping[str, Floats]) -> Floats:
        """Exact in the total, which is what a curve mostly changes; linear in the rest."""
        total = (1 / draws["p"] @ animals)[:, None] / present.sum()
        return np.asarray(
            best.coefficients + level * (np.log(total) - 1) + 1 / draws["p"] @ by_pattern / total
        )

    by_chance = influence.T * (each**2 / seen.number) @ influence
    roots = [inference.covariance_root(by_chance), _excess(present, best, by_chance)]
    return fitted.derived("abundance", coefficients).widened("abundance", np.hstack(roots), rng)


def widened(
    fitted: inference.ModelFit,
    data: Distances,
    abundance: Regression,
    pattern: Ints,
    rng: np.random.Generator,
) -> tuple[inference.ModelFit, float]:
    """A joint fit with the variation beyond Poisson added, and the p-value of there being none."""
    offset = abundance.design.offset + np.log(data.hectares * fitted.typical("p")[pattern])
    for k, levels in enumerate(abundance.design.groups.values()):
        offset = offset + fitted.typical(f"abundance_effects{k}")[levels]
    count = data.count[:, 0]
    best = inference.poisson_regression(count, replace(abundance.design, offset=offset))
    p_value = inference.spread_p(count, rng.poisson(best.mean, (inference.CHECK_DRAWS, len(count))))
    return fitted.widened("abundance", _excess(count, best, best.covariance), rng), p_value


def _excess(count: Floats, best: inference.PoissonRegression, by_chance: Floats) -> Floats:
    """A root of the covariance beyond chance, stretched as Student's t is when samples are few."""
    if best.df < 1:
        return np.zeros((len(by_chance), 0))
    sandwich = best.influence.T * (count - best.mean) ** 2 @ best.influence * len(count) / best.df
    stretch = special.stdtrit(best.df, 0.975) / special.ndtri(0.975)
    return inference.covariance_root(stretch**2 * sandwich - by_chance)


def estimates(
    fitted: inference.ModelFit,
    data: Distances,
    abundance: Regression,
    rng: np.random.Generator,
    *,
    by_sample: bool,
) -> dict[str, Estimate]:
    first, pattern = abundance.patterns()
    weights = np.bincount(pattern, data.effort) / data.effort.sum()
    fitted = fitted.derived("density", lambda draws: abundance.rates(draws, first) @ weights, "log")
    found = {"density": fitted.estimate("density")}
    count, effort = data.count[:, 0], data.effort
    if (samples := len(count)) > 1:
        rate = count.sum() / effort.sum()
        error = (
            np.sqrt(((count - rate * effort) ** 2).sum() * samples / (samples - 1)) / effort.sum()
        )
        found["encounter_rate"] = inference.wald(rate, error, link="log")
    if by_sample:
        draws = fitted.sample([*abundance.sites, "p_det"], 1000, rng)
        missed = abundance.rates(draws) * data.hectares * (1 - draws["p_det"][:, None])
        group = data.animals.sum() / data.number.sum()
        present = (count + group * rng.poisson(missed.clip(max=1e12) / group)) / data.times_surveyed
        found["N"] = simbench.Estimate.from_draws(present, data.samples.rows)
    return found


def at_samples(
    fitted: inference.ModelFit, data: Distances, seen: Seen, rng: np.random.Generator
) -> SiteValues:
    """The Horvitz-Thompson estimate of the animals on each sample's ground."""
    p, times, rows = fitted.typical("p"), data.times_surveyed, data.samples.rows
    per_visit = seen.animals / times[seen.owner]
    by_pattern = sparse.csr_array((per_visit, (seen.owner, seen.pattern)), (len(rows), len(p)))
    if is_best := isinstance(fitted, inference.LikelihoodFit):
        fitted = replace(fitted, links={"p": "log"})
    draws = (by_pattern @ (1 / fitted.sample(["p"], _DRAWS, rng)["p"].T)).T
    by_chance = per_visit**2 / seen.number * ((1 - p) / p**2)[seen.pattern]
    return SiteValues(
        Estimate(by_pattern @ (1 / p), rows, draws=draws)
        if is_best
        else Estimate.from_draws(draws, rows),
        hectares=data.hectares / times,
        visits=times,
        hectares_per_area=data.hectares_per_area,
        noise=np.bincount(seen.owner, by_chance.clip(min=0), len(rows)).astype(float),
    )
