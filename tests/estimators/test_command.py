import sys
import time
from pathlib import Path

import numpy as np
import psutil
import pytest

import simbench
from simbench import InputError
from simbench_estimators.command import read_estimates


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
