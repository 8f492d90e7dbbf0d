"""Double sampling: a count in every unit, and a two-pass mark-recapture in some."""

from dataclasses import dataclass
from typing import Self

import numpy as np
import polars as pl

from simbench.arrays import Bools, Ints
from simbench.errors import InputError
from simbench.surveys.survey import Survey, SurveyKind

MOST_ANIMALS = 100_000
_CAPTURE_COLUMNS = ("marked", "recaptured", "unmarked")


@dataclass(frozen=True)
class DoubleSample:
    """The counts of all units, and the capture histories of those marked in `train`.

    The columns of `histories` are z11, z10 and z01: caught twice, first only, and second only.
    """

    count: Ints
    train: Bools
    histories: Ints

    @classmethod
    def read(cls, survey: Survey) -> Self:
        """Check a survey and take its numbers."""
        count = survey.counts("count", most=MOST_ANIMALS)
        captures = np.column_stack(
            [survey.counts(name, most=MOST_ANIMALS, allow_empty=True) for name in _CAPTURE_COLUMNS]
        )
        names = [survey.header(name) for name in _CAPTURE_COLUMNS]
        empty = np.isnan(captures)
        train = empty.sum(axis=1) < len(names)
        for index in np.flatnonzero(train & empty.any(axis=1)).tolist():
            raise survey.error(
                index,
                f"{names[empty[index].argmax()]} is empty but {names[empty[index].argmin()]} is "
                f"not. Fill in all of {', '.join(names)}, or none for a unit with only a count.",
            )
        for index in np.flatnonzero(captures[:, 1] > captures[:, 0]).tolist():
            raise survey.error(
                index,
                f"{names[1]} ({captures[index, 1]:.0f}) is more than {names[0]} "
                f"({captures[index, 0]:.0f}). Check the two columns.",
            )
        if not train.any():
            raise InputError(
                f"{survey.source}: no row has a mark-recapture, so nothing calibrates the counts. "
                f"Fill in {', '.join(names)} for the units that have them."
            )
        marked, recaptured, unmarked = captures[train].astype(np.int64).T
        histories = np.column_stack([recaptured, marked - recaptured, unmarked])
        return cls(count.astype(np.int64), train, histories)


def _without_animals(table: pl.DataFrame) -> pl.DataFrame:
    return table.with_columns(pl.col("count", *_CAPTURE_COLUMNS) * 0)


DOUBLE_SAMPLING = SurveyKind(
    "double_sampling",
    columns={
        "count": "animals counted",
        "marked": "animals caught and marked on the first pass",
        "recaptured": "marked animals caught on the second pass",
        "unmarked": "animals first caught on the second pass",
    },
    check=DoubleSample.read,
    quantities={
        "N_pred": "abundance in counted-only units (animals)",
        "N_train": "abundance in calibration units (animals)",
        "N_mean": "mean abundance in the population of units (animals)",
        "psi_pred": "chance of being counted, in counted-only units",
        "psi_train": "chance of being counted, in calibration units",
        "beta": "effect on the chance of being counted (logits)",
        "inclusion": "probability that a term is in the model",
        "sigma_site": "sd between sites (logits)",
        "p1": "chance of capture on the first pass",
        "p2": "chance of first capture on the second pass",
        "c": "chance of recapture",
    },
    without_animals=_without_animals,
)
