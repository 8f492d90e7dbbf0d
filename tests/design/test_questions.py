"""The questions that planners ask, and the warnings that head an answer."""

import re

import numpy as np
import polars as pl
import pytest
from scipy import stats

import simbench
from simbench.design.loading import load_design

POWER = {"quantity": "mu", "metric": "power", "at_least": 0.8}
SITES = {"n_sites": {"min": 10, "max": 1000}}


@simbench.scenario()
def plots(rng, n_sites: int = 100, n_visits: int = 1, n_teams: int = 2, mu: float = -0.2):
    """Each visit has an error of variance 1. The teams make no difference."""
    y = rng.normal(mu, n_visits**-0.5, n_sites)
    return {"y": y, "visits": np.full(n_sites, n_visits)}, {"mu": simbench.Truth(mu, kind="effect")}


@simbench.estimator()
def z_interval(survey, shrink: float = 1.0):
    """The mean, with a known standard error."""
    mean, error = survey["y"].mean(), shrink * survey["visits"].sum() ** -0.5
    reach = {n: error * stats.norm.ppf(0.5 + n / 200) for n in simbench.interval_levels()}
    ends = {level: (mean - half, mean + half) for level, half in reach.items()}
    return {"mu": simbench.Estimate(mean, intervals=ends)}


@pytest.fixture
def ask(tmp_path):
    def design(*require, scenario=(), estimator=(), **keys):
        keys = {"tolerance": 0.2, "require": list(require), **keys}
        keys["scenario"] = {"use": "plots", **dict(scenario)}
        keys["estimators"] = {"z_interval": dict(estimator)}
        return simbench.design(keys, plugins=[plots, z_interval], out=tmp_path / "out", workers=1)

    return design


def test_a_fixed_design_gets_its_power_at_any_alpha_and_says_what_it_assumed(ask):
    wanted = {"quantity": "mu", "metric": "power", "alpha": 0.02, "alternative": "less"}
    result = ask(wanted, cost={"n_sites": 3}, replicates=400)
    (power,) = result.achieved
    closed_form = stats.norm.cdf(2 - stats.norm.isf(0.02))
    assert power["value"] == pytest.approx(closed_form, abs=3 * power["mcse"])
    assert (result.cost, result.warnings) == (300, [])
    assert re.match(r"Survey 100 sites, once each. You then have an? \d\d% chance", result.sentence)
    assumed = result.answer["assumed"]
    assert "By default: n_sites = 100, n_visits = 1, n_teams = 2, mu = -0.2." in assumed["Scenario"]
    assert assumed["Test"] == ["For mu: alpha = 0.02, one-sided for a decline."]


@pytest.mark.parametrize(
    ("keys", "wanted", "words"),
    [
        ({"scenario": {"mu": 0.0}}, {}, "only the rate of false alarms"),
        ({}, {"alternative": "greater"}, "looks only the other way"),
        ({"estimator": {"shrink": 0.3}}, {}, "hold the truth in only"),
        ({}, {"at_least": 0.95}, "That falls short. The cause is noise: survey more"),
        ({}, {"change": {"mu": 26}}, "Did you mean 0.26?"),
    ],
)
def test_a_power_that_would_mislead_is_explained(ask, keys, wanted, words):
    asked = {"quantity": "mu", "metric": "power", **wanted}
    assert words in ask(asked, replicates=40, **keys).sentence


def test_a_parameter_that_changes_nothing_is_named_with_the_sizes_that_matter(ask):
    wanted = {"quantity": "mu", "metric": "width_95", "at_most": 1}
    (warning,) = ask(wanted, search={"n_teams": {"min": 2, "max": 9}}).warnings
    assert warning.startswith("n_teams changes nothing here")
    assert "n_sites = 100" in warning


def test_an_answer_at_the_edge_of_its_range_says_so(ask):
    wanted = {"quantity": "mu", "metric": "width_95", "at_most": 2}  # 4 sites would do
    (warning,) = ask(wanted, search=SITES).warnings
    assert warning.startswith("n_sites = 10 is at the bottom of its range")


def test_a_percent_limit_that_looks_like_a_share_is_queried_and_blamed_on_noise(ask):
    result = ask({"quantity": "mu", "metric": "mape", "at_most": 0.15}, search=SITES)
    assert result.warnings == [
        "mape is in percent, so a limit of 0.15 means 0.15%. Did you mean 15?"
    ]
    assert "(wanted: at most 0.15%). The cause is noise: raise max" in result.sentence


@pytest.mark.slow
def test_the_smallest_change_between_two_surveys_is_that_of_a_z_test(ask):
    smallest = {"change": {"mu": {"min": 0, "max": 4}}}
    result = ask(POWER, smallest=smallest, scenario={"mu": -0.5}, tolerance=0.05)
    closed_form = stats.norm.ppf([0.975, 0.8]).sum() * np.sqrt(2 / 100) / 0.5
    # Where both intervals lie below zero, the test is of the difference.
    assert result.recommended["change.mu"] == pytest.approx(closed_form, rel=0.1)


@pytest.mark.slow
def test_more_money_never_buys_less_and_the_next_best_designs_are_within_budget(ask):
    result = ask(
        {"quantity": "mu", "metric": "rmse", "at_most": 0.2},
        search=SITES | {"n_visits": [1, 2, 4]},
        cost={"n_sites": 5, "n_sites * n_visits": 1},
        budget=2000,
    )
    frontier = result.curves.sort("cost")["value"]
    assert len(frontier) > 5
    assert frontier.is_sorted(descending=True)
    others = result.answer["next_best"]
    assert len(others) == 3
    for other in others:
        sites, visits = other["design"].values()
        assert other["cost"] == sites * (5 + visits) <= 2000
        assert other["predicted"][0]["value"] == pytest.approx((sites * visits) ** -0.5, rel=0.3)


@pytest.mark.slow
def test_a_pilot_lends_its_covariates_options_and_warnings_unless_the_file_needs_more(
    rng, tmp_path
):
    cover = rng.normal(size=60)
    animals = rng.poisson(np.exp(1 + 0.6 * cover) * rng.gamma(0.5, 2, 60))  # too clumped to fit
    counts = {f"y{k}": rng.binomial(animals, 0.6) for k in (1, 2, 3)}
    options = {"abundance": "cover", "engine": "mle"}
    sheet = pl.DataFrame({"cover": cover, **counts})
    simbench.fit(sheet, "n_mixture", out=tmp_path / "p", options=options)
    keys = {
        "pilot": {"fit": str(tmp_path / "p")},
        "scenario": {"use": "n_mixture", "trinity": False, "n_samples": 120},
        "cost": {"n_samples * n_visits": 1},
        "replicates": 10,
        "require": [
            {"quantity": "abundance[cover]", "metric": "power"},
            {"quantity": "lambda", "metric": "power", "change": {"lambda": -0.7}},
        ],
    }
    result = simbench.design(keys, out=tmp_path / "out", workers=1)
    assert re.match("The pilot's fit warned.*Lack of fit", result.sentence)
    assert (result.cost, [each["value"] for each in result.achieved]) == (360, [1, 1])
    assert "which is about" in result.sentence  # the truth differs between replicates
    assert 'abundance = "cover"' in result.answer["assumed"]["Estimator"][0]

    keys["scenario"]["placement"] = "extremes"
    with pytest.raises(simbench.InputError, match="twin has no use for placement"):
        load_design(keys)


BASE = """[scenario]
use = "trend"
annual_change = -0.03
[estimators.trend]
[[require]]
quantity = "trend"
metric = "power"
at_least = 0.8
"""


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("[[require]]", "[require]", "write [[require]], in double brackets"),
        ("[scenario]", "[[scenario]]", "write [scenario], in single brackets"),
        ("0.8", "80%", "cannot have a % sign. Write 0.8 for a share"),
        ("0.8", '"80%"', 'at_least cannot be "80%". Write a plain number'),
        ("0.8", "90", "such as 0.9"),
        ("0.8", "0,8", "Use a decimal point"),
        ("= 0.8", "=\N{NO-BREAK SPACE}0.8", "has a non-breaking space"),
        ("-0.03", "\N{MINUS SIGN}0.03", "in place of a plain minus"),
        ("-0.03", "-3", "For a decline of 3% a year, write -0.03"),
        ("0.8", "0.8\nchange = { lambda = -26 }", "write change = { lambda = -0.26 }"),
        ("0.8", "0.8\nchange = { annual_change = -0.05 }", "set annual_change = -0.05 in"),
        ("0.8", "0.8\nalpha = 10", "For 10%, write 0.1"),
        ("0.8", "0.8\nsides = 1", 'write alternative = "less"'),
        ("0.8", "0.8\nbudget = 90", "belongs at the top of the file"),
        ("[scenario]", "alpha = 0.1\n[scenario]", "Put it in [[require]]"),
        ('"power"\nat_least = 0.8', '"cv"\nat_most = 20', "For 20%, write 0.2"),
        ('"power"', '"rmse"\nalpha = 0.1', 'alpha goes only with metric = "power"'),
        ("0.8", "0.8\n[smallest]\nannual_change = { min = -0.1, max = 0.1 }", "one side of 0"),
    ],
)
def test_a_slip_is_met_with_its_cause_and_its_fix(tmp_path, old, new, message):
    (path := tmp_path / "design.toml").write_text(BASE.replace(old, new), encoding="utf-8")
    with pytest.raises(simbench.InputError, match=re.escape(message)):
        load_design(path)
