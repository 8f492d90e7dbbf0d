import ipaddress
import json
import os
from pathlib import Path

import polars as pl
import psutil
import pytest

import simbench
from simbench import InputError
from simbench.store.saving import claimed

NORMAL = '[scenario]\nuse = "normal"\n'


@pytest.mark.slow
def test_a_study_recovers_closed_forms(run):
    shifted = '[estimators.mean]\n[estimators.shifted]\nuse = "mean"\nshift = 0.2'
    results = run("replicates = 1000\n" + NORMAL + shifted)

    def assert_near(table, label, metric, exact):
        row = table.filter(estimator=label, metric=metric).row(0, named=True)
        assert row["n"] == 1000
        assert abs(row["value"] - exact) < 4 * row["mcse"] + 1e-9

    assert_near(results.summary, "mean", "bias", 0)
    assert_near(results.summary, "mean", "rmse", 0.2)
    assert_near(results.summary, "mean", "mape", 10 * 0.79788)
    assert_near(results.summary, "mean", "coverage_95", 0.95)
    assert_near(results.summary, "shifted", "coverage_95", 0.82993)
    assert_near(results.summary, "mean", "elpd", -25 * (1 + 1 / 25) / 2)
    assert_near(results.comparisons, "shifted", "delta_elpd", -25 * 0.2**2 / 2)
    # Both see the same data, so the paired difference has no noise.
    bias = results.comparisons.filter(metric="bias").row(0, named=True)
    assert (bias["baseline"], bias["value"], bias["mcse"]) == (
        "mean",
        pytest.approx(0.2),
        pytest.approx(0),
    )
    assert results.summary.filter(metric="elpd")["method"].to_list() == ["held_out"] * 2


@pytest.mark.slow
def test_tables_depend_on_neither_workers_nor_order(run, assert_same_tables):
    head = 'replicates = 2\nbaseline = "integrated"\n[scenario]\nuse = "double_sampling"\n'
    tables = ["[cells.s6]", "[cells.s13]\ncapture_beta = [20, 80]"]
    tables += ["[estimators.integrated]", "[estimators.external]"]
    serial = run(head + "\n".join(tables), "serial")
    parallel = run(head + "\n".join(reversed(tables)), "parallel", workers=2)
    assert serial.fits["status"].to_list() == ["ok"] * 8
    assert_same_tables(serial, parallel)

    assert set(serial.summary["metric"]) >= {
        "estimate", "bias", "relative_bias", "mpe", "mape", "mean_ape", "coverage_50",
        "coverage_80", "coverage_90", "coverage_95", "width_95", "interval_score_95", "power",
        "rmse", "geometric_bias", "elpd", "effects_kept", "nulls_dropped",
    }  # fmt: skip
    assert {"delta_elpd", "delta_elpd_z"} <= set(serial.comparisons["metric"])
    assert serial.cells["capture_beta"].to_list() == [[10, 10], [20, 80]]
    assert serial.estimates["truth"].null_count() == 0


def test_seeds_follow_settings_and_not_labels(run):
    def values(text, out, **arguments):
        return run(NORMAL + text, out, replicates=3, **arguments).estimates["estimate"].to_list()

    plain = values("[estimators.mean]\nnoise = 1.0", "a")
    renamed = '[cells.other]\nmu = 2\n[estimators.x]\nuse = "mean"\nnoise = 1'
    assert values(renamed, "b") == plain
    assert len(set(plain) | set(values(renamed, "c", seed=2))) == 6


def awkward_replicates(results):
    """Those in which `moody` misbehaves."""
    return results.fits.filter(pl.col("status") != "ok")["replicate"].to_list()


@pytest.mark.parametrize(
    ("mood", "status", "message"),
    [
        ("raise", "failed", r'(?s)Traceback.*toys\.py", line \d+.*ZeroDivisionError'),
        ("nan", "failed", "mu has estimates that are NaN"),
        ("misname", "failed", "Traceback"),
        ("skip", "skipped", "too large"),
        ("wander", "unconverged", None),
    ],
)
def test_a_bad_fit_costs_only_itself_and_is_counted(run, mood, status, message):
    results = run(NORMAL + f'[estimators.mean]\n[estimators.moody]\nmood = "{mood}"', replicates=20)
    bad = results.fits.filter(pl.col("status") != "ok")
    assert 0 < len(bad) < 20
    raised = run(NORMAL + "[estimators.moody]", "raised", replicates=20)
    assert bad["replicate"].to_list() == awkward_replicates(raised)
    assert set(bad.select("estimator", "status").iter_rows()) == {("moody", status)}
    assert message is None or bad["message"].str.contains(message).all()
    scored = 20 if status == "unconverged" else 20 - len(bad)
    row = results.summary.filter(estimator="moody", metric="bias").row(0, named=True)
    assert (row["n"], row[status]) == (scored, len(bad))
    assert results.comparisons.filter(metric="bias")["n"].to_list() == [scored]


def test_ray_stays_on_loopback_gives_plugins_the_real_home_and_leaves_nothing(run):
    before = dict(os.environ)
    inspector = NORMAL + f"[estimators.inspector]\ndriver = {os.getpid()}"
    fits = run(inspector, workers=2, replicates=4).fits
    assert fits["engine"].to_list() == [str(Path.home())] * 4
    addresses = {text.removeprefix("::ffff:") for text in " ".join(fits["message"]).split()}
    assert addresses
    assert all(ipaddress.ip_address(address).is_loopback for address in addresses)
    assert not psutil.wait_procs(psutil.Process().children(recursive=True), timeout=10)[1]
    assert all(os.environ.get(name) == before.get(name) for name in ("HOME", "RAY_AUTH_TOKEN"))


@pytest.mark.slow
def test_a_rerun_does_only_what_is_new(run, tmp_path, assert_same_tables):
    def reused(text, **arguments):
        calls = []
        results = run(text, progress=lambda done, total: calls.append(done), **arguments)
        return calls[0], results

    study = NORMAL + "[estimators.mean]\nnoise = 1.0\n"
    assert reused(study, replicates=3)[0] == 0
    count, longer = reused(study, replicates=5)
    assert count == 3
    assert_same_tables(longer, run(study, "unbroken", replicates=5))
    assert reused(study.replace("mean]", 'other]\nuse = "mean"'), replicates=5)[0] == 5
    assert reused(study + "[cells.a]\n[cells.b]\nn = 9", replicates=5)[0] == 5
    assert reused(study + "shift = 1.0", replicates=5)[0] == 0
    count, shorter = reused(study, replicates=2)
    assert (count, len(shorter.fits)) == (2, 2)
    assert reused(study, replicates=5)[0] == 5

    toys = tmp_path / "toys.py"
    toys.write_text(toys.read_text().replace("+ self.shift", "+ 100"))
    count, edited = reused(study, replicates=5)
    assert count == 0
    assert edited.estimates["estimate"].min() > 90


def test_failed_fits_are_tried_again(run, tmp_path):
    (switch := tmp_path / "switch").touch()
    study = NORMAL + f"[estimators.moody]\nmood = '{switch}'"
    assert awkward_replicates(run(study, replicates=10))
    switch.unlink()
    assert run(study, replicates=10).fits["status"].to_list() == ["ok"] * 10


def test_folders_are_not_shared_or_trampled(run, tmp_path):
    study = "replicates = 2\n" + NORMAL + "[estimators.mean]"
    with claimed(tmp_path / "busy", "run"), pytest.raises(InputError, match="another run"):
        run(study, "busy")
    (mine := tmp_path / "mine" / "estimates").mkdir(parents=True)
    with pytest.raises(InputError, match="would replace"):
        run(study, "mine")
    assert mine.is_dir()

    (draft := tmp_path / "out" / ".draft.docx.1.tmp").parent.mkdir()
    draft.touch()
    manifest = run(study).path / "manifest.json"
    assert draft.exists()
    manifest.write_text(json.dumps(json.loads(manifest.read_text()) | {"format_version": 99}))
    with pytest.raises(InputError, match="Upgrade simbench"):
        simbench.load(manifest.parent)
