"""Turning an estimator whose options have several values into one estimator for each."""

import itertools
import math
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from simbench.errors import InputError
from simbench.plugins.protocols import Estimator
from simbench.plugins.registry import Catalogue
from simbench.plugins.settings import validate
from simbench.study.cells import check_grid_values, show
from simbench.study.schema import EstimatorKeys, Setup

_MOST_ESTIMATORS = 1000


def expand_estimator_grids(
    file: Setup, catalogue: Catalogue[Estimator], source: str, folder: Path
) -> dict[str, list[str]]:
    """Rewrite the file's estimators, and return the labels that each of its tables stands for."""
    labels: dict[str, list[str]] = {}
    expanded: dict[str, dict[str, Any]] = {}
    for label, table in file.estimators.items():
        place = f"{source}, [estimators.{label}]"
        reserved = {key: table[key] for key in table if key in EstimatorKeys.model_fields}
        keys = validate(EstimatorKeys, reserved, noun="key", place=lambda _: place)  # noqa: B023
        options = {key: table[key] for key in table if key not in reserved}
        plugin = catalogue.get(keys.use or label, place)
        grid = _take_grid(plugin, options, keys, place, folder)
        labels[label] = []
        for values in itertools.product(*grid.values()):
            point = dict(zip(grid, values, strict=True))
            name = "/".join([label, *(f"{key}={show(point[key])}" for key in sorted(point))])
            if name in expanded:
                raise InputError(f'{place}: two estimators are labelled "{name}". Rename one.')
            expanded[name] = (
                reserved | options | point | ({"use": keys.use or label} if grid else {})
            )
            labels[label].append(name)
    file.estimators = expanded
    if file.baseline in labels:
        file.baseline = labels[file.baseline][0]
    return labels


def _take_grid(
    plugin: type[Estimator], options: dict[str, Any], keys: EstimatorKeys, place: str, folder: Path
) -> dict[str, list[Any]]:
    """Take from `options` its `grid` table, and each list given for an option that is no list."""
    grid = {}
    if "grid" not in plugin.model_fields and isinstance(options.get("grid"), dict):
        grid = options.pop("grid")
    for key, values in grid.items():
        check_grid_values(key, values, f"{place}, grid")
        if key in options:
            raise InputError(f"{place}: {key} is in its grid too. Keep one.")
    by_cell = {key: value for table in keys.by_cell.values() for key, value in table.items()}
    while True:
        first = by_cell | options | {key: values[0] for key, values in grid.items()}
        key = _first_refused(plugin, first, folder)
        values = options.get(key or "")
        if key is None or not isinstance(values, list):
            break
        if all(_first_refused(plugin, first | {key: value}, folder) == key for value in values):
            break
        check_grid_values(key, values, place)
        grid[key] = options.pop(key)
    for key in grid.keys() & by_cell.keys():
        raise InputError(f"{place}: {key} has several values, and is set by_cell too. Keep one.")
    if (size := math.prod(map(len, grid.values()))) > _MOST_ESTIMATORS:
        raise InputError(
            f"{place}: this makes {size:,} estimators, above the limit of {_MOST_ESTIMATORS:,}. "
            "Use fewer values."
        )
    return grid


def _first_refused(plugin: type[Estimator], options: Mapping[str, Any], folder: Path) -> str | None:
    refused: list[str | None] = [None]

    def note(key: str | None) -> str:
        refused.append(key)
        return ""

    try:
        validate(plugin, options, noun="option", place=note, folder=folder)
    except InputError:
        return refused[-1]
    return None
