"""Abundance in units that have only a count.

Each unit's N is drawn given the calibration units and its own count. Its prior is the distribution
of N among such units, which `corrected` finds.
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace

import numpy as np
import polars as pl
from scipy import special

from simbench import Bools, Floats, Ints, inference

from ..double_sampling.counted_units import given_counts
from ..double_sampling.population import corrected
from .density import overlap
from .formulas import Regressions
from .model import DOUBLE, GROUP_SDS, SD_COUNT, Model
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
        return given_counts(count, self.psi, self.mean, self.size, self.double, order, rng)

    def log_predictive(self, rows: Ints, held_out: pl.DataFrame) -> Floats:
        """The log density of each held-out count, given its true N."""
        held = rows.searchsorted(held_out["row"].to_numpy())
        some = slice(None, None, len(self.size) // _DENSITY_DRAWS)
        count, size = (held_out[name].to_numpy().astype(np.int64) for name in ("count", "N"))
        parts = self.psi[held, some], self.mean[held, some], self.size[some], self.double[some]
        logs = _log_chances(count, size, *map(np.ascontiguousarray, parts))
        return np.asarray(special.logsumexp(logs, axis=1) - np.log(logs.shape[1]))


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
