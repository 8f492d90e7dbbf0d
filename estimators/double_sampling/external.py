"""The usual two-step analysis: estimate N from the captures, then treat it as known."""

from __future__ import annotations

import numpy as np
from scipy import special

from simbench import DoubleSample, Estimate, Fit, Floats, Ints, Survey, Truth, inference

from .base import detection_for
from .calibration import Calibration
from .captures import CaptureModel
from .maximum_likelihood import maximum_likelihood

_TRIAL_UNITS = 30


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

    def calibration_trial(
        self, survey: Survey, rng: np.random.Generator
    ) -> tuple[dict[str, Truth | float], Fit]:
        """New counts in some calibration units, whose N is known as the model supposes."""
        survey = Survey(survey.table.drop_nulls("marked").head(_TRIAL_UNITS))
        design = inference.build_design(detection_for(self.detection, survey), survey)
        included = np.ones(len(design.names), dtype=bool)
        for j, name in enumerate(design.names):
            if self.selection and name != "Intercept":
                included[j] = (
                    rng.random() < self.prior_inclusion * included[design.parents[j]].all()
                )
        beta = self.prior_scale * rng.standard_t(self.prior_df, len(included)) * included
        logit = design.offset + design.matrix @ beta
        sds = rng.uniform(0, self.prior_sd_upper, len(design.groups))
        for sd, levels in zip(sds, design.groups.values(), strict=True):
            logit += rng.normal(0, sd, levels.max() + 1)[levels]
        histories = DoubleSample.read(survey).histories
        size = maximum_likelihood(self.choose_capture_model(histories)[0].name, histories).size
        psi = special.expit(logit)
        fit = self.fit(Survey(survey.table.with_columns(count=rng.binomial(size, psi))), rng)
        # A term that may be left out has a posterior with a spike, whose quantiles are tied.
        always = np.array([not self.selection or name == "Intercept" for name in design.names])
        truth: dict[str, Truth | float] = {
            "beta": Truth(beta[always], np.array(design.names)[always])
        }
        truth["psi_train"] = Truth(psi)
        if len(sds) == 1:
            truth["sigma_site"] = sds[0]
        return truth, fit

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
