"""The search on metrics with a known curve and noise, which need no fits."""

import math

import numpy as np
import polars as pl
import pytest
from scipy import stats

from simbench.design.costs import Costs
from simbench.design.ranges import ranges_of
from simbench.design.search import Question, Search
from simbench.design.space import read_space
from simbench.design.targets import Measured, Target
from simbench.design.trials import Trial
from simbench.scoring.pooling import measure, pool

RMSE = Target("", "q", "rmse", at_most=0.05)


def search(ranges, scores, *, costs=None, budget=None, seed=0):
    """`scores` maps each target to a function that draws its scores at a design."""
    space = read_space(ranges, "")
    prices = Costs.read(costs or {}, space, {}, "")
    space = prices.reaching(budget, space) if budget else space

    def trial(replicates, stage):
        def measured(design, n):
            for k, (target, draw) in enumerate(scores.items()):
                rng = np.random.default_rng([seed, design, stage, k])
                values = draw(rng, n, **space.point(design)).astype(float)
                yield target, Measured(**measure(*pool(target.metric, values)))

        none = pl.DataFrame()
        return [Trial(d, stage, n, dict(measured(d, n)), none, none) for d, n in replicates.items()]

    question = Question(space, prices.of(space), budget or math.inf, list(scores), 0.05, 20_000)
    outcome = Search(question, trial, np.random.default_rng(seed), lambda *_: None).run()
    return outcome, space.point(outcome.final.design), space


def mean_error(rng, size, n):
    return abs(rng.normal(0, n**-0.5, size))


def nested_error(rng, size, sites, visits):
    return abs(rng.normal(0, math.sqrt(0.25 / sites + 1 / (sites * visits)), size))


def coverage(bias):
    return lambda rng, size, n: abs(rng.normal(bias * math.sqrt(n), 1, size)) < 1.96


@pytest.mark.long
def test_the_range_holds_the_closed_form_as_often_as_it_claims():
    found = [search({"n": {"min": 10, "max": 9000}}, {RMSE: mean_error}, seed=s) for s in range(20)]
    ranges = [ranges_of(space, outcome.assessment)["n"] for outcome, _, space in found]
    assert all(point["n"] == pytest.approx(400, rel=0.1) for _, point, _ in found)
    assert sum(low <= 400 <= high for low, high in ranges) >= stats.binom.ppf(0.01, 20, 0.95)


def test_replicates_go_where_the_answer_is():
    outcome, _, space = search({"n": {"min": 10, "max": 9000}}, {RMSE: mean_error})
    near = [t.replicates for t in outcome.trials if 300 < space.point(t.design)["n"] < 530]
    assert sum(near) > 0.85 * sum(t.replicates for t in outcome.trials)
    assert outcome.final.stage > 0


def test_a_window_between_noise_and_falling_coverage_is_found():
    covers = Target("", "q", "coverage_95", at_least=0.85)  # up to n = 840
    scores = {RMSE: mean_error, covers: coverage(0.03)}
    outcome, point, _ = search({"n": {"min": 10, "max": 50_000}}, scores)
    assert outcome.is_feasible
    assert point["n"] == pytest.approx(400, rel=0.1)


def test_requirements_that_exclude_each_other_are_infeasible():
    covers = Target("", "q", "coverage_95", at_least=0.85)  # up to n = 76
    scores = {RMSE: mean_error, covers: coverage(0.1)}
    assert not search({"n": {"min": 10, "max": 50_000}}, scores)[0].is_feasible


@pytest.mark.slow
def test_sites_and_visits_follow_cochrans_allocation():
    """The best number of visits is sqrt(9 / 1 x 1 / 0.25) = 6, with 167 sites, for 2,500."""
    ranges = {"sites": {"min": 10, "max": 2000}, "visits": {"min": 1, "max": 20}}
    _, point, _ = search(ranges, {RMSE: nested_error}, costs={"sites": 9, "sites * visits": 1})
    assert point["sites"] * (9 + point["visits"]) == pytest.approx(2500, rel=0.1)
    assert 0.25 / point["sites"] + 1 / (point["sites"] * point["visits"]) < 1.1 * 0.05**2


def test_a_budget_is_spent_to_the_last_unit_where_more_is_better():
    aim = {Target("", "q", "rmse", sense=1): mean_error}
    ranges = {"n": {"min": 10, "max": 90_000}}
    assert search(ranges, aim, costs={"n": 3}, budget=10_000)[1] == {"n": 3333}


def test_a_budget_is_left_unspent_where_more_is_worse():
    aim = {Target("", "q", "coverage_95", sense=-1): coverage(0.1)}
    assert search({"n": {"min": 10, "max": 9000}}, aim, budget=5000)[1]["n"] < 30


def test_the_cheaper_gear_loses_if_it_is_noisy_enough():
    def error(rng, size, n, gear):
        return mean_error(rng, size, n) * {"net": 1, "eye": 2}[gear]

    ranges = {"n": {"min": 10, "max": 9000}, "gear": ["eye", "net"]}
    _, point, _ = search(ranges, {RMSE: error}, costs={"n": 1, "gear": {"eye": 0, "net": 500}})
    assert point == {"n": pytest.approx(400, rel=0.25), "gear": "net"}
