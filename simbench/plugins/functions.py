"""Plugins written as plain functions."""

import copy
import functools
import inspect
import math
import typing
from collections.abc import Callable, Collection, Mapping
from typing import Annotated, Any, ClassVar, TypeVar

import numpy as np
import pydantic

from simbench import inference
from simbench.estimates import Fit, as_fit
from simbench.plugins.objects import can_be_checked, is_object, object_type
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
        fit = as_fit(type(self).function(survey, **random, **arguments_of(self)))
        if fit.ess is None and any(each.draws is not None for each in fit.estimates.values()):
            return inference.diagnose_if_correlated(fit)
        return fit


class _FunctionScenario(Scenario):
    function: ClassVar[Function]

    def simulate(self, rng: np.random.Generator) -> Simulation:
        made = type(self).function(rng, **arguments_of(self))
        if isinstance(made, Simulation):
            return made
        if not isinstance(made, tuple | list) or len(made) not in (2, 3):
            raise TypeError(
                "a scenario must return the survey and the truth, as in "
                f'`return {{"y": y}}, {{"mu": mu}}`, and not a {type(made).__name__}'
            )
        return Simulation(*made)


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
    taken = {*dir(base), *base.__class_vars__}
    fields: dict[str, Any] = {}
    for name, argument in named_arguments(function).items():
        if name in given:
            continue
        default = ... if argument.default is argument.empty else argument.default
        if isinstance(default, np.generic):
            default = default.item()
        kind = _type_of(function, name, default)
        if name in taken or name.startswith(("_", "model_")):  # the class has a use for that name
            fields[f"setting_{name}"] = kind, pydantic.Field(default, alias=name)
        else:
            fields[name] = kind, default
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


def as_function(wrapper: Any) -> Function | None:
    """A plain function for one under `functools.partial` or NumPyro's handlers; or None."""
    if inspect.isfunction(wrapper):
        return wrapper
    signed, inner = None, wrapper
    while not inspect.isfunction(inner):
        if isinstance(inner, functools.partial):
            signed, inner = signed or inner, inner.func
        elif type(inner).__module__.startswith("numpyro") and callable(getattr(inner, "fn", None)):
            inner = inner.fn
        else:
            return None

    @functools.wraps(inner)
    def function(*arguments: Any, **named: Any) -> Any:
        return wrapper(*arguments, **named)

    vars(function)["__signature__"] = inspect.signature(signed or inner)
    return function


def named_arguments(function: Function) -> dict[str, inspect.Parameter]:
    """All but `*args` and `**kwargs`."""
    return {
        name: argument
        for name, argument in inspect.signature(function).parameters.items()
        if argument.kind not in (argument.VAR_POSITIONAL, argument.VAR_KEYWORD)
    }


def arguments_of(plugin: Plugin) -> dict[str, Any]:
    """The settings by argument. Arrays and lists are copies, which a replicate is free to alter."""
    arguments = {}
    for name, info in type(plugin).model_fields.items():
        value = getattr(plugin, name)
        is_mutable = isinstance(value, np.ndarray | list | dict)
        arguments[info.alias or name] = copy.deepcopy(value) if is_mutable else value
    return arguments


def _type_of(function: Function, name: str, default: Any) -> Any:
    """The argument's annotation, or else a guess from its default."""
    namespace = getattr(inspect.unwrap(function), "__globals__", {})
    annotation = _annotation(function, name, namespace)
    if default is not ... and is_object(default):
        return object_type(default, namespace, annotation)
    if isinstance(default, float) and not math.isfinite(default):
        return Annotated[float, pydantic.Field(allow_inf_nan=True)]
    if annotation is None and isinstance(default, int | float | str):
        return type(default)
    if annotation is None or not can_be_checked(annotation):
        return object_type(None if default is ... else default, namespace, annotation)
    return annotation


def _annotation(function: Function, name: str, namespace: dict[str, Any]) -> Any:
    """Only this one is looked up, since another may name a type that was never imported."""

    def holder() -> None: ...

    annotations = getattr(function, "__annotations__", {})
    if name not in annotations:
        return None
    holder.__annotations__ = {name: annotations[name]}
    try:
        return typing.get_type_hints(holder, namespace, include_extras=True)[name]
    except NameError:
        return None
