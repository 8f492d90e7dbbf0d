"""The twin of counts that are calibrated by mark-recapture."""

from collections.abc import Iterator
from typing import Annotated

import numpy as np
from pydantic import Field
from scipy import special

from simbench import DOUBLE_SAMPLING, Assumption, Floats, Ints

from . import breaks
from .calibrated import CalibratedTwin, Units

_MOST_TRIES = 200
_MODEL_OF_SHIFT = {"behaviour": "Mb", "time": "Mt", "none": "M0"}


class DoubleSamplingTwin(CalibratedTwin):
    """The chances of capture are the pilot's, pooled over units as its capture model has them.

    If every unit of the pilot has a recapture, so has every unit here.
    """

    makes = DOUBLE_SAMPLING
    gear_columns = ("marked", "recaptured", "unmarked")

    recapture_multiplier: breaks.Wariness = 1.0
    """The chance of catching a marked animal, over that which was fitted."""
    second_pass_multiplier: Annotated[
        float,
        Field(gt=0, le=1),
        Assumption(
            "a poorer second pass",
            (0.9, 0.8, 0.6),
            "every animal is {fall} less likely to be caught on the second pass",
        ),
    ] = 1.0
    """The same for every animal on the second pass."""
    fish_sd: breaks.UnevenFish = 0.0
    """The sd of the logit of capture between animals."""

    @property
    def _capture_model(self) -> str:
        options, chosen = self.fit.options, self.fit.units("capture_model")
        if chosen:
            return max(chosen, key=chosen.__getitem__)
        if "shift" in options:
            return _MODEL_OF_SHIFT[options["shift"]]
        return str(options.get("capture_model", "M0" if "augment" in options else "Mt"))

    def assumptions(self) -> dict[str, Assumption]:
        modelled = {"Mb": "recapture_multiplier", "Mt": "second_pass_multiplier"}
        idle = modelled.get(self._capture_model)
        return {name: each for name, each in super().assumptions().items() if name != idle}

    def left_out(self) -> Iterator[str]:
        yield from super().left_out()
        if self.known.train.any() and not self.fitted("sigma_capture"):
            yield "The chance of capture is the same in every calibration unit."

    def second_gear(self, units: Units, rng: np.random.Generator) -> Ints:
        size, needs_recapture = units.abundance, bool(self.caught()[0][1].all())
        found, left = np.zeros((3, len(size)), dtype=np.int64), np.arange(len(size))
        for _ in range(_MOST_TRIES if needs_recapture else 1):
            found[:, left] = self._two_passes(size[left], rng)
            if not len(left := left[(found[1, left] == 0) & (size[left] > 0)]):
                break
        return found

    def _chances(self) -> Floats:
        """Of capture on the first pass, and on the second when marked and when not."""
        if level := self.fitted("p_capture"):
            second = special.expit(special.logit(level) + (self.fitted("time") or 0))
            return np.array([level, second, second])
        (marked, recaptured, unmarked), size = (each.sum(axis=-1) for each in self.caught())
        caught = np.array([marked, recaptured, unmarked])
        offered = np.array([size, marked, size - marked])
        kind = {"M0": [0, 0, 0], "Mt": [0, 1, 1], "Mb": [0, 1, 0]}[self._capture_model]
        chances = np.bincount(kind, caught) / np.bincount(kind, offered).clip(min=1)
        return np.asarray(chances[kind].clip(0.001, 0.999))

    def _two_passes(self, size: Ints, rng: np.random.Generator) -> Ints:
        unit = np.repeat(np.arange(len(size)), size)
        by_pass = rng.normal(0, self.fitted("sigma_pass") or 0, (2, len(size)))[[0, 1, 1]]
        by_unit = by_pass + rng.normal(0, self.fitted("sigma_capture") or 0, len(size))
        effect = by_unit[:, unit] + rng.normal(0, self.fish_sd, len(unit))
        first, again, second = special.expit(special.logit(self._chances())[:, None] + effect)
        again = 1 - (1 - again) ** np.exp(self.fitted("behaviour") or 0)
        is_marked = rng.random(len(unit)) < first
        chance = np.where(is_marked, again * self.recapture_multiplier, second)
        is_caught = rng.random(len(unit)) < chance * self.second_pass_multiplier
        kinds = is_marked, is_marked & is_caught, ~is_marked & is_caught
        return np.array([np.bincount(unit[kind], minlength=len(size)) for kind in kinds])
