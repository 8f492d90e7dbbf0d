"""Reading the codes among a sheet's counts, such as 999 or -1, as surveys that were not made."""

from dataclasses import replace

import numpy as np
import polars as pl

from simbench.surveys.cells import as_counts
from simbench.surveys.missing import codes_among_counts, how_to_say
from simbench.surveys.sheet_layout import SheetLayout
from simbench.surveys.survey import Survey


def without_coded_counts(survey: Survey, layout: SheetLayout | None) -> tuple[Survey, list[str]]:
    """The survey, and what was done to it, in sentences that it has as notes or doubts too.

    The columns of counts are judged together. A code in any other is refused when it is read.
    An estimator with no layout may read any column in any way, so each suspect gets a warning.
    """
    if layout is None:
        doubts = [
            f'"{name}" has the value {code:.0f}, far from its others. If that stands for a missing '
            f"value, add {how_to_say(code, [name])}; if it is real, --missing none."
            for name, code in survey.suspected_codes.items()
            if name in survey.file_columns
        ]
        return replace(survey, doubts=(*survey.doubts, *doubts)), []
    if layout.row not in ("site", "visit") or not layout.counts:
        return survey, []
    counts = pl.DataFrame([as_counts(survey.table[name]) for name in layout.counts])
    headers = [survey.header(name) for name in layout.counts]
    table, notes, doubts = survey.table, [], []
    for code in codes_among_counts(counts.to_numpy().ravel()):
        is_code = counts.select((pl.all() == code).fill_null(False))
        table = table.with_columns(table[cells.name].set(cells, None) for cells in is_code)
        read = (
            f"Counts of {code:.0f} ({np.sum(is_code.to_numpy()):,}) in {_listed(headers)} are read "
            "as surveys that were not made"
        )
        if code < 0:
            notes.append(f"{read}.")
        else:
            doubts.append(
                f"{read}, since that looks like a code. Confirm it with "
                f"{how_to_say(code, headers)}; or if they are real counts, add --missing none."
            )
    others = {n: code for n, code in survey.suspected_codes.items() if n not in layout.counts}
    survey = replace(survey, table=table, suspected_codes=others)
    survey = replace(survey, notes=[*survey.notes, *notes], doubts=(*survey.doubts, *doubts))
    return survey, [*notes, *doubts]


def _listed(headers: list[str]) -> str:
    return f'"{headers[0]}"' + (f' to "{headers[-1]}"' if len(headers) > 1 else "")
