"""What the figures of double-sampling fits share."""

from simbench import Curve, DoubleSample, Estimate, Ints

COUNTED = "Chance of being counted"
UNEVEN = (
    "The share that is counted differs between units more than the model allows (over-dispersion)"
)


def count_check(data: DoubleSample, counts: Ints) -> Curve:
    """The counts of the calibration units, beside new ones shaped (draws, units)."""
    labels = "Counts in calibration units", "Row of the data", "Count (animals)"
    fitted = Estimate.from_draws(counts)
    return Curve(*labels, data.rows[data.train], fitted, data.count[data.train])
