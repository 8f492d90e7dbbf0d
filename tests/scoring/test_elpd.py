import numpy as np
import pytest

from simbench.scoring.elpd import Elpd, best_elpd, compare_elpd


def loo(*values, observations=None):
    return Elpd(np.array(values, dtype=float), "psis_loo", observations)


def test_the_difference_its_error_its_z_score_and_the_share_of_wins():
    elpds = {1: loo(-1, -2, -3), 2: loo(0, 0, -3), 3: loo(0, 0, 0)}
    rows = compare_elpd(elpds, {1: loo(-2, -4, -6), 2: loo(0, 0, 0)})
    assert {row["metric"]: row["value"] for row in rows} == pytest.approx(
        {
            "delta_elpd": (6 - 3) / 2,
            "delta_elpd_se": (3**0.5 + 3) / 2,
            "delta_elpd_z": (6 / 3**0.5 - 1) / 2,
            "elpd_wins": 0.5,
        }
    )
    assert {row["n"] for row in rows} == {2}


@pytest.mark.parametrize(
    "other",
    [loo(0, 0, observations="binned"), loo(0, 0, 0), Elpd(np.zeros(2), "held_out")],
)
def test_different_observations_are_not_compared(other):
    elpds = {1: loo(-1, -2, observations="exact")}
    assert compare_elpd(elpds, {1: other}) == []
    assert best_elpd({"a": elpds, "b": {1: other}})["a"].is_empty()


def test_each_replicate_has_one_win_to_share():
    elpds = {"a": {1: loo(0), 2: loo(-1)}, "b": {1: loo(-1), 2: loo(-1)}, "c": {1: loo(-2)}}
    best = {label: table["value"].to_list() for label, table in best_elpd(elpds).items()}
    assert best == {"a": [1, 0.5], "b": [0, 0.5], "c": [0]}
