"""Removal: the catch on each pass of a sample, with a row for either."""

from typing import ClassVar

import numpy as np
import polars as pl

from simbench.surveys.repeated_count import RepeatedCount, RepeatedCountLayout
from simbench.surveys.survey import TREND_WORDS, Survey, SurveyKind


class RemovalLayout(RepeatedCountLayout):
    """The columns are `pass1`, `pass2`, ...; or `pass` and `count`, with a row for each pass."""

    stems: ClassVar[tuple[str, ...]] = ("pass", "y")
    numbering: ClassVar[str] = "pass"

    def in_order_of_pass(self, survey: Survey) -> Survey:
        """A pass's catch depends on those before it, so the rows' order must not stand for that."""
        if self.wide_columns(survey) or "pass" not in survey.table:
            return survey
        number = survey.counts("pass", most=1000)
        survey.refuse("pass", number == 0, "but passes are numbered from 1. Correct it.")
        return survey.take(np.lexsort([number, survey.groups(self.unit_columns(survey))]))

    def refuse_gaps(self, data: RepeatedCount) -> None:
        due = np.arange(data.count.shape[1]) + 1
        is_late = (data.visits.numbers("pass")[data.visit] != due) & ~np.isnan(data.count)
        for sample, place in np.argwhere(is_late)[:1].tolist():
            raise data.visits.error(
                int(data.visit[sample, place]),
                f"this sample has no catch for pass {place + 1}, but has one for a later pass. "
                "Enter 0 if nothing was caught; if the number is lost, empty the later passes too.",
            )


REMOVAL = SurveyKind(
    "removal",
    optional={
        "count": "animals caught on a pass",
        "pass": "which pass a row is, from 1",
        "sample": "what was fished or trapped",
        "site": "what was fished or trapped, if there is no sample",
    },
    quantities={
        "N": "abundance at each sample (animals)",
        "N_total": "animals present at all samples",
        "N_group": "total at the samples of each group",
        "expected": "expected abundance at each sample",
        "lambda": "expected abundance (animals a sample)",
        "p_det": "chance of capture on the first pass",
        "p_later": "chance of capture on each sample's later passes",
        "size": "size of the negative binomial: the smaller, the more clumped",
        "abundance": "effect on log abundance",
        "detection": "effect on the chance of capture (logits)",
        **TREND_WORDS,
    },
    without_animals=lambda table: table.with_columns(pl.col(r"^(pass\d+|count)$") * 0),
    numbered=True,
    implied=("sample", "pass"),
)
