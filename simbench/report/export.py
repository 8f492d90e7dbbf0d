"""Figures as SVG, PNG and PDF files, and tables as CSV."""

from collections.abc import Callable, Collection, Iterator, Mapping
from pathlib import Path

import polars as pl
import vl_convert

from simbench.report.page import specification
from simbench.report.style import Figure


def export_figure(figure: Figure, folder: Path, formats: Collection[str]) -> Iterator[Path]:
    makers: dict[str, Callable[[str], bytes]] = {
        "svg": lambda svg: svg.encode(),
        "png": lambda svg: vl_convert.svg_to_png(svg, scale=2),
        "pdf": vl_convert.svg_to_pdf,
    }
    if wanted := [name for name in makers if name in formats]:
        folder.mkdir(parents=True, exist_ok=True)
        svg = vl_convert.vegalite_to_svg(specification(figure), allowed_base_urls=[])
        for name in wanted:
            (path := folder / f"{figure.name}.{name}").write_bytes(makers[name](svg))
            yield path


def export_tables(tables: Mapping[str, pl.DataFrame], folder: Path) -> Iterator[Path]:
    folder.mkdir(parents=True, exist_ok=True)
    for name, table in tables.items():
        path = folder / f"{name}.csv"
        _as_text(table).write_csv(path, include_bom=True)  # so that Excel reads UTF-8
        yield path


def _as_text(table: pl.DataFrame) -> pl.DataFrame:
    """Text that a spreadsheet would run as a formula gets a leading apostrophe, headers too."""
    nested = [
        pl.Series(column.name, [str(v) for v in column.to_list()])
        for column in table
        if column.dtype.is_nested()
    ]
    formula = r"^(\s*[=+\-@]|[\t\r])"
    table = table.with_columns(nested).with_columns(pl.col(pl.String).str.replace(formula, "'${1}"))
    headers = pl.Series(table.columns).str.replace(formula, "'${1}")
    return table.rename(dict(zip(table.columns, headers, strict=True)))
