"""What a unit's captures say about its abundance: N = max(round(r / p*), r, count)."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from simbench import Floats, Ints, inference

from .captures import CAUGHT, CaptureModel

_REACH = 1_000_000  # the largest N over the least; under Mb the tail falls only as 1 / N^2
_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(3)


@dataclass(frozen=True)
class Abundance:
    """The posterior of each unit's N from its capture histories alone, shaped (units, 3)."""

    model: CaptureModel
    histories: Ints
    count: Ints

    def distribution(self) -> tuple[Ints, Floats, Floats]:
        """`starts`, `size` and `log_mass`, as `UncertainBinomial` takes them.

        Masses are kept in logs and are accurate far into the tails, since a count can pull N
        to where the captures alone would never put it.
        """
        total = self.histories.sum(axis=1)
        floor = np.maximum(total, self.count)
        most = np.where(total > 0, _REACH * floor, floor)
        starts, unit, size, log_step = inference.size_grids(floor, most, 2)

        log_mass = np.empty(len(size))
        above = size > floor[unit]
        r, n = total[unit][above], size[above]
        low, high = _logit_caught(r, n + 0.5), _logit_caught(r, n - 0.5)
        log_mass[above] = log_step[above] + self._log_integral(unit[above], low, high)
        log_mass[~above] = self._log_mass_up_to(floor)
        log_mass -= np.logaddexp.reduceat(log_mass, starts[:-1])[unit]
        return starts, size, log_mass

    def log_chance_of_count(self) -> Floats:
        """The log chance, by its captures alone, that a unit holds as many as were counted."""
        total = self.histories.sum(axis=1)
        out = np.where(self.count > total, -np.inf, 0.0)
        for i in np.flatnonzero((self.count > total) & (total > 0)).tolist():
            out[i] = np.interp(_logit_caught(total[i], self.count[i] - 0.5), *self._log_cdf(i))
        return out

    def draw_capture_probabilities(
        self, size: Floats, rng: np.random.Generator
    ) -> tuple[Floats, Floats, Floats]:
        """Draw p1, p2 and c given draws of N, which are shaped (units, draws)."""
        out = np.empty((3, *size.shape))
        for i, (z, n) in enumerate(zip(self.histories, size, strict=True)):
            grid, log_cdf = self._log_cdf(i)
            r, floor = z.sum(), max(z.sum(), self.count[i])
            low = _logit_caught(r, n + 0.5) if r else np.full(len(n), grid[0])
            high = np.full(len(n), grid[-1])
            high[n > floor] = _logit_caught(r, n[n > floor] - 0.5)
            share = rng.uniform(1e-12, 1, len(n))
            level = np.logaddexp(
                np.interp(low, grid, log_cdf) + np.log1p(-share),
                np.interp(high, grid, log_cdf) + np.log(share),
            )
            caught = np.interp(level, log_cdf, grid).clip(low, high)
            split = self.model.draw_splits(z, caught, rng)
            out[:, i] = -np.expm1(self.model.probabilities(caught, split))
        return out[0], out[1], out[2]

    @cached_property
    def _cubics(self) -> Floats:
        """The log density of logit p* as a spline: (4, cells, units), highest power first."""
        from scipy import interpolate  # slow to import, and not needed to check a study

        return np.asarray(
            interpolate.CubicSpline(CAUGHT, self.model.log_density(self.histories).T).c
        )

    def _log_density(self, unit: Ints, caught: Floats) -> Floats:
        cell = ((caught - CAUGHT[0]) / (CAUGHT[1] - CAUGHT[0])).astype(int).clip(0, len(CAUGHT) - 2)
        t = caught - CAUGHT[cell]
        a, b, c, d = self._cubics.reshape(4, -1).take(cell * len(self.count) + unit, axis=1)
        return np.asarray(((a * t + b) * t + c) * t + d)

    def _log_integral(self, unit: Ints, low: Floats, high: Floats) -> Floats:
        """Integrate the density over short intervals, by Gauss-Legendre."""
        half = (high - low) / 2
        values = self._log_density(unit, low + half * (1 + _NODES[:, None]))
        top = values.max(axis=0)
        return np.asarray(top + np.log(half * (_WEIGHTS @ np.exp(values - top))))

    def _log_mass_up_to(self, floor: Ints) -> Floats:
        """Integrate over every p* that rounds to the floor or below it."""
        total = self.histories.sum(axis=1)
        low = _logit_caught(np.maximum(total, 0.25), floor.astype(np.float64) + 0.5)
        panels = (20 + 5 * np.sqrt(total)).astype(int)
        starts = np.cumsum(panels) - panels
        unit = np.repeat(np.arange(len(total)), panels)
        panel = np.arange(len(unit)) - starts[unit]
        # The panels start narrow, because the density may be falling steeply at the floor.
        left, right = (
            low[unit] + (CAUGHT[-1] - low[unit]) * ((panel + edge) / panels[unit]) ** 2
            for edge in (0, 1)
        )
        return np.asarray(np.logaddexp.reduceat(self._log_integral(unit, left, right), starts))

    def _log_cdf(self, i: int) -> tuple[Floats, Floats]:
        edges = np.linspace(CAUGHT[0], CAUGHT[-1], 4001)
        log_cdf = np.logaddexp.accumulate(self._log_integral(np.array(i), edges[:-1], edges[1:]))
        return edges[1:], log_cdf - log_cdf[-1]


def _logit_caught(total: Ints | Floats, size: Floats) -> Floats:
    """The logit of the p* at which r / p* is `size`."""
    return np.asarray(np.log(total / (size - total)))
