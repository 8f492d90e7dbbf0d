import simbench


@simbench.estimator(reads=simbench.ANY_SURVEY)
def fit(survey, rng):
    """The observation itself."""
    return {"mu": survey.table["y"][0]}
