"""The verdict as tables: a tally of standings, what drives the error, and like-for-like figures."""

from collections.abc import Iterator

import polars as pl

from simbench.report import words
from simbench.report.page import Table
from simbench.report.run_view import RunView
from simbench.report.terminal import decimals_for, with_error
from simbench.report.where import span
from simbench.scoring.standings import STANDINGS

_MOST_TERMS = 8


def standings_in_words(run: RunView) -> str:
    return (
        f"The verdict is on the {run.judged_measure.noun} of {run.judge.quantity}, with estimators "
        "compared in pairs on the replicates and units that both answered. The best beats every "
        "rival by more than Monte Carlo noise, the study cannot tell those that are tied from the "
        "best, and some rival beats those that are worse."
    )


def tally(run: RunView) -> Iterator[Table]:
    """In how many settings each estimator has each standing."""
    if len(run.by_merit) < 2:
        return
    rows, measure = [], run.judged_measure
    for label in run.by_merit:
        own = run.verdict.filter(estimator=label)
        counts = (f"{len(own.filter(standing=each)):,}" for each in STANDINGS)
        values = span(own["value"].drop_nulls(), measure.say)
        rows.append([run.marked(label), *counts, values, f"{own['unanswered'].sum():,}"])
    headers = ["estimator", *STANDINGS, measure.noun, "fits with no answer"]
    heading = f"Standings in the {len(run.cells):,} settings"
    yield Table(heading, headers, rows, caption=standings_in_words(run))


def leading_terms(run: RunView) -> pl.DataFrame:
    return run.factors.filter(pl.col("share") >= 0.005).head(_MOST_TERMS)


def factors_in_words(run: RunView) -> str:
    ranks = ""
    if "rank" in run.factors["scale"]:
        ranks = " Some values are wild, so these are shares of their ranks."
    return (
        f"Each term's share of the variation in the {run.judged_measure.noun} of "
        f"{run.judge.quantity}, over settings and estimators. a:b is what a and b do together, "
        "beyond their own shares. Noise and higher interactions have the last "
        f"{max(1 - run.factors['share'].to_numpy().sum(), 0):.0%}.{ranks}"
    )


def factors_table(run: RunView) -> Iterator[Table]:
    if rows := [[term, f"{share:.0%}"] for term, share, _ in leading_terms(run).iter_rows()]:
        heading = f"What drives the {run.judged_measure.noun}"
        yield Table(heading, ["term", "share"], rows, caption=factors_in_words(run))


def paired_figures(run: RunView, most: int) -> Iterator[Table]:
    """Each estimator against its nearest rival, where the two did not answer the same data."""
    own = run.summary.filter(quantity=run.judge.quantity).select(
        "cell", "estimator", "metric", own="n"
    )
    uneven = run.verdict.filter(pl.col("units") < 1)["cell"]
    nearest = run.verdict.select("cell", "estimator", "rival", "rank")
    nearest = nearest.filter(
        pl.int_range(pl.len()).over("cell") != pl.col("rank").arg_min().over("cell")
    )
    pairs = run.pairs.join(nearest, ["cell", "estimator", "rival"], maintain_order="left")
    pairs = pairs.join(own, ["cell", "estimator", "metric"], "left", maintain_order="left")
    own = own.rename({"estimator": "rival", "own": "rivals"})
    pairs = pairs.join(own, ["cell", "rival", "metric"], "left", maintain_order="left")
    is_short = pl.col("n") < pl.max_horizontal("own", "rivals")
    rows = []
    for row in (
        pairs.filter(is_short | pl.col("cell").is_in(uneven.implode()))
        .head(most)
        .iter_rows(named=True)
    ):
        measure = run.measure_of(row["metric"])
        decimals = measure.decimals or decimals_for(row["margin_mcse"] or row["value"])
        rows.append(
            [
                *(
                    run.cell_titles[row["cell"]],
                    row["estimator"],
                    row["rival"],
                    measure.header,
                    f"{row['n']:,}",
                ),
                *(with_error(row[name], None, decimals) for name in ("value", "rival_value")),
                with_error(row["margin"], row["margin_mcse"], decimals, sign="+"),
            ]
        )
    if rows:
        headers = [
            "cell",
            "estimator",
            "other",
            "measure",
            "n",
            "estimator's",
            "other's",
            "better by",
        ]
        caption = "n is the number of data sets that both answered."
        yield Table(f"Paired figures for {run.judge.quantity}", headers, rows, 4, caption)


def not_comparable(run: RunView) -> Iterator[str]:
    """A warning, if the rows of a headline quantity rest on different data."""
    counts = run.summary.filter(pl.col("quantity").is_in(run.quantities), metric="estimate")
    made = pl.col("cell").replace_strict(run.study["replicates_by_cell"])
    uneven = counts.filter(pl.len().over("cell", "quantity") > 1, pl.col("n") < made)["quantity"]
    if (run.verdict["units"] < 1).any():
        uneven = uneven.append(pl.Series([run.judge.quantity]))
    if names := [name for name in run.quantities if name in uneven]:
        fix = "The verdict and the paired figures use only those that both answered."
        if run.judge.quantity not in names:
            fix = f"For a paired verdict, add --judge {names[0]} to `simbench report`."
        yield (
            f"The estimators answered for {words.listed(names)} on different data sets or units, "
            "so their rows are not comparable: one that skips the hard ones looks better than it "
            f"is. {fix}"
        )
