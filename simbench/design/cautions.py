"""The warnings that head an answer: why it may not mean what it seems to."""

from collections.abc import Iterator, Mapping, Sequence

from simbench.design.causes import untestable
from simbench.design.costs import choice_text
from simbench.design.plan import Design
from simbench.design.search import Outcome
from simbench.design.targets import Target
from simbench.design.trials import Trial, look_up
from simbench.design.wording import settings_words
from simbench.scoring.names import BIASES, PERCENTS
from simbench.study.cells import ONLY_CELL

_EDGE = 0.02  # of an axis
_LEAST_COVERAGE = 0.9
_LARGEST_LIKELY_RISE = 5
_BLIND_TO_BIAS = ("power", "width_95", "cv", "empirical_se", "model_se", "model_variance")


def about_the_file(design: Design) -> Iterator[str]:
    """Numbers that are allowed, but that were probably meant in other units."""
    file = design.setting.file
    for target in (target for targets in design.targets.values() for target in targets):
        for limit in (target.at_least, target.at_most):
            if target.metric in PERCENTS and limit and abs(limit) < 1:
                yield (
                    f"{target.metric} is in percent, so a limit of {limit:g} means {limit:g}%. "
                    f"Did you mean {100 * limit:g}?"
                )
        for name, by in target.change:
            if by is not None and by >= _LARGEST_LIKELY_RISE:
                yield (
                    f"change is a share, so {name} = {by:g} is a rise of {100 * by:,g}%. Did you "
                    f"mean {by / 100:g}?"
                )
    if file.search and not file.cost and len(design.costs.products) > 1:
        total = " + ".join(name for _, (name,) in design.costs.products)
        yield f"There is no [cost], so the cost is taken to be {total}. Add the real prices."


def about_the_answer(design: Design, outcome: Outcome, idle: Mapping[str, bool]) -> Iterator[str]:
    yield from _idle(design, outcome, idle)
    if outcome.is_feasible:
        yield from _edges(design, outcome, idle)
        yield from _wrong_side(outcome.final)
        yield from _untrustworthy_intervals(outcome.final)
        faults = (untestable(target, outcome.final) for target in outcome.final.measured)
        yield from filter(None, faults)
    if outcome.assessment and not outcome.is_settled:
        yield "The search reached max_replicates with the answer still in doubt."
    if outcome.is_fixed and not outcome.is_settled:
        yield "A result is within two Monte Carlo errors of its limit. Raise replicates to be sure."


def _idle(design: Design, outcome: Outcome, idle: Mapping[str, bool]) -> Iterator[str]:
    point = design.space.point(outcome.final.design)
    numbers = design.setting.shared_numbers(point)
    sizes = {n: v for n, v in numbers.items() if n.startswith("n_") and n not in point and v > 1}
    for name, is_exact in idle.items():
        if not is_exact:
            yield (
                f"{name} made no difference that these simulations could detect, so its value "
                "was chosen mostly by cost."
            )
            continue
        rest = f" The result rests on sizes that were not searched: {settings_words(sizes)}."
        yield (
            f"{name} changes nothing here: its values give identical results."
            f"{rest if sizes else ''} Search another parameter."
        )


def _edges(design: Design, outcome: Outcome, idle: Mapping[str, bool]) -> Iterator[str]:
    """Of two listed choices, one has to win, so that is no news."""
    table = "[smallest]" if design.setting.smallest else "[search]"
    for axis, index in zip(
        design.space.axes, design.space.indices[outcome.final.design], strict=True
    ):
        if (
            not axis.is_numeric
            or idle.get(axis.name)
            or len(axis.values) < (2 if axis.range else 3)
        ):
            continue
        place, value = axis.places[index], axis.values[index]
        is_least_possible = value in (0, 1) and isinstance(value, int)
        if place >= 1 - _EDGE or (place <= _EDGE and not is_least_possible):
            end, beyond = ("top", "above") if place > 0.5 else ("bottom", "below")
            yield (
                f"{axis.name} = {choice_text(value)} is at the {end} of its range, so the best "
                f"answer may lie {beyond} it. Widen the range in {table}, if that is practical."
            )


def _wrong_side(trial: Trial) -> Sequence[str]:
    """A limit on one side of a bias is met by any amount of the other sign."""
    return [
        f"{target.name} has a sign, and is far below zero: add at_least = {-limit:g} to limit that."
        for target, measured in trial.measured.items()
        if target.metric in BIASES
        and target.at_least is None
        and (limit := target.at_most) is not None
        and measured.value < -limit < 0
    ][:1]


def _untrustworthy_intervals(trial: Trial) -> Sequence[str]:
    """An estimator that is biased or overconfident has high power and narrow intervals."""
    found: dict[str, str] = {}
    for target in (t for t in trial.measured if t.metric in _BLIND_TO_BIAS):
        coverage = look_up(trial.summary, target, "coverage_95")
        if coverage.value + 2 * coverage.mcse < _LEAST_COVERAGE:
            found.setdefault(target.quantity, _low_coverage(target, coverage.value))
    return list(found.values())


def _low_coverage(target: Target, coverage: float) -> str:
    where = "" if target.cell == ONLY_CELL else f" in {target.cell}"
    return (
        f"The 95% intervals for {target.quantity} hold the truth in only {coverage:.0%} of "
        f"surveys{where}. The estimator is biased or too sure of itself, so its {target.metric} "
        "flatters this design. Add a [[require]] on coverage_95, or try another estimator."
    )
