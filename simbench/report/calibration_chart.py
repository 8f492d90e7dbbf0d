"""The plot of a simulation-based calibration."""

import altair as alt
import polars as pl

from simbench.report import style
from simbench.report.style import Figure, data, figure


def calibration_figure(table: pl.DataFrame) -> Figure:
    """`table` has a row for each `parameter` and `level`, with its `excess` and the band's ends."""
    base = alt.Chart(width=200, height=140).encode(
        alt.X("level:Q", title="Posterior quantile (share)")
    )
    title = ["Share of truths below it,", "less the quantile"]
    chart = alt.layer(
        base.mark_area(color="#dddddd").encode(alt.Y("low:Q", title=title), y2="high:Q"),
        base.mark_line(color=style.BLUE, point={"color": style.BLUE}).encode(
            alt.Y("excess:Q", title=title)
        ),
        data=data(table),
    ).facet(alt.Facet("parameter:N", title=None), columns=4)
    title_text = "Simulation-based calibration: a right posterior stays in the grey band"
    return figure("calibration", "Calibration", "", chart.properties(title=title_text))
