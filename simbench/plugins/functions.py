"""Plugins written as plain functions."""

import inspect
import typing
from collections.abc import Callable, Collection, Mapping
from typing import Any, ClassVar, TypeVar

import numpy as np
import pydantic

from simbench.estimates import Fit, as_fit
from simbench.plugins.protocols import Estimator, Plugin, Scenario
from simbench.plugins.truth import Simulation
from simbench.surveys.survey import ANY_SURVEY, Survey, SurveyKind

Function = Callable[..., Any]
P = TypeVar("P", bound=Plugin)


class _FunctionEstimator(Estimator):
    function: ClassVar[Function]
    takes_rng: ClassVar[bool]

    def fit(self, survey: Survey, rng: np.random.Generator) -> Fit:
        random = {"rng": rng} if self.takes_rng else {}
        return as_fit(type(self).function(survey, **random, **dict(self)))


class _FunctionScenario(Scenario):
    function: ClassVar[Function]

    def simulate(self, rng: np.random.Generator) -> Simulation:
        made = type(self).function(rng, **dict(self))
        return made if isinstance(made, Simulation) else Simulation(*made)


def estimator(*, reads: SurveyKind = ANY_SURVEY) -> Callable[[Function], type[Estimator]]:
    """Make an estimator of `function(survey, rng, ...)`, whose other arguments are options."""

    def build(function: Function) -> type[Estimator]:
        names = list(inspect.signature(function).parameters)
        attributes = {"reads": reads, "takes_rng": "rng" in names}
        return plugin_of(function, _FunctionEstimator, [*names[:1], "rng"], attributes)

    return build


def scenario(*, makes: SurveyKind = ANY_SURVEY) -> Callable[[Function], type[Scenario]]:
    """Make a scenario of `function(rng, ...)`, which returns a survey table and the truth."""

    def build(function: Function) -> type[Scenario]:
        given = list(inspect.signature(function).parameters)[:1]
        return plugin_of(function, _FunctionScenario, given, {"makes": makes})

    return build


def plugin_of(
    function: Function, base: type[P], given: Collection[str], attributes: Mapping[str, Any]
) -> type[P]:
    """A subclass of `base` whose settings are the function's arguments, but for those `given`."""
    hints = typing.get_type_hints(function, include_extras=True)
    fields: dict[str, Any] = {}
    for name, argument in inspect.signature(function).parameters.items():
        if name not in given and argument.kind not in (
            argument.VAR_POSITIONAL,
            argument.VAR_KEYWORD,
        ):
            default = ... if argument.default is argument.empty else argument.default
            guessed = type(default) if isinstance(default, int | float | str) else Any
            fields[name] = (hints.get(name, guessed), default)
    built = pydantic.create_model(
        function.__name__,
        __base__=base,
        __module__=function.__module__,
        __doc__=function.__doc__ or "",
        **fields,
    )
    for name, value in {**attributes, "function": staticmethod(function)}.items():
        setattr(built, name, value)
    return built
