"""Charts of single estimates, from a sample of a run's cells and replicates."""

from collections.abc import Iterator
from typing import Any

import altair as alt
import numpy as np
import polars as pl

from simbench.report import chart_parts, style
from simbench.report.run_view import RunView
from simbench.report.style import Figure, data, figure
from simbench.scoring.spread import FULL_NAME, NOT_A_PART

_MOST_CELLS = 6
_MOST_ESTIMATORS = 12
_MOST_POINTS = 200
_SIDE = 170


def estimate_figures(run: RunView, quantity: str) -> Iterator[Figure]:
    picks = np.unique(np.linspace(0, len(run.cells) - 1, _MOST_CELLS).round().astype(int))
    cells = [run.cells[i] for i in picks]
    last = run.fits["replicate"].unique().sort().head(_MOST_POINTS)[-1]  # so that memory is bounded
    estimates = (
        run.tables.scan_estimates()
        .filter(pl.col("estimator").is_in(run.estimators[:_MOST_ESTIMATORS]))
        .filter(FULL_NAME.eq(quantity) | pl.col("quantity").eq(quantity))
        .filter(pl.col("replicate") <= last)
        .filter(NOT_A_PART)
        .filter(pl.col("truth").is_finite(), pl.col("estimate").is_finite())
        .select("cell", "estimator", "unit", "truth", "estimate", "lower_95", "upper_95")
    )
    table = _sample(estimates.filter(pl.col("cell").is_in(cells)), "cell", "estimator")
    if not len(table):
        return
    table, cells = run.titled(table), [run.cell_titles[cell] for cell in cells]
    shown = f"Up to {_MOST_POINTS} estimates a panel, drawn at random"
    some = (
        f", from {len(cells)} of the {len(run.cells)} cells" if len(cells) < len(run.cells) else ""
    )
    words = style.in_words(quantity, run.study.get("quantities", {}))
    if table["unit"].has_nulls():  # one number a replicate: its truth varies only between cells
        chart = _scatter(_sample(estimates, "estimator"), words)
        caption = f"{shown} from all cells."
        chart = chart.facet(
            column=alt.Column("estimator:N", title=None, sort=run.estimators), title=words
        )
    else:
        chart, caption = _by_cell(_scatter(table, words), run, cells, words), f"{shown}{some}."
    yield figure(
        "truth",
        "Estimate against truth",
        f"{caption} The line is equality, and a triangle is off the scale.",
        chart,
    )
    if len(
        intervals := table.filter(pl.col("lower_95").is_finite(), pl.col("upper_95").is_finite())
    ):
        yield figure(
            "zipper",
            "Zipper plot",
            "95% intervals, ranked by how far the truth lies toward their ends (Morris, White and "
            f"Crowther 2019). If they are right, only those above the dashed line miss. "
            f"{shown}{some}.",
            _by_cell(_zipper(intervals), run, cells, words),
        )


def _sample(estimates: pl.LazyFrame, *by: str) -> pl.DataFrame:
    return estimates.filter(
        pl.int_range(pl.len()).shuffle(seed=1).over(*by) < _MOST_POINTS
    ).collect()


def _by_cell(chart: Any, run: RunView, cells: list[str], title: str) -> Any:
    return chart.facet(
        column=alt.Column("estimator:N", title=None, sort=run.estimators),
        row=alt.Row("cell:N", title=None, sort=cells).header(labelAngle=0, labelAlign="left"),
        spacing=10,
        title=title,
    )


def _scatter(table: pl.DataFrame, words: str) -> Any:
    """A wild estimate is drawn at the edge, in orange."""
    every = pl.concat([table["truth"], table["estimate"]])
    tame = every.filter(every.abs() <= chart_parts.reach(every) / 30)
    values = pl.concat([tame, table["truth"]]).to_numpy()
    low, high = float(values.min()), float(values.max())
    wide = low >= 0 and high > 20 * max(low, 1)
    table = table.with_columns(
        pl.col("estimate").clip(low, high), is_wild=~pl.col("estimate").is_between(low, high)
    )
    margin = 0.04 * (high - low) or 1
    scale = (
        alt.Scale(type="symlog", domain=[low, high])
        if wide
        else alt.Scale(domain=[low - margin, high + margin], nice=False)
    )
    ticks = (
        {"values": [0, *(10**k for k in range(12) if 10**k <= high)], "format": ",d"}
        if wide
        else {"tickCount": 4}
    )
    unit = words[words.rfind(" (") :] if words.endswith(")") else ""
    unit += ", log scale" if wide else ""
    x, y = (
        channel(
            f"{name}:Q",
            scale=scale,
            axis=alt.Axis(title=style.lines(f"{name.title()}{unit}", 24), **ticks),
        )
        for channel, name in ((alt.X, "truth"), (alt.Y, "estimate"))
    )
    base = alt.Chart(width=_SIDE, height=_SIDE)
    line = base.transform_aggregate(n="count()").mark_rule(color=style.GREY)
    return chart_parts.layer(
        base.mark_circle(size=16, opacity=0.45, color=style.BLUE).encode(x, y),
        base.mark_point(size=40, shape="triangle", filled=True, opacity=1, color=style.ORANGE)
        .encode(x, y)
        .transform_filter("datum.is_wild"),
        line.encode(alt.XValue(0), alt.YValue(_SIDE), alt.X2Value(_SIDE), alt.Y2Value(0)),
        data=data(table.select("cell", "estimator", "truth", "estimate", "is_wild")),
    )


def _zipper(table: pl.DataFrame) -> Any:
    truth, estimate, lower, upper = map(pl.col, ("truth", "estimate", "lower_95", "upper_95"))
    reach = pl.when(truth > estimate).then(upper - estimate).otherwise(estimate - lower)
    distance = ((truth - estimate).abs() / reach.clip(lower_bound=0)).fill_nan(0)
    in_percent = bool((table["truth"] > 0).all())
    unit = truth / 100 if in_percent else pl.lit(1)
    table = table.select(
        "cell",
        "estimator",
        rank=(100 * distance.rank("ordinal") / pl.len()).over("cell", "estimator"),
        low=(lower - truth) / unit,
        high=(upper - truth) / unit,
        result=pl.when(truth.is_between(lower, upper))
        .then(pl.lit("holds the truth"))
        .otherwise(pl.lit("misses")),
    )
    limit = chart_parts.reach(pl.concat([table["low"], table["high"]])) / 100
    ends = [
        np.clip(float(table["low"].quantile(0.02) or 0), -limit, 0),
        np.clip(float(table["high"].quantile(0.98) or 0), 0, limit),
    ]
    table = table.with_columns(pl.col("low", "high").clip(2 * ends[0], 2 * ends[1]))
    title = f"Interval less truth ({'%' if in_percent else 'own units'})"
    colours = alt.Scale(domain=["holds the truth", "misses"], range=[style.BLUE, style.ORANGE])
    base = alt.Chart(width=_SIDE, height=_SIDE * 0.8)
    once = base.transform_aggregate(n="count()")
    return chart_parts.layer(
        base.mark_rule(clip=True).encode(
            alt.X("low:Q", title=title).scale(domain=ends).axis(tickCount=4, grid=False),
            alt.X2("high:Q"),
            alt.Y("rank:Q", title="Rank (centile)")
            .scale(domain=[0, 100])
            .axis(values=[0, 50, 95], grid=False),
            alt.Color("result:N", title=None, scale=colours),
        ),
        once.mark_rule(color="black").encode(alt.XDatum(0)),
        once.mark_rule(color="black", strokeDash=[4, 3]).encode(alt.YDatum(95)),
        data=data(table),
    )
