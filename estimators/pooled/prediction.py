"""Abundance in units that have only a count.

Each unit's N is drawn given the calibration units and its own count. Its prior is the distribution
of N among such units, which `population.py` finds.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
import polars as pl
from scipy import special

from simbench import Bools, Floats, Ints, inference

from .density import overlap
from .formulas import Regressions
from .model import DOUBLE, GROUP_SDS, SD_COUNT, Model
from .population import corrected
from .sampler import Posterior

_DENSITY_DRAWS = 500


@dataclass(frozen=True)
class Prospects:
    """What is known of new units before their counts: arrays shaped (units, draws), or (draws,)."""

    psi: Floats
    mean: Floats
    size: Floats
    double: Floats

    @classmethod
    def of(
        cls,
        model: Model,
        posterior: Posterior,
        regressions: Regressions,
        rng: np.random.Generator,
    ) -> Prospects:
        """For every row of the survey."""
        kept = posterior.kept
        values, detection = posterior.values[kept].T, regressions.detection.design
        logit = detection.matrix @ values[model.beta] + detection.offset[:, None]
        logit += values[SD_COUNT] * rng.standard_normal(logit.shape)
        for g, levels in enumerate(detection.groups.values()):
            seen = values[model.effect[:, g].min() : model.effect[:, g].max() + 1]
            unseen = rng.standard_normal((levels.max() + 1 - len(seen), len(kept)))
            logit += values[GROUP_SDS + g] * np.concatenate([seen, unseen])[levels]
        log_mean = regressions.abundance_columns @ values[model.gamma]
        log_mean += regressions.abundance.design.offset[:, None]
        psi, mean = special.expit(logit.clip(-25, 25)), np.exp(log_mean.clip(-30, 30))
        return cls(psi, mean, posterior.size[kept], np.ascontiguousarray(values[DOUBLE]))

    def take(self, units: Bools) -> Prospects:
        return replace(self, psi=self.psi[units], mean=self.mean[units])

    def informed_by(self, count: Ints, rng: np.random.Generator) -> Prospects:
        """With the distribution of N corrected by the counts of all these units."""
        mean, size = corrected(count, self.psi * (1 + self.double), self.mean, self.size, rng)
        return replace(self, mean=mean, size=size)

    def given(self, count: Ints, rng: np.random.Generator) -> tuple[Ints, Floats, Floats]:
        """Draws of N and of psi, and the effective share of the draws that fit each count."""
        order = np.argsort((count + 0.5) @ (1 / self.psi) / (1 + self.double))
        chosen, share = _resample(count, self.psi, self.mean, self.size, self.double, order, rng)
        psi, mean = (np.take_along_axis(draws, chosen, 1) for draws in (self.psi, self.mean))
        size, double, counted = self.size[chosen], self.double[chosen], count[:, None]
        missed = rng.standard_gamma(size + counted) * (1 - psi) / (size / mean + psi * (1 + double))
        again = rng.binomial(counted, double / (1 + double))
        return counted - again + rng.poisson(missed.clip(max=1e15)), psi, share

    def log_predictive(self, rows: Ints, held_out: pl.DataFrame) -> Floats:
        """The log density of each held-out count, given its true N."""
        held = rows.searchsorted(held_out["row"].to_numpy())
        some = slice(None, None, len(self.size) // _DENSITY_DRAWS)
        count, size = (held_out[name].to_numpy().astype(np.int64) for name in ("count", "N"))
        parts = self.psi[held, some], self.mean[held, some], self.size[some], self.double[some]
        logs = _log_chances(count, size, *map(np.ascontiguousarray, parts))
        return np.asarray(special.logsumexp(logs, axis=1) - np.log(logs.shape[1]))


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
    `order`, which ranks the draws by the total that they imply.
    """
    units, draws = psi.shape
    chosen, share = np.empty((units, draws), np.int64), np.empty(units)
    weight, constant = np.empty(draws), np.empty(draws)
    for d in range(draws):
        constant[d] = math.lgamma(size[d])
    for i in range(units):
        top, total, squares = -np.inf, 0.0, 0.0
        for d in range(draws):
            odds = mean[i, d] * psi[i, d] * (1 + double[d]) / size[d]
            weight[d] = math.lgamma(size[d] + count[i]) - constant[d] + count[i] * math.log(odds)
            weight[d] -= (size[d] + count[i]) * math.log1p(odds)
            top = max(top, weight[d])
        for d in range(draws):
            weight[d] = math.exp(weight[d] - top)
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


@inference.entry
def _log_chances(
    count: Ints, abundance: Ints, psi: Floats, mean: Floats, size: Floats, double: Floats
) -> Floats:
    """Given N, the double counts are negative binomial."""
    out = np.empty_like(psi)
    for i in range(len(count)):
        n, y = abundance[i], count[i]
        for d in range(len(size)):
            shape, again = size[d] + n, psi[i, d] * double[d]
            rate = size[d] / mean[i, d] + 1 + again
            odds = psi[i, d] / (1 - psi[i, d]) * rate / again
            peak, total, _ = overlap(n, y, odds, shape, np.inf)
            out[i, d] = math.log(total) + peak * math.log(odds) + n * math.log1p(-psi[i, d])
            out[i, d] += y * math.log(again / rate) + shape * math.log1p(-again / rate)
            out[i, d] += math.lgamma(n + 1) - math.lgamma(peak + 1) - math.lgamma(n - peak + 1)
            out[i, d] += (
                math.lgamma(shape + y - peak) - math.lgamma(shape) - math.lgamma(y - peak + 1)
            )
    return out
