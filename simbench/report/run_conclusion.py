"""What a study found, in sentences that are all read from its verdict."""

import math
from collections.abc import Iterator

import polars as pl

from simbench.report import words
from simbench.report.reservations import reservations
from simbench.report.run_view import RunView
from simbench.report.where import is_beyond_chance, span, where
from simbench.scoring.availability import needs_of
from simbench.scoring.names import MEDIANS, is_size
from simbench.scoring.standings import BEST, LOSS, TIE, TIED, WIN

_MOST_RIVALS = 2  # that are described, besides any that were added
_NEGLIGIBLE = 0.01  # a margin, as a share of the rival's value
_FEW = 10  # replicates, below which a margin says little of how many are needed
_WILD = 10  # times the rival's value
_TOO_MANY = 100  # times the replicates that were run


def run_conclusion(run: RunView) -> list[str]:
    """Short paragraphs: how the leader did against its rivals, and any reasons for caution."""
    if not (order := run.by_merit):
        return _without_a_verdict(run)
    leader = next((label for label in order if label not in run.only_to_reproduce), order[0])
    rivals = _rivals(run, leader)
    first, *others = [
        *_overall(run, leader),
        *(" ".join(_head_to_head(run, leader, rival)) for rival in rivals),
    ] or [f"{leader} {_had(run, run.verdict.filter(estimator=leader)['value'].drop_nulls())}."]
    if not first.startswith(tuple(f"{label} " for label in order)):
        first = words.lower_first(first)
    return [
        f"For {_subject(run, run.judge.quantity)}, {first}",
        *_drivers(run),
        *others,
        *filter(None, [" ".join(_left_aside(run, rivals))]),
        *reservations(run, leader, rivals),
    ]


def _drivers(run: RunView) -> Iterator[str]:
    """In a large study, the terms with a tenth or more of the variation."""
    terms = run.factors.filter(pl.col("share") >= 0.1).select("term", "share")
    if run.is_large and len(terms):
        shares = [f"{term} ({share:.0%})" for term, share in terms.iter_rows()]
        yield (
            f"The largest shares of the variation in {run.judged_measure.noun} are due to "
            f"{words.listed(shares)}."
        )


def _left_aside(run: RunView, rivals: list[str]) -> Iterator[str]:
    if silent := [label for label in run.estimators if label not in run.by_merit]:
        what = f"{run.judged_measure.noun} for {run.judge.quantity}"
        yield f"There is no {what} from {words.listed(silent, most=len(silent))}."
    if kept := [label for label in rivals if label in run.only_to_reproduce]:
        verb = "is" if len(kept) == 1 else "are"
        yield (
            f"{words.listed(kept)} {verb} kept only to reproduce a paper, and {verb} not "
            "recommended."
        )


def _rivals(run: RunView, leader: str) -> list[str]:
    """The nearest, the one that most often beats the leader, and any that were added."""
    pairs = run.judged_pairs.filter(estimator=leader)
    others = [label for label in run.by_merit if label != leader and label in pairs["rival"]]
    if len(others) <= _MOST_RIVALS:  # the clearest result comes first
        return sorted(others, key=lambda label: -len(pairs.filter(rival=label, result=WIN)))
    losses = {label: len(pairs.filter(rival=label, result=LOSS)) for label in others}
    added = [label for label in run.study.get("added", ()) if label in others]
    return list(dict.fromkeys([others[0], max(others, key=losses.__getitem__), *added]))


def _overall(run: RunView, leader: str) -> Iterator[str]:
    """In a field too large for each rival to have its sentence."""
    if (field := len(run.by_merit)) <= _MOST_RIVALS + 1:
        return
    pairs = run.judged_pairs.filter(estimator=leader)
    duels = {label: pairs.filter(pl.col("n") > 0, rival=label) for label in run.by_merit}
    level = [
        rival
        for rival, rows in duels.items()
        if len(rows) and not (_is_real(run, rows, WIN) or _is_real(run, rows, LOSS))
    ]
    if level and leader == run.by_merit[0]:
        yield (
            f"None of the {field} estimators wins outright: the study cannot tell {leader} from "
            f"{words.listed(level, 'or', most=4)}."
        )
        return
    own = run.verdict.filter(pl.col("n") > 0, estimator=leader)
    best, tied = (len(own.filter(standing=each)) for each in (BEST, TIED))
    standing = (
        f"it was the best in {best:,} of the {len(own):,} settings, and tied for best in {tied:,}"
    )
    if len(own) == 1:
        equals = len(run.verdict.filter(standing=TIED, cell=own["cell"][0])) - 1
        standing = {
            BEST: "it was the best",
            TIED: f"it tied for best with {words.counted(equals, 'other')}",
        }.get(own["standing"][0], "it was not the best")
    among = "" if leader == run.by_merit[0] else "those meant for use among "
    yield f"{leader} ranks first of {among}the {field} estimators: {standing}."


def _head_to_head(run: RunView, leader: str, rival: str) -> Iterator[str]:
    duels = run.judged_pairs.filter(pl.col("n") > 0, estimator=leader, rival=rival)
    if duels.is_empty():
        yield f"{leader} and {rival} answered no data set in common, so they cannot be compared."
        return
    real = [result for result in (WIN, LOSS) if _is_real(run, duels, result)]
    for result in real:
        winner, loser = (leader, rival) if result == WIN else (rival, leader)
        rows = run.judged_pairs.filter(estimator=winner, rival=loser, result=WIN)
        place = where(run, rows["cell"].to_list(), duels["cell"].to_list())
        if (rows["margin"] < _NEGLIGIBLE * rows["rival_value"].abs()).all():
            place += f", but by under {_NEGLIGIBLE:.0%}"
        turn = "The order changes: " if result != real[0] else ""
        yield f"{turn}{winner} {_beat(run, loser)}{place}: {_against(run, rows)}."
    rest = duels.filter(~pl.col("result").is_in(real))
    if rest.is_empty():
        return
    if real:
        others = f"other {len(rest):,} settings" if len(rest) > 1 else "other setting"
        yield f"The study cannot tell them apart in the {others}{_by_chance(rest)}."
    else:
        cells = rest["cell"].to_list()
        place = (
            " in either setting" if len(cells) == 2 else f" in any of the {len(cells):,} settings"
        )
        place = where(run, cells, cells) if len(cells) == 1 else place
        yield (
            f"The study cannot tell {leader} from {rival}"
            f"{place}{_by_chance(rest)}: {_against(run, rest)}."
        )
    yield from _to_settle(run, rest.filter(result=TIE))


def _is_real(run: RunView, duels: pl.DataFrame, result: str) -> bool:
    rows = duels.filter(result=result)
    strongest = abs(rows["z"].fill_null(0).to_numpy()).max(initial=0)
    return is_beyond_chance(len(rows), len(duels), strongest, len(run.by_merit) - 1)


def _by_chance(duels: pl.DataFrame) -> str:
    """The settings that have a winner, though too few to mean anything."""
    ahead = [
        f"{duels[side][0]} was ahead in {times:,}"
        for side, result in (("estimator", WIN), ("rival", LOSS))
        if (times := len(duels.filter(result=result)))
    ]
    return f" ({' and '.join(ahead)}, which among several settings may be chance)" if ahead else ""


def _to_settle(run: RunView, ties: pl.DataFrame) -> Iterator[str]:
    if ties.is_empty():
        return
    if ties["z"].is_null().all() and (ties["margin"] == 0).all():
        yield "Where they tie, their scores are the same on all that both answered."
        return
    ratio = ties["value"] / ties["rival_value"]
    is_a_mean_size = is_size(run.judge.metric) and run.judge.metric not in MEDIANS.values()
    if is_a_mean_size and ((ratio.log().abs() > math.log(_WILD)) & (ties["n"] >= _FEW)).any():
        yield "Where one figure is many times the other, that rests on a few wild estimates."
    made = ties["cell"].replace_strict(run.study["replicates_by_cell"])
    needed = (ties["replicates_to_settle"] * made / ties["n"]).fill_null(float("inf")).sort()
    middle, most = needed[(len(needed) - 1) // 2], _TOO_MANY * max(made)
    what = "the tie" if len(ties) == 1 else "half of those ties"
    if max(made) < _FEW:
        yield (
            f"With {words.counted(max(made), 'replicate')}, only a very large difference could "
            "show."
        )
    elif middle > most:
        yield f"It would take over {most:,} replicates to settle {what}."
    else:
        yield f"About {float(f'{middle:.2g}'):,.0f} replicates would settle {what}."


def _beat(run: RunView, loser: str) -> str:
    if run.judged_measure.is_typical_error:
        return f"was more accurate than {loser}"
    return f"beat {loser} on {run.judged_measure.noun}"


def _had(run: RunView, values: pl.Series) -> str:
    measure = run.judged_measure
    shown = span(values, measure.say)
    return (
        f"was typically off by {shown}"
        if measure.is_typical_error
        else f"had {measure.noun} {shown}"
    )


def _against(run: RunView, duels: pl.DataFrame) -> str:
    measure = run.judged_measure
    own, rival = (span(duels[name], measure.say) for name in ("value", "rival_value"))
    return (
        f"{'typically off by' if measure.is_typical_error else measure.noun} {own}, against {rival}"
    )


def _subject(run: RunView, quantity: str) -> str:
    name = words.without_unit(words.meaning(quantity, run.study.get("quantities", {})))[0]
    return f"{name} ({quantity})" if name else quantity


def _without_a_verdict(run: RunView) -> list[str]:
    """With no truth there is no error, only how often a test rejects, or a mean."""
    if (asked := run.study.get("judge", {})).get("quantity") or asked.get("metric"):
        return [
            f"No estimator has a value of {run.judge.metric} for "
            f"{run.judge.quantity or 'any quantity'}, so none is "
            f"ranked.{needs_of(run.judge.metric)}"
        ]
    for quantity in run.quantities[:1]:
        for measure in run.measures(quantity):
            values = run.measured(quantity, measure)["value"].drop_nulls()
            if len(values := values.filter(values.is_finite())):
                return [
                    f"No true value is known for {_subject(run, quantity)}, so no estimator is "
                    "ranked.",
                    f"Its {measure.noun} was {span(values, words.number)}.",
                ]
    return ["No estimate could be scored, so this study has no conclusion."]
