"""How many replicates a cell needs to reach a wanted Monte Carlo error."""

import math

from simbench.scoring.plan import Scoring
from simbench.scoring.uncertainty import shown_error
from simbench.store.tables import Batches, cell_measures
from simbench.study.schema import Precision

_MARGIN, _MOST_GROWTH = 1.1, 4


def replicates_needed(goal: Precision, done: int, records: Batches, scoring: Scoring) -> int:
    """The cell's present number if every estimator's error is small enough, or else a guess."""
    tables = cell_measures("", records, scoring)
    table = tables["summary"]
    if goal.metric not in table["metric"]:
        table = tables["comparisons"]
    rows = table.filter(quantity=goal.quantity, metric=goal.metric).select("value", "mcse", "n")
    worst = 0.0
    for value, mcse, n in rows.iter_rows():
        mcse = shown_error(goal.metric, value, mcse, n)
        worst = max(worst, math.inf if mcse is None or math.isnan(mcse) else mcse)
    if worst <= goal.mcse:
        return done
    return math.ceil(done * min(_MARGIN * min(worst / goal.mcse, 10) ** 2, _MOST_GROWTH))
