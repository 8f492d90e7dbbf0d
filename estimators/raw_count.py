"""The count as the abundance: what every correction has to beat."""

import numpy as np

from simbench import ANY_SURVEY, Estimate, Estimator, Fit, NotApplicable, Survey, pool_counts

_SECOND_GEAR = ("marked", "pass1")


class RawCount(Estimator):
    """Takes each count for the abundance, as if no animal were missed."""

    reads = ANY_SURVEY

    def needs(self) -> dict[str, str]:
        return {"count": "raw_count"}

    def fit(self, survey: Survey, rng: np.random.Generator) -> Fit:
        count, _ = pool_counts(survey)
        train = np.zeros(len(survey), dtype=bool)
        for column in (name for name in _SECOND_GEAR if name in survey.table):
            train |= survey.table[column].is_not_null().to_numpy()
        if np.isnan(count).all():
            raise NotApplicable("There are no counts.")
        estimates = {"efficiency": Estimate(1.0)}
        for name, rows in (("N_train", train), ("N_pred", ~train)):
            if (rows := rows & ~np.isnan(count)).any():
                estimates[name] = Estimate(count[rows], survey.rows[rows])
        return Fit(estimates)
