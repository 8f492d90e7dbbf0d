"""The report of one fit."""

from dataclasses import replace

from simbench.field.tables import FitTables
from simbench.report.fit_charts import fit_figures, survey_figure
from simbench.report.fit_conclusion import fit_conclusion
from simbench.report.fit_summary import (
    SINGLE_NUMBERS,
    diagnostics,
    estimate_tables,
    group_table,
    title_of,
    troubles,
)
from simbench.report.page import Facts, Page, Table, numbered, settings_text, versions_text
from simbench.report.style import Figure

_MOST_FLAGS = 2000
_MOST_GROUPS = 30  # that are shown in full


def fit_page(fit: FitTables) -> Page:
    about = fit.manifest["fit"]
    parts: list[Figure | Table | Facts] = []
    if fit.groups:
        parts.append(
            Table("Groups", *group_table(fit), text_columns=2, caption="With 95% intervals.")
        )
    else:
        parts += _parts(fit)
    problems = [] if fit.groups else list(troubles(fit))
    for number, (label, group) in enumerate(fit.groups.items(), 1):
        problems += [f"{label}: {line}" for line in troubles(group)]
        for part in _parts(group) if number <= _MOST_GROUPS else ():
            titled = replace(part, heading=f"{label}: {part.heading}")
            parts.append(numbered(titled, number) if isinstance(titled, Figure) else titled)
    options = {name: value for name, value in about["options"].items() if value is not None}
    by_group = [f"{label}: {diagnostics(group)}" for label, group in fit.groups.items()]
    entries = {
        "Diagnostics": [*(by_group or [diagnostics(fit)]), *fit.notes],
        "Data": [f"{about['data']}, {about['rows']:,} rows"],
        "Estimator": [f"{about['estimator']}: {about['summary']}", settings_text(options)],
        "Seed": [str(about["seed"])],
        "Versions": [versions_text(fit.manifest)],
    }
    return Page(
        title_of(fit),
        f"{fit.reading} {about['summary']}",
        problems,
        [*parts, Facts("Methods", entries)],
        fit_conclusion(fit),
    )


def _parts(fit: FitTables) -> list[Figure | Table]:
    tables = [
        Table(*each, folded="2.5%" in each.headers and each.heading != SINGLE_NUMBERS)
        for each in estimate_tables(fit)
    ]
    leading = [table for table in tables if table.heading == SINGLE_NUMBERS]
    figures = list(fit_figures(fit))
    as_read = [survey_figure(fit.picture)] if fit.picture else []
    parts: list[Figure | Table] = [
        *leading,
        *as_read,
        *figures[:1],
        *tables[len(leading) :],
        *figures[1:],
    ]
    if len(fit.flags):
        rows = [[str(row), why] for row, why in fit.flags.head(_MOST_FLAGS).iter_rows()]
        parts.append(Table("Rows to check", ["row", "why"], rows, text_columns=2))
    return parts
