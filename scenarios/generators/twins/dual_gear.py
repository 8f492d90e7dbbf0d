"""The twin of counts that are calibrated by three passes of electrofishing."""

from typing import Annotated

import numpy as np
from pydantic import Field

from simbench import DUAL_GEAR, Assumption, Floats, Ints, Survey

from .. import electrofishing
from . import breaks
from .calibrated import CalibratedTwin, Units


class DualGearTwin(CalibratedTwin):
    """The three passes catch the share of the fish that the fit's baseline took them to."""

    makes = DUAL_GEAR
    gear_columns = ("pass1", "pass2", "pass3")

    pass_decline: Annotated[
        float,
        Field(gt=0, le=1),
        Assumption(
            "behavioural response",
            (0.9, 0.8, 0.6),
            "the chance of capture falls by {fall} with each pass",
        ),
    ] = 1.0
    """Each pass's chance of capture over that of the pass before."""
    efficiency_error: Annotated[
        breaks.Share,
        Assumption(
            "a wrong efficiency of electrofishing",
            (0.05, 0.15, 0.3),
            "electrofishing catches {percent} fewer fish than the baseline assumes",
        ),
    ] = 0.0
    """The share by which the chance of capture in three passes is below the baseline's."""

    @property
    def _is_adjusted(self) -> bool:
        return bool(self.fit.options.get("baseline", "adjusted") == "adjusted")

    def assumptions(self) -> dict[str, Assumption]:
        idle = "pass_decline" if self._is_adjusted else "efficiency_error"
        return {name: each for name, each in super().assumptions().items() if name != idle}

    def second_gear(self, units: Units, rng: np.random.Generator) -> Ints:
        efficiency = self._efficiency(units.rows) * (1 - self.efficiency_error)
        left, catches = units.abundance, []
        for chance in electrofishing.by_pass(efficiency, self.pass_decline):
            catches.append(rng.binomial(left, chance))
            left = left - catches[-1]
        return np.array(catches)

    def _efficiency(self, rows: Survey) -> Floats:
        """The chance of capture in all three passes."""
        if not self._is_adjusted:
            catches, size = self.caught()
            first = min(catches[0].sum() / max(size.sum(), 1), 1)
            return np.full(len(rows), 1 - (1 - first * self.pass_decline ** np.arange(3)).prod())
        if "capture_efficiency" in rows.table:
            return rows.numbers("capture_efficiency")
        taxon = self.fit.options["taxon"]
        names = (*electrofishing.CAPTURE[taxon][0], *electrofishing.SIZES)
        return electrofishing.efficiency(taxon, {name: rows.numbers(name) for name in names})
