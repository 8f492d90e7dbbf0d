"""An R function as an estimator."""

import numpy as np

from simbench import ANY_SURVEY, Estimator, Fit, RScript, Survey

from .estimate_rows import read_fit


class R(RScript, Estimator):
    """The function fit of an R script, which takes a data frame and returns one of estimates.

    R stays open between fits. The function's further arguments are options.
    """

    reads = ANY_SURVEY
    function = "fit"

    def fit(self, survey: Survey, rng: np.random.Generator) -> Fit:
        session = self.call(rng, survey.flat_table())
        return read_fit((session.folder / "estimates.csv").read_bytes(), engine="r")
