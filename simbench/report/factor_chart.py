"""The chart that a large study leads with: which settings drive the judged metric, and how."""

from collections.abc import Iterator
from typing import Any

import altair as alt
import polars as pl

from simbench.report import chart_parts, style
from simbench.report.run_view import RunView
from simbench.report.style import Figure, data, figure
from simbench.report.verdict_tables import factors_in_words, leading_terms

_MOST_FACTORS, _MOST_ESTIMATORS, _HEIGHT = 3, 12, 170


def factors_figure(run: RunView) -> Iterator[Figure]:
    if (terms := leading_terms(run)).is_empty():
        return
    bars = alt.Chart(data(terms), width=170, height=_HEIGHT).encode(
        alt.X("share:Q", title="Share of the variation").axis(format="%", tickCount=4),
        alt.Y("term:N", title=None, sort=terms["term"].to_list()),
        tooltip=["term:N", alt.Tooltip("share:Q", format=".1%")],
    )
    factors = run.settings.columns[1:]
    named = (name for term in run.factors["term"] for name in factors if name in term.split(":"))
    labels = run.by_merit[:_MOST_ESTIMATORS]
    values = run.verdict.filter(pl.col("value").is_finite(), pl.col("estimator").is_in(labels))
    medians = {
        name: values.join(run.settings.select("cell", level=name), "cell", maintain_order="left")
        .group_by("level", "estimator", maintain_order=True)
        .agg(pl.median("value"))
        for name in list(dict.fromkeys(named))[:_MOST_FACTORS]
    }
    every = pl.concat(medians.values())["value"]
    scale = chart_parts.scale_for(every)
    looks = chart_parts.by_estimator([label for label in run.estimators if label in labels])
    panels: list[Any] = [bars.mark_bar(color=style.GREY)]
    for name, table in medians.items():
        levels = run.settings[name].unique(maintain_order=True).to_list()
        axis = chart_parts.axis_for(scale, every, run.judged_measure.words)
        if panels[1:]:
            axis["title"] = None
        lines = alt.Chart(data(table)).encode(
            alt.X("level:N", title=name, sort=levels).axis(labelAngle=0, labelOverlap=True),
            alt.Y("value:Q", scale=scale).axis(**axis),
            looks["color"],
            tooltip=["estimator:N", "level:N", "value:Q"],
        )
        points = lines.mark_point(filled=True, size=50, opacity=1).encode(looks["shape"])
        panels.append(chart_parts.layer(lines.mark_line(), points, width=220, height=_HEIGHT))
    caption = f"{factors_in_words(run)} A point is the median over the other settings."
    chart = chart_parts.concat(*panels, spacing=24, resolve={"scale": {"y": "independent"}})
    yield figure("factors", f"What drives the {run.judged_measure.noun}", caption, chart)
