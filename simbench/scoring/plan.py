"""The choices that turn stored fits into tables."""

from collections.abc import Sequence
from dataclasses import asdict, dataclass, field
from typing import Any

from simbench.errors import InputError
from simbench.estimates import as_level
from simbench.scoring.failures import FailureRule
from simbench.scoring.judge import Judge
from simbench.scoring.user_metrics import UserMetric

USUAL_ALPHA = 0.05


@dataclass(frozen=True)
class Scoring:
    """`alphas` is empty unless the user has chosen some."""

    baseline: str
    alphas: tuple[float, ...] = ()
    metrics: tuple[UserMetric, ...] = ()
    judge: Judge = field(default_factory=Judge)
    rule: FailureRule = field(default_factory=FailureRule)

    def described(self) -> dict[str, Any]:
        """Its part of a manifest."""
        return {
            "alpha": self.alphas,
            "metrics": {metric.name: metric.summary for metric in self.metrics},
            "judge": asdict(self.judge),
            "rule": asdict(self.rule),
        }


def checked_alphas(given: float | Sequence[float] | None, place: str) -> tuple[float, ...]:
    alphas = _numbers(given)
    for alpha in alphas:
        if not 0 < alpha < 1:
            raise InputError(
                f"{place}: alpha cannot be {alpha:g}. It should lie between 0 and 1, such as 0.05."
            )
    return tuple(sorted(set(alphas), reverse=True))


def checked_levels(given: float | Sequence[float] | None, place: str) -> tuple[float, ...]:
    try:
        return tuple(sorted(set(map(as_level, _numbers(given)))))
    except ValueError as error:
        raise InputError(f"{place}: {error}.") from None


def _numbers(given: float | Sequence[float] | None) -> list[float]:
    if given is None:
        return []
    return [float(given)] if isinstance(given, int | float) else list(map(float, given))
