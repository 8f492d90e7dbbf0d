"""Rows of field data that deserve a second look."""

import numpy as np

from simbench import DoubleSample, Floats

from .abundance import Abundance
from .captures import CaptureModel
from .maximum_likelihood import maximum_likelihood

_SURPRISING = np.log(0.001)


def doubtful_rows(data: DoubleSample, model: CaptureModel, fitted: Floats) -> list[tuple[int, str]]:
    """Flag training units whose captures say little about N, or contradict the count."""
    count, histories = data.count[data.train], data.histories
    log_chance = Abundance(model, histories, count).log_chance_of_count()
    estimate = maximum_likelihood(model.name, histories).size
    flags = []
    for i, row in enumerate(data.rows[data.train]):
        if histories[i].sum() == 0:
            reason = (
                "nothing was caught, so the model takes the count for the whole population, which "
                "pushes detection up. Empty the mark-recapture cells to predict this unit instead."
            )
            if count[i] == 0:
                reason = "nothing was caught or counted, so N is 0 and the row calibrates nothing."
        elif log_chance[i] < _SURPRISING:
            reason = (
                f"the count ({count[i]}) is far above the mark-recapture estimate ({estimate[i]}). "
                f"N cannot be below the count, and is put at {fitted[i]:.0f}. Such a row can give "
                "the posterior a second mode: check it, and compare a fit without it."
            )
        elif histories[i, 0] == 0 and model.name != "Mb":
            reason = "no marked fish was recaptured, so the captures put no upper limit on N."
        elif model.name == "Mb" and histories[i, 2] >= histories[i, :2].sum():
            reason = "new captures did not fall on the second pass, so Mb puts no upper limit on N."
        else:
            continue
        flags.append((int(row), reason))
    return flags
