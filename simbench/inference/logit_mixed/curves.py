"""Each unit's log likelihood as a function of its logit, stored as a cubic spline."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from simbench.arrays import Floats, Ints

LIMIT = 12.0
STEP = 0.125
LOGITS = np.arange(-LIMIT, LIMIT + STEP / 2, STEP)


@dataclass(frozen=True)
class Curves:
    """Hermite cubics between the points of `LOGITS`, and straight lines beyond them.

    `cubics` is shaped (units, cells, 4): polynomial coefficients in the position within a cell,
    lowest power first. The first and last cells are the straight lines.
    """

    cubics: Floats

    @classmethod
    def through(cls, value: Floats, slope: Floats) -> Self:
        """Interpolate values and slopes given at `LOGITS`, both shaped (units, logits)."""
        slope = slope * STEP
        rise = np.diff(value)
        cubics = np.zeros((len(value), len(LOGITS) + 1, 4))
        cubics[:, 1:, 0] = value
        cubics[:, 1:, 1] = slope
        cubics[:, 1:-1, 2] = 3 * rise - 2 * slope[:, :-1] - slope[:, 1:]
        cubics[:, 1:-1, 3] = slope[:, :-1] + slope[:, 1:] - 2 * rise
        cubics[:, 0, 0] = value[:, 0] - slope[:, 0]
        cubics[:, 0, 1] = slope[:, 0]
        return cls(cubics)

    @property
    def on_grid(self) -> Floats:
        """The values at `LOGITS`."""
        return self.cubics[:, 1:, 0]

    def at(self, logit: Floats) -> tuple[Floats, Floats, Floats]:
        """Value, slope and second derivative at logits shaped (..., units)."""
        position = (logit + LIMIT) / STEP + 1
        cell: Ints = position.clip(0, len(LOGITS)).astype(np.int64)
        t = position - cell
        cell += self.cubics.shape[1] * np.arange(len(self.cubics))
        a, b, c, d = np.moveaxis(self.cubics.reshape(-1, 4).take(cell, axis=0), -1, 0)
        return (
            a + t * (b + t * (c + t * d)),
            (b + t * (2 * c + 3 * t * d)) / STEP,
            (2 * c + 6 * t * d) / STEP**2,
        )
