"""What `simbench fit` prints."""

from collections.abc import Iterator
from typing import NamedTuple

import polars as pl
from rich.console import Console

from simbench.field.tables import FitTables
from simbench.report import words
from simbench.report.fit_conclusion import fit_conclusion
from simbench.report.terminal import decimals_for, print_table, with_error
from simbench.store.folder import REPORT

SINGLE_NUMBERS = "Estimates"
_MOST_UNITS = 12
_MOST_FLAGS = 20
_MOST_QUANTITIES = 4
_COLUMNS = {
    "estimate": "estimate",
    "sd": "sd",
    "lower_95": "2.5%",
    "upper_95": "97.5%",
    "truth": "truth",
}


def print_fit(out: Console, fit: FitTables) -> None:
    out.print(title_of(fit), style="bold")
    out.print(f"\n{' '.join(fit_conclusion(fit))}")
    if not fit.groups:
        _print_one(out, fit)
    for label, group in fit.groups.items():
        out.print(f"\n{fit.manifest['fit']['by']} {label}", style="bold")
        out.print(" ".join(fit_conclusion(group)))
        _print_one(out, group)
    if fit.groups:
        out.print(f"\n{fit.reading}")
        print_table(out, *group_table(fit), text_columns=2)
    if fit.path:
        out.print(f"\nReport: {fit.path / REPORT}\nResults: {fit.path}")


def title_of(fit: FitTables) -> str:
    title = f"{fit.fits['estimator'][0]} on {fit.fits['cell'][0]}"
    return f"Prediction from {title}" if fit.manifest["kind"] == "prediction" else title


def _print_one(out: Console, fit: FitTables) -> None:
    for line in troubles(fit):
        out.print(line, style="bold red")
    out.print(f"\n{fit.reading}")
    for table in estimate_tables(fit):
        out.print(f"\n{table.heading}")
        print_table(out, table.headers, table.rows, text_columns=table.text_columns)
    out.print(f"\nDiagnostics: {diagnostics(fit)}")
    for note in fit.notes:
        out.print(note)
    for line in _flags(fit.flags):
        out.print(line, style="yellow")


def group_table(fit: FitTables) -> tuple[list[str], list[list[str]]]:
    """Each group's status, and its first few single numbers with their 95% intervals."""
    numbers = fit.estimates.filter(pl.col("unit").is_null()).drop_nulls("lower_95")
    quantities = numbers["quantity"].unique(maintain_order=True).to_list()[:_MOST_QUANTITIES]
    rows = []
    for label, group in fit.groups.items():
        texts = dict.fromkeys(quantities, "-")
        for row in numbers.filter(pl.col("quantity").is_in(quantities), group=label).iter_rows(
            named=True
        ):
            ends = (
                f"{row[name]:.3g}" if abs(row[name]) < 1000 else f"{row[name]:,.0f}"
                for name in ("estimate", "lower_95", "upper_95")
            )
            texts[row["quantity"]] = "{} ({} to {})".format(*ends)
        rows.append([label, group.status + (", warned" if group.warnings else ""), *texts.values()])
    return [fit.manifest["fit"]["by"], "status", *quantities], rows


class EstimateTable(NamedTuple):
    heading: str
    headers: list[str]
    rows: list[list[str]]
    text_columns: int


def estimate_tables(fit: FitTables) -> Iterator[EstimateTable]:
    """The single numbers, a table for each quantity with named units, and a summary of the rest."""

    def meaning(quantity: str) -> str:
        return words.meaning(quantity, fit.manifest["fit"]["quantities"])

    def explained(heading: str, headers: list[str], rows: list[list[str]]) -> EstimateTable:
        rows = [[name, meaning(name), *figures] for name, *figures in rows]
        return EstimateTable(heading, [headers[0], "meaning", *headers[1:]], rows, 2)

    if len(scalars := fit.estimates.filter(pl.col("unit").is_null())):
        yield explained(
            SINGLE_NUMBERS, *_estimates("quantity", scalars.with_columns(unit="quantity"))
        )
    by_row, with_units = [], fit.estimates.drop_nulls("unit")
    for (key,), rows in with_units.group_by("quantity", maintain_order=True):
        quantity = str(key)
        if quantity in fit.by_row and len(rows) > _MOST_UNITS:
            by_row.append(_over_rows(quantity, rows))
            continue
        if quantity in fit.by_row:
            rows = rows.with_columns(unit=pl.coalesce(pl.col("^label$"), "row " + pl.col("unit")))
        heading = meaning(quantity)
        heading = heading[0].upper() + heading[1:] if heading else quantity
        yield EstimateTable(heading, *_estimates(quantity, rows), 1)
    if by_row:
        headers = ["by row", "rows", "mean", "lowest", "highest"]
        yield explained("Summaries of the estimates for each row", headers, by_row)


def diagnostics(fit: FitTables) -> str:
    row = fit.fits.row(0, named=True)
    facts = [f"status {row['status']}"]
    facts += [f"engine {row['engine']}"] if row["engine"] else []
    facts += [f"effective sample size {row['ess']:.0f}"] if row["ess"] is not None else []
    facts += [f"R-hat {row['rhat']:.3f}"] if row["rhat"] is not None else []
    return ", ".join(facts)


def troubles(fit: FitTables) -> Iterator[str]:
    if fit.status == "unconverged":
        yield "The fit did not converge: do not rely on these numbers."
    elif fit.status != "ok":
        verb = "was skipped" if fit.status == "skipped" else "failed"
        yield f"The fit {verb}. {fit.fits['message'][0]}"
    for warning in fit.warnings:
        yield f"Warning: {warning}"


def _estimates(title: str, table: pl.DataFrame) -> tuple[list[str], list[list[str]]]:
    columns = [name for name in _COLUMNS if name in table and table[name].null_count() < len(table)]
    # Coefficients are shown in full; a long list of bare numbers is cut.
    shown = table.head(_MOST_UNITS) if columns == ["estimate"] and title != "quantity" else table
    rows = [
        [row["unit"], *(with_error(row[name], None, decimals_for(row["sd"])) for name in columns)]
        for row in shown.iter_rows(named=True)
    ]
    if len(table) > len(shown):
        rows.append([f"... and {len(table) - len(shown)} more, in estimates.parquet", ""])
    return [title, *(_COLUMNS[name] for name in columns)], rows


def _over_rows(quantity: str, table: pl.DataFrame) -> list[str]:
    values = table["estimate"].to_numpy()
    decimals = 1 if abs(values).max() > 20 else 3
    figures = (values.mean(), values.min(), values.max())
    return [quantity, str(len(values)), *(f"{figure:.{decimals}f}" for figure in figures)]


def _flags(flags: pl.DataFrame) -> Iterator[str]:
    if len(flags):
        yield "\nRows to check:"
    for row, message in flags.head(_MOST_FLAGS).iter_rows():
        yield f"  row {row}: {message}"
    if len(flags) > _MOST_FLAGS:
        yield f"  ... and {len(flags) - _MOST_FLAGS} more, in the report."
