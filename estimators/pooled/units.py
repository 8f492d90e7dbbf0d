"""What a pooled fit says about each row of the survey."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from simbench import DoubleSample, Estimate, Floats

from ..double_sampling.quantities import mean_abundance
from .prediction import Prospects
from .sampler import Posterior

_LEAST_SHARE = 0.05
_ABOVE = "the count is above any likely N, and is put down to double counting. Check it."
_OUTSIDE = "the count is far outside what the other units suggest, so N is unreliable."


@dataclass(frozen=True)
class Units:
    """Draws shaped (draws, rows), and the rows whose own count is beyond all but a few draws."""

    abundance: Floats
    psi: Floats
    outside: list[int]

    @classmethod
    def predicted(
        cls, posterior: Posterior, others: Prospects, data: DoubleSample, rng: np.random.Generator
    ) -> Units:
        """From a fit to the calibration units, and what it says of the `others`."""
        abundance, psi = np.empty((2, len(posterior.kept), len(data.count)))
        abundance[:, data.train], psi[:, data.train] = posterior.abundance, posterior.psi
        if data.train.all():
            return cls(abundance, psi, [])
        count = data.count[~data.train]
        size, chance, share = others.informed_by(count, rng).given(count, rng)
        abundance[:, ~data.train], psi[:, ~data.train] = size.T, chance.T
        return cls(abundance, psi, data.rows[~data.train][share < _LEAST_SHARE].tolist())

    @classmethod
    def fitted(cls, posterior: Posterior, data: DoubleSample) -> Units:
        """From a fit to all of the units, which has the calibration units first."""
        place = np.argsort(np.argsort(~data.train, kind="stable"))
        return cls(posterior.abundance[:, place].astype(float), posterior.psi[:, place], [])

    def mixed_with(self, other: Units, share: float) -> Units:
        """With that `share` of the draws taken from the other."""
        draws = np.arange(len(self.psi))
        is_other = (np.floor((draws + 1) * share) > np.floor(draws * share))[:, None]
        return Units(
            np.where(is_other, other.abundance, self.abundance),
            np.where(is_other, other.psi, self.psi),
            self.outside,
        )

    def estimates(self, data: DoubleSample, rng: np.random.Generator) -> dict[str, Estimate]:
        found = {}
        for name, part in (("train", data.train), ("pred", ~data.train)):
            if part.any():
                found[f"N_{name}"] = Estimate.from_draws(self.abundance[:, part], data.rows[part])
                found[f"psi_{name}"] = Estimate.from_draws(self.psi[:, part], data.rows[part])
        return found | mean_abundance([self.abundance], rng)

    def flags(self, data: DoubleSample) -> list[tuple[int, str]]:
        most = np.quantile(self.abundance[:, data.train], 0.99, axis=0)
        above = data.rows[data.train][data.count[data.train] > most].tolist()
        return sorted([(row, _ABOVE) for row in above] + [(row, _OUTSIDE) for row in self.outside])
