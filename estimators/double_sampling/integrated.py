"""The integrated model of Staton et al. (2022), in which captures and counts both inform N."""

from __future__ import annotations

from typing import NoReturn

import numpy as np

from simbench import Estimate, Floats, Ints, NotApplicable, Survey, inference

from .abundance import Abundance
from .calibration import Calibration
from .captures import CaptureModel


class Integrated(Calibration):
    """Captures and counts in one model (Staton et al. 2022).

    Each unit's capture probabilities are Uniform(0, 1), its capture histories are multinomial by
    the paper's equations 4 to 8, and N = max(round(r / p*), r, count).
    """

    def abundance(
        self, model: CaptureModel, count: Ints, histories: Ints
    ) -> inference.UncertainBinomial:
        return inference.UncertainBinomial(
            count, *Abundance(model, histories, count).distribution()
        )

    def calibration_trial(self, survey: Survey, rng: np.random.Generator) -> NoReturn:
        raise NotApplicable(
            "N is a rounded function of the captures with the count as its floor, so the model has "
            "no prior from which data can be drawn. Its sampler is that of external, "
            "which can be calibrated"
        )

    def capture_probabilities(
        self,
        model: CaptureModel,
        count: Ints,
        histories: Ints,
        size: Floats,
        rng: np.random.Generator,
    ) -> list[Estimate]:
        draws = Abundance(model, histories, count).draw_capture_probabilities(size, rng)
        return [Estimate.from_draws(each.T) for each in draws]


class Integrated2022(Integrated):
    """The integrated model as its authors' code computes it.

    Being caught twice has a chance proportional to p2 c, where equation 5 has p1 c. The two differ
    only under Mt. This is the estimator behind the paper's results.
    """

    as_2022 = True
