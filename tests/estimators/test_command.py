import sys
import time
from pathlib import Path

import numpy as np
import psutil
import pytest
from arviz_stats.base import array_stats

import simbench
from simbench import InputError
from simbench_estimators.command import read_estimates, read_fit


@pytest.fixture
def run(project, study_file):
    def run(script, *arguments, timeout=30):
        project("script.py", "import csv, subprocess, sys, time\n" + script)
        command = [sys.executable, "script.py", *arguments]
        options = f"command = {command!r}\ntimeout = {timeout}"
        study = study_file(f'scenario.use = "normal"\n[estimators.command]\n{options}')
        return simbench.run(study, replicates=1, workers=1)

    return run


def test_it_sees_the_survey_and_no_shell_and_an_edit_is_noticed(run):
    script = "y = [float(row['y']) for row in csv.DictReader(sys.stdin)]\n"
    script += "assert sys.argv[1] == '$HOME; touch x'\nprint(f'quantity,estimate\\nmu,{sum(y)}')"
    total = simbench.simulate(run(script, "$HOME; touch x").path).survey["y"].sum()
    assert simbench.load("results/study").estimates["estimate"].item() == pytest.approx(total)
    edited = run(script.replace("sum(y)", "len(y)"), "$HOME; touch x")
    assert edited.estimates["estimate"].item() == 25
    assert not Path("x").exists()


@pytest.mark.parametrize(
    ("script", "status", "message"),
    [
        ("sys.exit('no luck')", "failed", "status 1: no luck"),
        ("print('too few', file=sys.stderr); sys.exit(3)", "skipped", "too few"),
        ("pass", "failed", "without writing any estimates"),
        ("print('a,b\\n1,2')", "failed", "need the columns quantity and estimate"),
        ("print('quantity,estimate\\nmu,NA')", "failed", "mu has estimates that are NaN"),
    ],
)
def test_its_troubles_are_recorded(run, script, status, message):
    fit = run(script).fits.row(0, named=True)
    assert fit["status"] == status
    assert message in fit["message"]


def test_the_time_limit_stops_it_and_what_it_started(run):
    script = "child = subprocess.Popen(['sleep', '600'])\n"
    script += "print(child.pid, file=open('pid', 'w'), flush=True)\ntime.sleep(600)"
    assert "stopped after 2 seconds" in run(script, timeout=2).fits["message"].item()
    time.sleep(0.2)
    pid = int(Path("pid").read_text())
    assert not psutil.pid_exists(pid) or psutil.Process(pid).status() == psutil.STATUS_ZOMBIE


def test_a_missing_program_is_refused_at_once(study_file):
    study = study_file('scenario.use = "normal"\nestimators.command.command = ["Rscript a.R"]')
    with pytest.raises(InputError, match=r'no program "Rscript a\.R"'):
        simbench.run(study)


def test_draws_become_intervals():
    rows = [f"N,{unit},{draw},{unit * draw}" for draw in range(101) for unit in (7, 2)]
    estimate = read_estimates("\n".join(["quantity,unit,draw,estimate", *rows]).encode())["N"]
    assert estimate.units == [7, 2]
    np.testing.assert_allclose(estimate.intervals[90], [[35, 10], [665, 190]])


def draws_file(chains, *, numbered=True):
    rows = [
        f"mu,{draw},{value}" + f",{chain}" * numbered
        for chain, values in enumerate(chains)
        for draw, value in enumerate(values)
    ]
    return "\n".join(["quantity,draw,estimate" + ",chain" * numbered, *rows]).encode()


@pytest.mark.parametrize("numbered", [True, False])
def test_its_draws_are_diagnosed(rng, numbered):
    noise = rng.normal(size=(4, 500))
    mixed = read_fit(draws_file(noise, numbered=numbered))
    assert (mixed.converged, mixed.chains) == (True, 4)
    assert mixed.ess == pytest.approx(array_stats.ess(noise), rel=0.02)
    apart = noise + np.arange(4)[:, None]
    assert read_fit(draws_file(apart, numbered=numbered)).rhat == pytest.approx(
        array_stats.rhat(apart), rel=0.01
    )
    for poor in (apart, noise.cumsum(axis=1), noise[:1, :50], 0 * noise):
        assert not read_fit(draws_file(poor, numbered=numbered)).converged


def test_a_functions_draws_are_diagnosed_only_if_they_are_a_chain(rng):
    def converged(draws):
        estimator = simbench.estimator()(lambda survey: {"mu": simbench.Estimate.from_draws(draws)})
        return estimator().fit(None, rng).converged

    bootstrap = rng.normal(size=200)
    assert converged(bootstrap)
    assert converged(np.sort(bootstrap))
    assert not converged(bootstrap.cumsum())


def test_its_warnings_are_recorded_and_its_chatter_is_not(run):
    script = (
        "import warnings\nprint('loading', file=sys.stderr)\nprint('quantity,estimate\\nmu,1')\n"
    )
    assert not run(script).fits["flagged"].item()
    fit = run(script + "warnings.warn('singular fit')").fits.row(0, named=True)
    assert fit["flagged"]
    assert "UserWarning: singular fit" in fit["message"]


def test_a_matrix_reaches_it_as_numbered_columns(project):
    project(
        "scenarios/generators/a.py", "def simulate(rng): return {'y': [[1, 2], [3, 4]]}, {'m': 1}"
    )
    script = (
        "import csv, sys\nprint('quantity,estimate\\nm,' + next(csv.DictReader(sys.stdin))['y2'])"
    )
    command = {"command": [sys.executable, "-c", script]}
    study = {"replicates": 1, "scenario": {"use": "a"}, "estimators": {"command": command}}
    assert simbench.run(study, workers=1).estimates["estimate"].item() == 2
