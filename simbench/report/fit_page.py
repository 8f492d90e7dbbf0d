"""The report of one fit."""

from altair.utils.schemapi import debug_mode

from simbench.field.fitting import FitTables
from simbench.report.fit_charts import fit_figures
from simbench.report.fit_summary import diagnostics, estimate_tables, troubles
from simbench.report.page import Facts, Page, Table
from simbench.report.run_page import settings_text, versions_text
from simbench.report.style import Figure

_MOST_FLAGS = 200


def fit_page(fit: FitTables) -> Page:
    about = fit.manifest["fit"]
    parts: list[Figure | Table | Facts] = []
    tables = [
        Table(headers[0], headers, rows, folded="2.5%" in headers)
        for headers, rows in estimate_tables(fit)
    ]
    for table in tables:
        if table.heading == "quantity":
            parts.append(Table("Estimates", table.headers, table.rows))
    with debug_mode(False):
        figures = list(fit_figures(fit))
    parts += [
        *figures[:1],
        *(table for table in tables if table.heading != "quantity"),
        *figures[1:],
    ]
    if len(fit.flags):
        rows = [[str(row), why] for row, why in fit.flags.head(_MOST_FLAGS).iter_rows()]
        parts.append(Table("Rows to check", ["row", "why"], rows, text_columns=2))
    options = {name: value for name, value in about["options"].items() if value is not None}
    entries = {
        "Diagnostics": [diagnostics(fit), *fit.notes],
        "Data": [f"{about['data']}, {about['rows']:,} rows"],
        "Estimator": [f"{about['estimator']}: {about['summary']}", settings_text(options)],
        "Seed": [str(about["seed"])],
        "Versions": [versions_text(fit.manifest)],
    }
    title = f"{about['estimator']} on {fit.fits['cell'][0]}"
    return Page(title, about["summary"], list(troubles(fit)), [*parts, Facts("Methods", entries)])
