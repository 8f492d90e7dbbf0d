"""An R function as a scenario."""

from collections.abc import Iterator
from typing import Any

import numpy as np
import polars as pl

from simbench import ANY_SURVEY, RScript, Scenario, Simulation, Truth


class R(RScript, Scenario):
    """The function simulate of an R script, which returns list(survey = ..., truth = ...).

    R stays open between data sets. The function's arguments are parameters.
    """

    makes = ANY_SURVEY
    function = "simulate"

    def simulate(self, rng: np.random.Generator) -> Simulation:
        session = self.call(rng)
        survey, truth = session.table("survey"), session.table("truth")
        assert survey is not None
        assert truth is not None
        return Simulation(survey, dict(_truths(truth)), session.table("held_out"))


def _truths(table: pl.DataFrame) -> Iterator[tuple[str, Truth]]:
    if not {"quantity", "truth"} <= set(table.columns):
        raise ValueError(f"the truth needs the columns quantity and truth, not {table.columns}")
    by_quantity: dict[str, list[dict[str, Any]]] = {}
    for row in table.iter_rows(named=True):
        by_quantity.setdefault(row["quantity"], []).append(row)
    for quantity, rows in by_quantity.items():
        values = np.array([row["truth"] for row in rows], dtype=float)
        units = [row.get("unit") for row in rows]
        kind: Any = rows[0].get("kind") or "value"
        if units == [None]:
            yield quantity, Truth(values[0], kind=kind)
        elif all(unit is None for unit in units):
            yield quantity, Truth(values, kind=kind)
        elif all(str(unit).removesuffix(".0").isdecimal() for unit in units):
            yield quantity, Truth(values, np.array(units, dtype=float).astype(int), kind)
        else:
            yield quantity, Truth(values, np.array(units), kind)
