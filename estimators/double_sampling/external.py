"""The usual two-step analysis: estimate N from the captures, then treat it as known."""

from __future__ import annotations

import numpy as np

from simbench import Estimate, Floats, Ints, inference

from .calibration import Calibration
from .captures import CaptureModel
from .maximum_likelihood import maximum_likelihood


class External(Calibration):
    """The mark-recapture estimate of N, taken as known.

    N is the rounded conditional maximum likelihood estimate, which under Mt is Lincoln-Petersen's,
    raised to the count if it is below it.
    """

    def abundance(
        self, model: CaptureModel, count: Ints, histories: Ints
    ) -> inference.UncertainBinomial:
        size = maximum_likelihood(model.name, histories).size
        return inference.UncertainBinomial.known(count, np.maximum(size, count))

    def capture_probabilities(
        self,
        model: CaptureModel,
        count: Ints,
        histories: Ints,
        size: Floats,
        rng: np.random.Generator,
    ) -> list[Estimate]:
        best = maximum_likelihood(model.name, histories)
        return [Estimate(best.p1), Estimate(best.p2), Estimate(best.c)]
