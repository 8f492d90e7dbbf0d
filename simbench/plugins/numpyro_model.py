"""Estimators written as a bare NumPyro model."""

import inspect
from collections.abc import Callable, Mapping
from typing import Any, ClassVar

import numpy as np
from pydantic import Field

from simbench import inference
from simbench.estimates import Fit
from simbench.plugins.functions import Function, plugin_of
from simbench.plugins.protocols import Estimator
from simbench.plugins.truth import Truth
from simbench.surveys.survey import ANY_SURVEY, Survey, SurveyKind

Preparer = Callable[[Survey], Mapping[str, Any]]


class _ModelEstimator(Estimator):
    function: ClassVar[Function]
    prepare: ClassVar[Preparer | None]
    arguments: ClassVar[tuple[str, ...]]

    engine: inference.Engine = "auto"
    """auto is smc for up to 12 parameters, and nuts for more or if smc fails. mle has no priors."""
    ess: int = Field(1000, ge=1000, le=100_000)
    """The effective sample size to aim for."""

    def needs(self) -> dict[str, str]:
        columns = () if type(self).prepare else self.arguments
        return {name: "the model" for name in columns if name not in self.reads.columns}

    def fit(self, survey: Survey, rng: np.random.Generator) -> Fit:
        fitted = inference.fit_model(
            type(self).function, self._data(survey), rng, engine=self.engine, ess=self.ess
        )
        rows = np.arange(1, len(survey) + 1)
        return fitted.to_fit(
            {
                name: fitted.estimate(name, rows if shape == rows.shape else None)
                for name, shape in fitted.sites.items()
                if len(shape) < 2
            }
        )

    def calibration_trial(
        self, survey: Survey, rng: np.random.Generator
    ) -> tuple[Mapping[str, Truth | float], Fit]:
        truth, fitted = inference.fit_prior_draw(
            type(self).function, self._data(survey), rng, engine=self.engine
        )
        return {name: Truth(value) for name, value in truth.items()}, fitted.to_fit()

    def _data(self, survey: Survey) -> dict[str, Any]:
        prepare = type(self).prepare
        data = prepare(survey) if prepare else {n: _column(survey, n) for n in self.arguments}
        options = {k: v for k, v in self if k not in _ModelEstimator.model_fields}
        return {**data, **options}


def numpyro_model(
    *, reads: SurveyKind = ANY_SURVEY, data: Preparer | None = None
) -> Callable[[Function], type[Estimator]]:
    """Make an estimator of a NumPyro model, whose sites are its quantities.

    Arguments with defaults are its options. The others are the survey's columns of those names,
    or else what `data(survey)` returns.
    """

    def build(function: Function) -> type[Estimator]:
        parameters = inspect.signature(function).parameters.values()
        arguments = tuple(each.name for each in parameters if each.default is each.empty)
        prepare = data and staticmethod(data)
        attributes = {"reads": reads, "arguments": arguments, "prepare": prepare}
        return plugin_of(function, _ModelEstimator, arguments, attributes)

    return build


def _column(survey: Survey, name: str) -> Any:
    """Numbers, with NaN for empty cells, or the levels of a text column counted from 0."""
    cells = survey.table[name]
    if cells.dtype.is_integer() and not cells.has_nulls():
        return cells.to_numpy()
    if cells.dtype.is_numeric() or cells.dtype.to_python() is bool:
        return survey.numbers(name, allow_empty=True)
    return np.unique(survey.labels(name), return_inverse=True)[1]
