"""What all charts share. Names from users' files go only into data and titles, never into code."""

import math
import textwrap
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import polars as pl

from simbench.report.words import meaning

# Okabe and Ito's palette, which stays distinct under every common colour blindness.
COLOURS = ("#0072B2", "#D55E00", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
BLUE, ORANGE, GREY = COLOURS[0], COLOURS[1], "#777777"


@dataclass(frozen=True)
class Figure:
    """A chart with its heading and caption. Its `name` is safe as a file's.

    The chart is Altair's, or else a dict of Vega-Lite.
    """

    name: str
    heading: str
    caption: str
    chart: Any
    folded: bool = False


def figure(name: str, heading: str, caption: str, chart: Any) -> Figure:
    config = {
        "background": "white",
        "font": "sans-serif",
        "view": {"stroke": "#cccccc"},
        "axis": {
            "labelFontSize": 11,
            "titleFontSize": 12,
            "titleFontWeight": "normal",
            "gridColor": "#e8e8e8",
        },
        "header": {"labelFontSize": 12, "labelLimit": 380},
        "legend": {"orient": "top", "labelFontSize": 12, "labelLimit": 260, "columns": 6},
        "title": {"fontSize": 13, "anchor": "start", "subtitleColor": "#555555", "limit": 900},
    }
    if isinstance(chart, dict):
        chart["config"] = config
    else:
        chart.config = config
    return Figure(name, heading, caption, chart)


def data(table: pl.DataFrame) -> dict[str, Any]:
    """A table as inline data, at the precision that a chart can show."""

    def plain(value: Any) -> Any:
        if not isinstance(value, float):
            return value
        return float(f"{value:.5g}") if math.isfinite(value) else None

    return {
        "values": [{k: plain(v) for k, v in row.items()} for row in table.iter_rows(named=True)]
    }


def in_words(quantity: str, descriptions: Mapping[str, str]) -> str:
    words = meaning(quantity, descriptions)
    return words[0].upper() + words[1:] if words else quantity


def lines(text: str, width: int = 30) -> list[str]:
    """An axis title, folded."""
    return textwrap.wrap(text, width) or [""]
