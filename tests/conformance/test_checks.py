import polars as pl
import pytest

import simbench
from simbench import Estimate, Estimator, Fit, Survey, SurveyKind

GOOD = """
    import numpy as np
    import simbench

    calls = []

    @simbench.estimator(reads=simbench.DOUBLE_SAMPLING)
    def fit(survey, rng):
        data = simbench.DoubleSample.read(survey)
        rows = np.flatnonzero(~data.train) + 1
        size = 2.0 * data.count[rows - 1] + 1
        intervals = {50: (0.9 * size, 1.1 * size), 95: (0.5 * size, 2 * size)}
        return {"N_pred": simbench.Estimate(size, rows, intervals=intervals)}
"""


def failures(checked):
    return dict(checked.table.filter(result="failed").select("check", "detail").rows())


@pytest.mark.parametrize(
    ("old", "new", "check", "detail"),
    [
        ("", "", None, None),
        ("calls = []", "calls = (", "loads", "mine.py, line 5"),
        ('"N_pred"', '"N_pre"', "output names and shapes", 'Did you mean "N_pred"?'),
        ("size, rows,", "size, rows - 1,", "output names and shapes", "Rows count from 1"),
        ("size, rows,", "size[1:], rows,", "output names and shapes", "one for each unit"),
        ("data.count", "data.counts", "output names and shapes", "mine.py, line 11: Attr"),
        ("1.1 * size", "3 * size", "ordered intervals", "upper_50 is above upper_95"),
        ("] + 1", "] + np.random.rand()", "same answer for the same seed", "N_pred changed"),
        ("] + 1", "] + len(calls.append(1) or calls)", "same answer for the same seed", "state"),
        ("] + 1", "] + data.count[20]", "small surveys", "IndexError"),
        ("] + 1", "] / data.count.max()", "empty surveys", "with no animals"),
    ],
)
def test_each_fault_fails_its_own_check(project, old, new, check, detail):
    found = failures(simbench.check(project("mine.py", GOOD.replace(old, new) if old else GOOD)))
    assert list(found) == ([check] if check else []), found
    assert detail is None or detail in found[check]


@pytest.mark.parametrize(
    ("body", "check"),
    [
        ("{'y': np.random.rand(n)}, {'mu': 0}", "same answer for the same seed"),
        ("{'y': rng.random(n)}, {'mu': simbench.Truth([1, 2], ['a'])}", "output names and shapes"),
        ("{'y': rng.random(n)}, {'mu': rng.random(n)[3]}", "small surveys"),
    ],
)
def test_faulty_scenarios_fail(project, body, check):
    source = f"import numpy as np, simbench\ndef simulate(rng, n=9): return {body}"
    assert list(failures(simbench.check(project("mine.py", source)))) == [check]


class NormalMean(Estimator):
    reads = SurveyKind("sample")
    width: float = 1.0
    shift: float = 0.0

    def fit(self, survey, rng):
        precision = len(survey) + 1
        noise = (self.shift + self.width * rng.normal(size=1000)) / precision**0.5
        return Fit({"mu": Estimate.from_draws(survey["y"].sum() / precision + noise)})

    def calibration_trial(self, survey, rng):
        mu = rng.normal()
        return {"mu": mu}, self.fit(Survey(pl.DataFrame({"y": rng.normal(mu, 1, 5)})), rng)


@pytest.mark.parametrize("options", [{}, {"width": 0.6}, {"width": 2.0}, {"shift": 0.6}])
def test_calibration_finds_a_wrong_posterior(project, options):
    source = "def simulate(rng): return {'y': rng.normal(size=20)}, {'mu': 0}"
    project("scenarios/generators/sample.py", source)
    checked = simbench.check(NormalMean, options=options)
    assert list(failures(checked)) == (["simulation-based calibration"] if options else [])
    assert checked.plots[0].read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
def test_the_command_reports_a_failure_with_status_1(project, cli):
    project("estimators/mine.py", GOOD.replace('"N_pred"', '"N"'))
    done = cli("check", "mine")
    assert (done.returncode, "failed" in done.stdout) == (1, True)
    assert cli("check", "nobody").returncode == 2


@pytest.mark.parametrize("name", ["double_sampling", "command", "time_to_detection"])
@pytest.mark.slow
def test_bundled_plugins_pass(name):
    """validation/plugins.py checks them all, with full calibrations."""
    checked = simbench.check(name, trials=20)
    assert checked.passed, checked.table.rows()
