from pathlib import Path

import numpy as np
import polars as pl
import pytest

import simbench
from simbench import InputError

NORMAL = '[scenario]\nuse = "normal"\n'
RSIMSUM = {  # its name: ours, the column, and the factor
    "nsim": ("bias", "n", 1),
    "thetamean": ("estimate", "value", 1),
    "thetamedian": ("estimate", "q50", 1),
    "se2mean": ("model_variance", "value", 1),
    "se2median": ("model_variance", "q50", 1),
    "bias": ("bias", "value", 1),
    "rbias": ("relative_bias", "value", 0.01),
    "empse": ("empirical_se", "value", 1),
    "mse": ("mse", "value", 1),
    "relprec": ("relative_precision", "value", 1),
    "modelse": ("model_se", "value", 1),
    "relerror": ("se_error", "value", 1),
    "cover": ("coverage_95", "value", 1),
    "becover": ("bias_eliminated_coverage_95", "value", 1),
    "power": ("power", "value", 1),
}


@pytest.mark.slow
def test_score_reproduces_rsimsum(reference, cli):
    roles = ["estimate=b", "replicate=dataset", "estimator=method"]
    done = cli(
        "score", reference / "published/misim.csv", "--truth=0.5", *(f"--column={r}" for r in roles)
    )
    assert done.returncode == 0, done.stderr
    results = simbench.load("results/misim")
    published = pl.read_csv(reference / "published/misim_rsimsum.csv", null_values="NA")
    assert len(published) == 45
    for stat, value, mcse, method in published.select("stat", "est", "mcse", "method").rows():
        metric, column, factor = RSIMSUM[stat]
        table = results.comparisons if stat == "relprec" else results.summary
        row = table.filter(estimator=method, metric=metric).row(0, named=True)
        assert factor * row[column] == pytest.approx(value, abs=6e-8), (stat, method)
        assert mcse is None or factor * row["mcse"] == pytest.approx(mcse, abs=1.5e-7)


def test_scoring_a_runs_own_estimates_gives_its_summary(study_file):
    run = simbench.run(study_file(NORMAL + "[estimators.mean]"), replicates=20, workers=1)
    scored = simbench.score(run.estimates.to_pandas())
    both = run.summary.filter(quantity="mu").join(scored.summary, ["cell", "metric"], "left")
    np.testing.assert_allclose(
        both.select("value", "mcse"), both.select("value_right", "mcse_right")
    )


def test_score_counts_empty_estimates_and_refuses_repeats():
    table = pl.DataFrame({"replicate": ["a", "b", "c"], "estimate": [1.0, None, 4], "truth": 2})
    bias = simbench.score(table).summary.filter(metric="bias").row(0, named=True)
    assert (bias["value"], bias["n"], bias["failed"]) == (0.5, 2, 1)
    with pytest.raises(InputError, match="row 4: it repeats row 1"):
        simbench.score(pl.concat([table, table]))
    with pytest.raises(InputError, match="--truth NUMBER"):
        simbench.score(table.drop("truth"))


@pytest.mark.slow
def test_simulate_writes_what_the_estimator_saw(study_file, cli):
    study = study_file(NORMAL + "[cells.a]\n[cells.b]\nmu = 9\n[estimators.mean]")
    estimates = simbench.run(study, replicates=2, workers=1).estimates.filter(cell="b")
    assert cli("simulate", study, "--cell=b", "--replicate=2", "--out=b.csv").returncode == 0
    assert pl.read_csv("b.csv")["y"].mean() == pytest.approx(estimates["estimate"][1])
    assert pl.read_csv("b_truth.csv").row(0) == ("mu", None, 9)
    refused = cli("simulate", study, "--cell=a", "--out=b.csv")
    assert (refused.returncode, "holds something else" in refused.stderr) == (2, True)
    with pytest.raises(InputError, match=r"--cell: name one cell\. Choose from: a, b"):
        simbench.simulate(study)


def test_replay_is_exact_and_says_when_the_code_has_changed(study_file):
    study = study_file(NORMAL + "[estimators.mean]\nnoise = 1.0")
    results = simbench.run(study, seed=5, replicates=3, workers=1)
    again = simbench.replay(results.path, replicate=3)
    assert again.estimates["estimate"].item() == results.estimates["estimate"][2]
    assert "exactly the stored ones" in again.notes[-1]
    assert simbench.replay(study, replicate=3, seed=5).estimates.equals(again.estimates)
    Path("toys.py").write_text(Path("toys.py").read_text().replace("+ self.shift", "+ 1"))
    assert "the code has changed" in simbench.replay(results.path, replicate=3).notes[-1]


def test_replay_opens_the_debugger_where_the_fit_fails(study_file, cli):
    study = study_file(NORMAL + "mu = 50\n[estimators.moody]")
    done = cli("replay", study, "--pdb", stdin="p 'rows', len(survey)\nq\n")
    assert (done.returncode, "('rows', 25)" in done.stdout) == (1, True)
    assert "ZeroDivisionError" in done.stderr


@pytest.mark.slow
def test_cells_run_until_their_monte_carlo_error_is_small_enough(study_file):
    goal = 'replicates = { mcse = 0.02, quantity = "mu", metric = "bias", min = 10, max = 300 }\n'
    study = study_file(goal + NORMAL + "[grid]\nn = [1, 25, 10000]\n[estimators.mean]")
    results = simbench.run(study, workers=1)
    (_, noisy), (mcse, middling), (_, quiet) = results.summary.filter(metric="bias")[
        "mcse", "n"
    ].rows()
    assert (noisy, quiet) == (300, 10)
    assert mcse <= 0.02
    assert 60 < middling < 200  # 1 / (25 x 0.02^2) is 100
    assert results.manifest["study"]["precision"]["unmet"] == ["n=1"]
    assert len(simbench.run(study, replicates=400, workers=1).fits) == 1200
    assert simbench.run(study, workers=1).summary["value"].equals(results.summary["value"])


@pytest.mark.parametrize(
    ("goal", "message"),
    [
        ('quantity = "nu", metric = "bias"', 'unknown quantity "nu"'),
        ('quantity = "mu", metric = "coverage95"', 'Did you mean "coverage_95"'),
        ('quantity = "mu", metric = "bias", min = 9, max = 3', "above max"),
    ],
)
def test_an_impossible_goal_is_refused(study_file, goal, message):
    with pytest.raises(InputError, match=message):
        simbench.run(study_file(f"replicates = {{ mcse = 1, {goal} }}\n{NORMAL}[estimators.mean]"))


def test_use_takes_functions_and_classes_whatever_their_names():
    class Middle(simbench.Estimator):
        reads = simbench.ANY_SURVEY

        def fit(self, survey, rng):
            return simbench.Fit({"mu": simbench.Estimate(3.0)})

    def removal(data, by=1.0):  # named like a bundled estimator, and not its first argument
        return {"mu": by * len(data)}

    estimators = {
        "class": {"use": Middle},
        "twice": {"use": removal, "by": 2.0},
        "one": {"use": lambda survey: {"mu": 1.0}},
        "two": lambda survey: {"mu": 2.0},
    }
    scenario = {"use": lambda generator, n=5: ({"x": generator.random(n)}, {"mu": 1.0}), "n": 4}
    results = simbench.run(
        {"scenario": scenario, "estimators": estimators}, replicates=1, workers=1
    )
    found = dict(results.estimates.select("estimator", "estimate").rows())
    assert found == {"class": 3, "twice": 8, "one": 1, "two": 2}
    with pytest.raises(simbench.InputError, match=r"must subclass simbench\.Scenario"):
        simbench.run({"scenario": {"use": Middle}, "estimators": estimators})
