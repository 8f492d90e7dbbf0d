"""The folders in format_2 were written by release 5fa85b8, one of each kind."""

import json
import shutil
from pathlib import Path

import polars as pl
import pytest
from polars.testing import assert_frame_equal

import simbench

RELEASED = Path(__file__).with_name("format_2")


@pytest.fixture
def released():
    return lambda kind: shutil.copytree(RELEASED / kind, Path(kind))


@pytest.mark.parametrize(
    "kind", ["run", "score", "fit", "groups", "prediction", "design", "stress"]
)
def test_each_kind_opens_whole(released, kind):
    folder = released(kind)
    assert json.loads((folder / "manifest.json").read_text())["format_version"] == 2
    tables = simbench.load(folder).tables()
    stored = [name for name in tables if (folder / f"{name}.parquet").exists()]
    assert len(stored) >= 3
    for name in stored:
        assert tables[name].equals(pl.read_parquet(folder / f"{name}.parquet"))
    assert simbench.report(folder, formats=["html"])


def test_the_densities_of_a_released_fit_are_not_added_up(released):
    new, folder = pl.DataFrame({"habitat": ["wood", "heath"], "area": [100, 300]}), released("fit")
    estimates = simbench.predict(folder, new).estimates
    density = simbench.load(RELEASED / "prediction").estimates.filter(quantity="expected")[
        "estimate"
    ]
    assert estimates["estimate"].to_list() == pytest.approx([*density, density.dot(new["area"])])


def test_released_fits_that_differ_unseen_are_not_compared(released):
    with pytest.raises(simbench.InputError, match="likelihood=joint"):
        simbench.compare(released("fit"), released("constant_fit"))


def test_a_released_fit_can_be_replaced_and_a_users_file_in_it_is_kept(released):
    folder = released("fit")
    (folder / "notes.txt").write_text("mine")
    catches = pl.DataFrame({"pass1": [80], "pass2": [40], "pass3": [20]})
    simbench.fit(catches, "removal", options={"method": "moran"}, out=folder)
    assert simbench.load(folder).forecast is None
    assert (folder / "notes.txt").read_text() == "mine"


@pytest.mark.parametrize("source", ["format_1/run", "format_2/run", "format_2/score"])
def test_a_released_study_has_a_verdict_and_can_be_judged_again(source):
    folder = shutil.copytree(RELEASED.parent / source, Path("old"))
    old = simbench.load(folder)
    before = old.tables() | {"estimates": old.estimates}
    assert len(old.verdict) == len(old.manifest["study"]["pairings"])
    assert not (folder / "verdict.parquet").exists()

    simbench.report(folder, formats=["md"], judge="rmse")
    new = simbench.load(folder)
    rmse = before["summary"].filter(metric="rmse", quantity=new.verdict["quantity"][0])
    assert new.verdict["value"].to_list() == pytest.approx(rmse["value"].to_list())
    for name, table in before.items():
        now = getattr(new, name)
        if name in ("summary", "comparisons"):  # these gain rows and columns, and lose none
            now = table.select("cell", "estimator", "quantity", "metric").join(
                now, ["cell", "estimator", "quantity", "metric"], maintain_order="left"
            )
        assert_frame_equal(now.select(table.columns), table)
