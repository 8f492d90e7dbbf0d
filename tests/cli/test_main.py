import re
import signal
import subprocess
import sys

import polars as pl
import psutil
import pytest

import simbench


def test_run_ends_with_a_table_and_the_path(cli, tmp_path):
    done = cli("run", "blockG", "--replicates=2", "--cells=s21", "--workers=1")
    assert done.returncode == 0, done.stderr
    assert "6/6 fits" in done.stderr
    assert re.search("MAPE.*bias.*cover.*ΔELPD.*failed", done.stdout)
    assert done.stdout.strip().endswith("results/blockG")
    summary = simbench.load(tmp_path / "results/blockG").summary
    bias = summary.filter(estimator="external", quantity="N_pred", metric="mpe").row(0, named=True)
    assert re.search(
        rf"half as catchable \(s21\) +external \* +tied +\{bias['value']:+.1f} ±{bias['mcse']:.1f}",
        done.stdout,
    )


def test_failed_fits_give_status_1_and_their_reason(cli, study_file):
    study = study_file('[scenario]\nuse = "normal"\n[cells."[red]"]\nmu = 50\n[estimators.moody]')
    done = cli("run", study, "--replicates=3", "--workers=1")
    assert done.returncode == 1
    assert "3 failed for moody: ZeroDivisionError: first value above 2" in done.stdout
    assert "[red]" in done.stdout


def test_a_bad_study_is_refused_before_anything_heavy_is_loaded(study_file, tmp_path):
    study = study_file('[scenario]\nuse = "double_sampling"\n[estimators.integrated]\nsel = 1')
    command = [sys.executable, "-X", "importtime", "-m", "simbench", "run", study]
    done = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)
    assert done.returncode == 2
    assert 'unknown option "sel"' in done.stderr
    assert "Traceback" not in done.stderr
    assert not re.search(r"\| +(ray|jax|numba|pandas|scipy\.stats)$", done.stderr, re.MULTILINE)
    assert not (tmp_path / "results").exists()


@pytest.mark.slow
def test_an_interrupted_run_exits_130_and_keeps_its_fits(study_file, tmp_path):
    study = study_file('replicates = 1000000\n[scenario]\nuse = "normal"\n[estimators.mean]')
    command = [sys.executable, "-m", "simbench", "run", study, "--workers=2"]
    with subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.PIPE, text=True) as process:
        while not list(tmp_path.glob("results/study/parts/*/0*.parquet")):
            with pytest.raises(subprocess.TimeoutExpired):
                process.wait(0.2)
        children = psutil.Process(process.pid).children(recursive=True)
        process.send_signal(signal.SIGINT)
        assert "the same command resumes" in process.communicate(timeout=60)[1]
    assert process.returncode == 130
    survivors = psutil.wait_procs(children, timeout=5)[1]
    assert all(each.status() == psutil.STATUS_ZOMBIE for each in survivors)


@pytest.mark.slow
def test_fit_prints_and_saves_and_keeps_an_earlier_fit(cli, survey_table, tmp_path):
    first = survey_table["marked"].is_not_null().arg_max()
    survey_table[first, "count"] = 5000
    survey_table.rename({"count": "snk"}).write_csv(tmp_path / "pools.csv")
    arguments = ["fit", "pools.csv", "--estimator=external", "--column", "count=snk"]
    done = cli(*arguments, "--set", "detection=x1 + scale(x2) + (1 | site)")
    assert done.returncode == 0, done.stderr
    for text in ("scale(x2)", "inclusion", "effective sample size", "R-hat", f"row {first + 1}:"):
        assert text in done.stdout
    out = tmp_path / "results/pools"
    estimates = pl.read_parquet(out / "estimates.parquet")
    ends = [f"{end}_{level}" for level in (50, 80, 90, 95) for end in ("lower", "upper")]
    assert estimates.columns == ["quantity", "unit", "estimate", "mean", "sd", *ends, "label"]
    assert pl.read_parquet(out / "fits.parquet")["status"].to_list() == ["ok"]

    assert cli(*arguments, "--set", "detection=1", "--set", "selection=false").returncode == 0
    assert pl.read_parquet(out / "earlier/1/estimates.parquet").equals(estimates)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--estimator=extrnal"], 'Did you mean "external"'),
        (["--estimator=external", "--set", "selection"], "NAME=VALUE"),
        (["--estimator=external", "--set", "selection=maybe"], 'selection cannot be "maybe"'),
        (["--estimator=external"], "absent.csv: No such file"),
    ],
)
def test_bad_fits_exit_2(cli, arguments, message):
    done = cli("fit", "absent.csv", *arguments)
    assert (done.returncode, done.stdout) == (2, "")
    assert message in done.stderr
    assert "Traceback" not in done.stderr


def test_list(cli):
    everything = cli("list").stdout
    assert all(name in everything for name in ("double_sampling", "integrated_2022", "blockH"))
    assert "n_train = 100\n    Units with a count" in cli("list", "double_sampling").stdout
