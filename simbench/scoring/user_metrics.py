"""A user's own metrics: functions whose arguments name columns of `estimates`."""

import inspect
import re
from collections.abc import Callable, Collection, Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import polars as pl
from numpy.typing import NDArray

from simbench.arrays import Floats, Ints
from simbench.dependencies.scope import Scope, within
from simbench.errors import InputError, suggest
from simbench.faults import cause_of
from simbench.plugins.files import import_file
from simbench.plugins.functions import Function, named_arguments
from simbench.scoring.names import is_metric
from simbench.scoring.resampling import bootstrap_error
from simbench.scoring.spread import by_name

GivenMetric: TypeAlias = str | Path | Callable[..., Any]
"""A function; a file of them; or one in a file, as `metrics.py:loss`."""
GivenMetrics: TypeAlias = GivenMetric | Sequence[GivenMetric] | Mapping[str, GivenMetric]
Columns: TypeAlias = Mapping[str, NDArray[Any]]

_COLUMNS = ("estimate", "truth", "mean", "sd", "p_value", "replicate", "unit")
_OTHER_NAMES = {"se": "sd", "lower": "lower_95", "upper": "upper_95", "estimates": "estimate"}
_INTERVAL_END = re.compile(r"(lower|upper)_\d+")


@dataclass(frozen=True)
class UserMetric:
    """`columns` has the column for each argument."""

    name: str
    function: Function
    columns: Mapping[str, str]
    scope: Scope | None = None

    @property
    def summary(self) -> str:
        return (inspect.getdoc(self.function) or "").partition("\n")[0]

    def scores(self, estimates: pl.DataFrame, scored: Collection[str]) -> list[pl.DataFrame]:
        """Each replicate's, if it gives a value for each row."""
        found = []
        for _, rows, values in self._by_quantity(estimates, scored):
            if values.ndim:
                valued = rows.select("replicate", "quantity", value=pl.Series(values))
                groups = valued.drop_nans("value").group_by(
                    "replicate", "quantity", maintain_order=True
                )
                metric = pl.lit(self.name).alias("metric")
                found.append(groups.mean().select("replicate", "quantity", metric, "value"))
        return found

    def overall(self, estimates: pl.DataFrame, scored: Collection[str]) -> list[dict[str, Any]]:
        """Rows of a summary, if it gives one number for all the rows."""
        found = []
        for quantity, rows, value in self._by_quantity(estimates, scored):
            if value.ndim == 0:
                with self._running(quantity):
                    measured = self._overall(
                        self._arguments(rows), rows["replicate"].to_numpy(), float(value)
                    )
                found.append({"quantity": quantity, "metric": self.name} | measured)
        return found

    def _by_quantity(
        self, estimates: pl.DataFrame, scored: Collection[str]
    ) -> Iterator[tuple[str, pl.DataFrame, Floats]]:
        if not set(self.columns.values()) <= set(estimates.columns):
            return
        usable = by_name(estimates.drop_nulls(list(set(self.columns.values()))), scored)
        for (quantity,), rows in usable.group_by("quantity", maintain_order=True):
            with self._running(quantity):
                values = self._values(self._arguments(rows))
                if values.shape not in ((), (len(rows),)):
                    raise ValueError(
                        f"it must give one number, or one for each of the {len(rows)} rows"
                    )
            yield quantity, rows, values

    @contextmanager
    def _running(self, quantity: str) -> Iterator[None]:
        try:
            with within(self.scope), np.errstate(all="ignore"):
                yield
        except Exception as error:
            raise InputError(
                f'The metric "{self.name}" fails for {quantity}: {cause_of(error)}. Correct '
                "it, and repeat the command: no fit needs to be made again."
            ) from error

    def _arguments(self, rows: pl.DataFrame) -> Columns:
        return {name: rows[column].to_numpy() for name, column in self.columns.items()}

    def _values(self, columns: Columns) -> Floats:
        """A function that is written for single numbers, as with `if`, is called row by row."""
        try:
            values = self.function(**{name: each.copy() for name, each in columns.items()})
        except (TypeError, ValueError):
            rows = zip(*(each.tolist() for each in columns.values()), strict=True)
            values = [self.function(**dict(zip(columns, row, strict=True))) for row in rows]
        if values is None:
            raise ValueError("it returns nothing")
        return np.asarray(values, dtype=float)

    def _overall(self, columns: Columns, replicates: Ints, value: float) -> dict[str, Any]:
        order = replicates.argsort(kind="stable")
        _, starts, sizes = np.unique(replicates[order], return_index=True, return_counts=True)

        def resampled(picks: Ints) -> Floats:
            ends = sizes[picks].cumsum()
            rows = order[
                np.repeat(starts[picks] - ends + sizes[picks], sizes[picks]) + np.arange(ends[-1])
            ]
            return self._values({name: each[rows] for name, each in columns.items()})

        error = bootstrap_error(lambda picks: list(map(resampled, picks)), len(starts))
        return {"value": value, "mcse": error, "n": len(starts)}


def load_metrics(given: GivenMetrics, folder: Path, place: str) -> tuple[UserMetric, ...]:
    """Files are looked for in `folder`. The keys of a mapping name its metrics."""
    named: list[tuple[str | None, GivenMetric]]
    if isinstance(given, Mapping):
        named = list(given.items())
    elif isinstance(given, str | Path) or callable(given):
        named = [(None, given)]
    elif isinstance(given, Sequence):
        named = [(None, each) for each in given]
    else:
        raise InputError(f'{place}: name a file of functions, as metrics = ["metrics.py"].')
    metrics = []
    for name, each in named:
        functions = list(_functions(each, folder, place))
        if name and len(functions) > 1:
            raise InputError(f'{place}: {each} has several functions. Write "{each}:NAME".')
        for function, scope in functions:
            label = name or getattr(function, "__name__", "<unnamed>")
            metrics.append(UserMetric(label, function, _columns(label, function, place), scope))
    return distinct(metrics, place)


def distinct(metrics: Sequence[UserMetric], place: str) -> tuple[UserMetric, ...]:
    names = [metric.name for metric in metrics]
    for name in names:
        if name.startswith("<"):
            raise InputError(f'{place}: a metric has no name. Give a dict, as {{"loss": ...}}.')
        if is_metric(name) or names.count(name) > 1:
            raise InputError(f'{place}: there is a metric "{name}" already. Rename yours.')
    return tuple(metrics)


def _functions(
    given: GivenMetric, folder: Path, place: str
) -> Iterator[tuple[Function, Scope | None]]:
    if callable(given):
        yield given, None
        return
    file, suffix, chosen = str(given).rpartition(".py")
    if not suffix or not (path := folder / (file + suffix)).is_file():
        raise InputError(
            f'{place}: there is no Python file "{given}" in {folder.resolve()}. Name a file of '
            'metric functions, as "metrics.py", or one of them, as "metrics.py:loss".'
        )
    module, scope = import_file(path.resolve())
    functions = {
        name: value
        for name, value in vars(module).items()
        if inspect.isfunction(value) and value.__module__ == module.__name__ and name[0] != "_"
    }
    if chosen := chosen.removeprefix(":"):
        if chosen not in functions:
            raise InputError(f'{place}: {path} has no "{chosen}". {suggest(chosen, functions)}')
        functions = {chosen: functions[chosen]}
    if not functions:
        raise InputError(f"{place}: {path} has no function. Add one, as def loss(estimate, truth).")
    yield from ((function, scope) for function in functions.values())


def _columns(name: str, function: Function, place: str) -> dict[str, str]:
    columns = {}
    for argument, parameter in named_arguments(function).items():
        column = _OTHER_NAMES.get(argument, argument)
        is_column = column in _COLUMNS or _INTERVAL_END.fullmatch(column)
        if is_column and (parameter.default is parameter.empty or parameter.default is None):
            columns[argument] = column
        elif parameter.default is parameter.empty:
            hint = suggest(argument, [*_COLUMNS, "lower_95", "upper_95"])
            raise InputError(
                f'{place}: the metric "{name}" has an argument "{argument}", which is no column '
                f"of the estimates. {hint} A helper's name should begin with an underscore."
            )
    if not columns:
        raise InputError(f'{place}: the metric "{name}" needs an argument, such as estimate.')
    return columns
