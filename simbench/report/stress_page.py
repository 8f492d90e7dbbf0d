"""The report of a stress test."""

import altair as alt
import polars as pl
from altair.utils.schemapi import debug_mode

from simbench.report import chart_parts, stress_words, style
from simbench.report.page import Facts, Page, Table
from simbench.report.run_page import every_trouble
from simbench.report.run_view import RunView
from simbench.report.troubles import fit_troubles
from simbench.stress.harm import TOLERATED_ERROR, harms
from simbench.stress.plan import UNBROKEN, StressPlan


def stress_page(plan: StressPlan, table: pl.DataFrame, run: RunView) -> Page:
    with debug_mode(False):
        figure = _figure(plan, table)
    caption = (
        "± Monte Carlo errors. Coverage is the share of 95% intervals that hold the truth. A fit "
        "noticed if it warned, or gave no answer."
    )
    twin = {"Taken from your fit": plan.carried, "Not taken from it": plan.left_out}
    parts: list[style.Figure | Table | Facts] = [
        Facts("What could go wrong, worst first", stress_words.findings(plan, table)),
        figure,
        Table("In numbers", stress_words.HEADERS, stress_words.rows(plan, table), 3, caption),
        Facts("The twin of your survey", {name: said for name, said in twin.items() if said}),
    ]
    subtitle = (
        f"{plan.description}, with {run.study['replicates']} simulated surveys at each amount. "
        f"{stress_words.WHAT_IFS}"
    )
    troubles = stress_words.warnings(plan, table)
    troubles += fit_troubles(run.fits.filter(pl.col("status").is_in(["failed", "skipped"])))
    parts += every_trouble(run.fits)
    title, conclusion = (
        f"How far can you trust {plan.quantity}?",
        stress_words.conclusion(plan, table),
    )
    return Page(title, subtitle, troubles, parts, conclusion)


def _figure(plan: StressPlan, table: pl.DataFrame) -> style.Figure:
    ranked, table = harms(plan, table, plan.estimators[0]), table.drop_nulls("median_pe")
    margin = 2 * pl.col("median_pe_mcse").fill_null(0)
    table = table.with_columns(low=pl.col("median_pe") - margin, high=pl.col("median_pe") + margin)
    limits = pl.Series([-TOLERATED_ERROR, TOLERATED_ERROR])
    values = pl.concat([table["median_pe"], limits]) * 1.15
    scale = chart_parts.scale_for(values)
    scale.domain, scale.clamp = [values.min(), values.max()], True
    y = {
        "scale": scale,
        **chart_parts.axis_for(scale, values, f"Median error in {plan.quantity}, %"),
    }
    band = alt.Chart(style.data(pl.DataFrame({"low": limits[:1], "high": limits[1:]})))
    band = band.mark_rect(color="#999999", opacity=0.15).encode(
        alt.Y("low:Q", **y), alt.Y2("high:Q")
    )
    marks = chart_parts.by_estimator(plan.estimators)
    panels = []
    for harm in ranked:
        assumption = harm.ladder.assumption
        amounts = {level: assumption.amount(level) for level in assumption.levels}
        rows = table.filter(pl.col("assumption").is_in([UNBROKEN, harm.ladder.parameter]))
        labels = pl.Series("amount", [amounts.get(x, "none") for x in rows["level"]], pl.String)
        x = alt.X(
            "amount:O",
            sort=["none", *amounts.values()],
            title=harm.ladder.parameter,
            axis=alt.Axis(labelAngle=0),
        )
        base = alt.Chart(style.data(rows.with_columns(labels))).encode(x, color=marks["color"])
        panels.append(
            chart_parts.layer(
                band,
                base.mark_rule().encode(alt.Y("low:Q", **y), alt.Y2("high:Q")),
                base.mark_line().encode(alt.Y("median_pe:Q", **y)),
                base.mark_point(filled=True, size=60, opacity=1).encode(
                    alt.Y("median_pe:Q", **y), shape=marks["shape"]
                ),
                title=alt.Title(style.lines(assumption.name, 28)),
                width=190,
                height=170,
            )
        )
    caption = (
        f"Inside the grey band the error is within {TOLERATED_ERROR:.0f}%. Bars are two Monte "
        "Carlo errors. The panels run from the most harmful assumption to the least."
    )
    heading = "The error as each assumption is broken"
    return style.figure("stress", heading, caption, chart_parts.concat(*panels, columns=3))
