"""The twin of a capture-recapture study."""

from collections.abc import Iterator, Mapping
from typing import Annotated

import numpy as np
import polars as pl
from pydantic import Field
from scipy import special

from simbench import CAPTURE_HISTORIES, Assumption, CaptureLayout, Simulation, Twin

from .. import animals
from . import breaks

_ALLOWED_FOR = {
    "Mb": "recapture_multiplier",
    "Mt": "occasion_sd",
    "chapman": "occasion_sd",
    "schnabel": "occasion_sd",
}


class CaptureRecaptureTwin(Twin):
    """As many animals as were estimated, with the fitted chances of capture and recapture."""

    makes = CAPTURE_HISTORIES
    headline = ("N",)
    scalable = ("N", "p_det")
    usual_replicates = 400

    n_occasions: int | None = Field(None, ge=2, le=100)
    """Occasions of trapping. An added one has the chances of an earlier one."""
    recapture_multiplier: breaks.Wariness = 1.0
    """The chance of capture after the first, over that which was fitted."""
    animal_sd: breaks.UnevenFish = 0.0
    """The sd of a further effect of each animal on logit p."""
    occasion_sd: Annotated[
        breaks.Sd,
        Assumption(
            "good and bad occasions",
            (0.25, 0.5, 1),
            "occasions differ with a standard deviation of {level} on the logit scale",
        ),
    ] = 0.0
    """The sd of a further effect of each occasion on logit p."""
    mark_loss: Annotated[
        breaks.Share,
        Assumption(
            "lost marks", (0.02, 0.05, 0.1), "{percent} of the marks are lost between occasions"
        ),
    ] = 0.0
    """The chance that a mark is lost between occasions."""

    def sizes(self) -> Mapping[str, float]:
        return {"n_occasions": self.n_occasions or self.fit.model.parameters["chances"].shape[-1]}

    def assumptions(self) -> dict[str, Assumption]:
        modelled = _ALLOWED_FOR.get(self.fit.options.get("capture_model", ""))
        return {name: each for name, each in super().assumptions().items() if name != modelled}

    def carried(self) -> Iterator[str]:
        yield f"its {self.fitted('N'):.0f} animals"
        yield "the chances of capture and recapture on each occasion"

    def left_out(self) -> Iterator[str]:
        if self.fit.layout(CaptureLayout).read_captures(self.fit.survey).removed.any():
            yield "No animal is lost on capture."
        if self.fit.options.get("capture_model") == "chao":
            yield "Chao's estimate does not say how animals differ, so they start out alike."

    def simulate(self, rng: np.random.Generator) -> Simulation:
        chances, shares = (self.fit.model.parameters[n][self.draw] for n in ("chances", "shares"))
        size = max(round((self.fitted("N") or 0) * self.times("N")), 1)
        occasion = np.arange(int(self.sizes()["n_occasions"])) % chances.shape[-1]
        if size * len(occasion) > 10 * animals.MOST_ANIMALS:
            raise ValueError(f"{size:,} animals are too many to simulate")
        kind = rng.choice(len(shares), size, p=shares / shares.sum())
        effects = rng.normal(0, self.animal_sd, size)
        effects = effects + rng.normal(0, self.occasion_sd, (len(occasion), 1))
        first, again = (
            special.expit(special.logit(chances[:, row, occasion][kind].T) + effects)
            * self.times("p_det")
            for row in (0, 2)  # caught when unmarked, and caught when marked
        )
        histories = animals.trap(first, again * self.recapture_multiplier, self.mark_loss, rng)
        survey = {"animal": np.arange(1, histories.shape[1] + 1)}
        survey |= {f"y{k + 1}": caught for k, caught in enumerate(histories)}
        return Simulation(pl.DataFrame(survey), {"N": size, "p_det": first.clip(max=1).mean()})
