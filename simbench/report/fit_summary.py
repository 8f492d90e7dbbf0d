"""What `simbench fit` prints."""

from collections.abc import Iterator

import polars as pl
from rich.console import Console

from simbench.report.terminal import decimals_for, print_table
from simbench.run.field import FieldFit

_MOST_UNITS = 12
_MOST_FLAGS = 20
_COLUMNS = {"estimate": "estimate", "sd": "sd", "lower_95": "2.5%", "upper_95": "97.5%"}


def print_fit(out: Console, fit: FieldFit) -> None:
    row = fit.fits.row(0, named=True)
    out.print(f"{row['estimator']} on {row['cell']}", style="bold")
    by_quantity = {
        key[0]: own for key, own in fit.estimates.group_by("quantity", maintain_order=True)
    }
    scalars = fit.estimates.filter(pl.col("unit").is_null())
    for quantity, own in by_quantity.items():
        if quantity not in fit.by_row and own["unit"].null_count() == 0:
            _print_estimates(out, quantity, own)
    if len(scalars):
        _print_estimates(out, "quantity", scalars.with_columns(unit="quantity"))
    if rows := [_over_rows(name, by_quantity[name]) for name in fit.by_row if name in by_quantity]:
        out.print()
        print_table(out, ["by row", "rows", "mean", "lowest", "highest"], rows, text_columns=1)

    facts = [f"status {row['status']}"]
    facts += [f"engine {row['engine']}"] if row["engine"] else []
    facts += [f"effective sample size {row['ess']:.0f}"] if row["ess"] is not None else []
    facts += [f"R-hat {row['rhat']:.3f}"] if row["rhat"] is not None else []
    out.print(f"\nDiagnostics: {', '.join(facts)}")
    if fit.status == "unconverged":
        out.print("The fit did not converge: do not rely on these numbers.", style="bold red")
    for warning in fit.warnings:
        out.print(f"Warning: {warning}", style="bold red")
    for note in fit.notes if fit.status in ("ok", "unconverged") else [row["message"]]:
        out.print(note)
    for line in _flags(fit.flags):
        out.print(line, style="yellow")
    if fit.path:
        out.print(f"\nResults: {fit.path}")


def _print_estimates(out: Console, title: str, own: pl.DataFrame) -> None:
    columns = [name for name in _COLUMNS if own[name].null_count() < len(own)]
    # Coefficients are shown in full; a long list of bare numbers is cut.
    shown = own.head(_MOST_UNITS) if columns == ["estimate"] else own
    rows = [
        [
            row["unit"],
            *("-" if row[c] is None else f"{row[c]:.{decimals_for(row['sd'])}f}" for c in columns),
        ]
        for row in shown.iter_rows(named=True)
    ]
    out.print()
    print_table(out, [title, *(_COLUMNS[name] for name in columns)], rows, text_columns=1)
    if len(own) > len(shown):
        out.print(f"... and {len(own) - len(shown)} more, in estimates.parquet.")


def _over_rows(quantity: str, own: pl.DataFrame) -> list[str]:
    values = own["estimate"].to_numpy()
    decimals = 1 if abs(values).max() > 20 else 3
    figures = (values.mean(), values.min(), values.max())
    return [quantity, str(len(values)), *(f"{figure:.{decimals}f}" for figure in figures)]


def _flags(flags: pl.DataFrame) -> Iterator[str]:
    if len(flags):
        yield "\nRows to check:"
    for row, message in flags.head(_MOST_FLAGS).iter_rows():
        yield f"  row {row}: {message}"
    if len(flags) > _MOST_FLAGS:
        yield f"  ... and {len(flags) - _MOST_FLAGS} more, in flags.parquet."
