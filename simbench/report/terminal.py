"""What all terminal output shares: the look of tables, and numbers cut to their precision."""

import math
from collections.abc import Iterable, Sequence

from rich import box
from rich.console import Console
from rich.table import Table

_WIDE = 10_000


def console(*, stderr: bool = False) -> Console:
    """A console that takes no name from a user's file for markup."""
    return Console(stderr=stderr, markup=False, highlight=False, emoji=False, soft_wrap=True)


def print_table(
    out: Console, headers: Sequence[str], rows: Iterable[Sequence[str]], *, text_columns: int
) -> None:
    """Print a table at its natural width: a long line is better than a number cut short."""
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, collapse_padding=True)
    for i, header in enumerate(headers):
        table.add_column(header, justify="left" if i < text_columns else "right", no_wrap=True)
    for row in rows:
        table.add_row(*row)
    table.width = out.measure(table, options=out.options.update_width(_WIDE)).maximum
    out.print(table, crop=False)


def with_error(value: float | None, error: float | None, decimals: int, *, sign: str = "") -> str:
    if value is None:
        return "-"
    if not math.isfinite(value):
        return "undefined" if math.isnan(value) else f"{value:{sign}}"
    if error is not None and not math.isfinite(error):
        error = None
    style = f".{decimals}f" if abs(value) < 1e6 else ".1e"
    return f"{value:{sign}{style}}" + ("" if error is None else f" ±{error:{style}}")


def decimals_for(scale: float | None) -> int:
    """Enough decimals for two significant digits of `scale`, and three if that is below 1."""
    if not scale or not math.isfinite(scale):
        return 3
    fewest = 3 if abs(scale) < 1 else 0
    return min(max(fewest, 1 - math.floor(math.log10(abs(scale)))), 12)
