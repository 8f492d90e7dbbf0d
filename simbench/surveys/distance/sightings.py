"""Which rows with no distance are sightings, and which only record that nothing was seen."""

from typing import NamedTuple

import numpy as np
import polars as pl

from simbench.arrays import Bools, Floats, Ints
from simbench.surveys import column_hints as hints
from simbench.surveys import dates
from simbench.surveys.survey import Survey


class Unmeasured(NamedTuple):
    """The `rows` that are sightings with no distance, and any warning of how they were told."""

    rows: Bools
    doubts: list[str]


def unmeasured_sightings(
    survey: Survey, sample: Ints, is_blank: Bools, size: Floats | None, rule: str
) -> Unmeasured:
    """A group size or an object's number marks a sighting. So does a sample that has other rows.

    `size` is the column of counts, if there is one, and `rule` the option blank_distance.
    """
    if rule == "nothing" or not is_blank.any():
        return Unmeasured(np.zeros(len(survey), dtype=bool), [])
    periods = [name for name in survey.file_columns if hints.is_period(survey.table[name])]
    occasions = survey.table.select(list(dict.fromkeys([*visit_columns(survey), *periods])))
    is_alone = pl.DataFrame([pl.Series("\0", sample), *occasions]).is_unique().to_numpy()
    if size is None and "object" not in survey.table:
        rows = is_blank & ~is_alone
        doubt = (
            f"Rows with no distance ({rows.sum()}), such as row {survey.rows[rows.argmax()]}, are "
            "in samples that have other rows, so they were read as sightings. Confirm that with "
            "--set blank_distance=sighting; or if nothing was seen, --set blank_distance=nothing."
        )
        return Unmeasured(rows, [doubt] if rows.any() and rule == "auto" else [])

    is_marked = np.zeros(len(survey), dtype=bool)
    if "object" in survey.table:
        is_marked = survey.table["object"].is_not_null().to_numpy()
    if size is not None:
        is_marked = np.where(np.isnan(size), is_marked, size > 0)
    is_filled_down = is_marked.all() and (size is None or len(np.unique(size)) == 1)
    if rule == "sighting" or not is_filled_down:
        return Unmeasured(is_blank & is_marked, [])
    # Every row has a mark, so the rows of empty samples may have been numbered with the rest.
    doubt = (
        f"Samples whose only row has no distance ({(is_blank & is_alone).sum()}) were read as "
        "having seen nothing, though that row has a size or an object's number. If those are "
        "sightings, add --set blank_distance=sighting; if not, empty those cells."
    )
    return Unmeasured(is_blank & ~is_alone, [doubt] if (is_blank & is_alone).any() else [])


def visit_columns(survey: Survey) -> list[str]:
    """Those of a user's file that may tell a sample's visits apart."""
    return [
        name
        for name in survey.file_columns
        if hints.names_a_visit(name) or dates.kind_of(survey.table[name]) == "date"
    ]
