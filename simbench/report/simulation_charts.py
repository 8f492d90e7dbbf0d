"""Two charts that Morris, White and Crowther (2019) and rsimsum made usual for simulations."""

from collections.abc import Iterator
from typing import Any

import altair as alt
import polars as pl

from simbench.report import chart_parts, style
from simbench.report.run_view import RunView
from simbench.report.style import Figure, data, figure

_FEWEST_FACTORS, _MOST_CELLS = 3, 600
_WIDTH = 760


def standard_errors(run: RunView, quantity: str) -> Iterator[Figure]:
    """The errors that the fits report, against the real spread of their estimates."""
    rows = run.summary.filter(pl.col("value").is_finite(), pl.col("value") > 0, quantity=quantity)
    real, reported = (
        rows.filter(metric=metric).select("cell", "estimator", pl.col("value").alias(metric))
        for metric in ("empirical_se", "model_se")
    )
    table = real.join(reported, ["cell", "estimator"], maintain_order="left").head(_MOST_CELLS)
    table, left_out = chart_parts.without_wild(table, "empirical_se", "model_se")
    if table.is_empty():
        return
    values = pl.concat([table["empirical_se"], table["model_se"]]).sort()
    ends = [values[0] / 1.2, values[-1] * 1.2]
    x, y = (
        channel(f"{name}:Q", title=f"{words}, log scale")
        .scale(type="log", domain=ends, nice=False)
        .axis(tickCount=4, labelOverlap=True)
        for channel, name, words in (
            (alt.X, "empirical_se", "Empirical standard error"),
            (alt.Y, "model_se", "Model standard error"),
        )
    )
    diagonal = alt.Chart(data(pl.DataFrame({"empirical_se": ends, "model_se": ends})))
    points = alt.Chart(data(run.titled(table))).mark_point(size=60, filled=True)
    chart = chart_parts.layer(
        diagonal.mark_line(color=style.GREY, strokeDash=[4, 3]).encode(x, y),
        points.encode(
            x, y, tooltip=["cell:N", "estimator:N"], **chart_parts.by_estimator(run.estimators)
        ),
        width=280,
        height=280,
        title=run.quantity_title(quantity),
    )
    caption = (
        "One point for each cell. The empirical error is the real spread of the estimates, and the "
        "model error is what the fits report. Below the line, an estimator is too sure of itself."
    )
    yield figure("standard_errors", "Reported against real errors", caption + left_out, chart)


def nested_loops(run: RunView, quantity: str) -> Iterator[Figure]:
    """Every cell of a large grid in one line, as in Ruecker and Schwarzer (2014)."""
    places = list(run.study.get("grid", {}).items())[:_MOST_CELLS]
    settings = [{"cell": place["cell"], **place["point"]} for _, place in places]
    levels = {key: list(dict.fromkeys(row[key] for row in settings)) for key in [*settings, {}][0]}
    levels = {key: values for key, values in levels.items() if len(values) > 1}
    if len(levels) < _FEWEST_FACTORS:
        return
    measure = run.complete_accuracy(quantity)[0]
    order = pl.DataFrame({"cell": [cell for cell, _ in places], "place": range(len(places))})
    table = order.join(run.measured(quantity, measure).filter(pl.col("value").is_finite()), "cell")
    table, left_out = chart_parts.without_wild(table, "value")
    x = alt.X("place:Q", axis=None).scale(domain=[-0.5, len(places) - 0.5], nice=False)
    scale = chart_parts.scale_for(table["value"])
    y = alt.Y("value:Q", scale=scale).axis(
        **chart_parts.axis_for(scale, table["value"], measure.words)
    )
    lines = alt.Chart(data(run.titled(table.select("cell", "estimator", "place", "value"))))
    colour = chart_parts.by_estimator(run.estimators)["color"]
    panels: list[Any] = [
        chart_parts.layer(
            chart_parts.reference_line("y", 0),
            lines.mark_line(interpolate="step").encode(x, y, colour, tooltip=["cell:N", "value:Q"]),
            width=_WIDTH,
            height=240,
            title=run.quantity_title(quantity),
        )
    ]
    for key, values in levels.items():
        steps = order.select("place", step=pl.Series([values.index(row[key]) for row in settings]))
        title = alt.Title(f"{key}, from low to high: {', '.join(map(str, values))}", fontSize=11)
        chart = alt.Chart(data(steps), width=_WIDTH, height=24, title=title, view={"stroke": None})
        panels.append(
            chart.mark_line(interpolate="step", color=style.GREY).encode(
                x, alt.Y("step:Q", axis=None)
            )
        )
    caption = (
        "The cells run from left to right, and the grey steps show each one's settings. A pattern "
        "that repeats with a grey line is caused by that setting."
    )
    yield figure(
        "nested_loops",
        "Nested-loop plot",
        caption + left_out,
        chart_parts.concat(*panels, columns=1),
    )
