import simbench


@simbench.scenario(makes=simbench.ANY_SURVEY)
def simulate(rng, mu=0.0):
    """One normal observation."""
    return {"y": rng.normal(mu, size=1)}, {"mu": mu}
