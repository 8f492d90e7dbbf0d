"""A command replaces only what simbench wrote, and a fit's folder is whole or absent."""

import os
import subprocess
import sys
from pathlib import Path

import polars as pl
import pytest

import simbench
from simbench import InputError

REACHES = pl.DataFrame(
    {"region": ["north", "south"], "pass1": [61, 38], "pass2": [33, 26], "pass3": [14, 12]}
)
STUDY = 'replicates = 2\nscenario.use = "normal"\nestimators.mean = {}'


def fit(data=REACHES, **arguments):
    return simbench.fit(data, "removal", options={"method": "carle_strub"}, **arguments)


def contents(folder="."):
    files = (path for path in Path(folder).rglob("*") if path.is_file())
    return {path.as_posix(): path.read_bytes() for path in files if path.name[0] != "."}


def total(folder):
    return simbench.load(folder).estimates.filter(quantity="N_total")["estimate"].item()


@pytest.mark.parametrize("name", ["survey.parquet", "estimates.parquet", "twin/values.parquet"])
def test_a_fit_never_replaces_its_input(name):
    Path("twin").mkdir()
    REACHES.write_parquet(name)
    before = contents()
    with pytest.raises(InputError, match="is this command's input"):
        fit(name, where={"region": "north"}, out=".")
    assert contents() == before


def test_nor_does_it_move_an_input_that_an_earlier_fit_wrote():
    fit(out="first")
    with pytest.raises(InputError, match="is this command's input"):
        fit("first/survey.parquet", out="first")


def test_a_score_never_replaces_its_input(study_file):
    simbench.score(pl.DataFrame({"replicate": [1, 2], "estimate": [1, 2]}), truth=1, out="scored")
    with pytest.raises(InputError, match="is this command's input"):
        simbench.score("scored/estimates/cell-00001.parquet", out="scored")


def test_a_second_fit_moves_only_what_simbench_wrote(project):
    own = ["figures/map.png", "tables/table1.csv", "groups/notes.txt", "parts/boat.txt"]
    for name in own:
        project(name, "mine")
    fit(out=".")
    simbench.report(".", formats=["csv"])
    fit(where={"region": "south"}, out=".")
    assert [Path(name).read_text() for name in own] == ["mine"] * 4
    assert (total("earlier/1"), total(".")) == (121 + 91, 91)
    assert Path("earlier/1/tables/estimates.csv").exists()
    assert not Path("tables/estimates.csv").exists()
    assert not Path("earlier/1/figures").exists()


@pytest.mark.parametrize("name", ["survey.parquet", "report.html", "manifest.json"])
def test_a_file_of_the_users_is_not_replaced_even_beside_a_fit(project, name):
    fit(out="out")
    project(f"out/{name}", "mine")
    before = contents()
    with pytest.raises(InputError, match="would replace"):
        fit(out="out")
    assert contents() == before


def test_an_export_that_was_edited_is_not_replaced(project):
    fit(out="out")
    simbench.report("out", formats=["csv"])
    simbench.report("out", formats=["csv"])
    edited = project("out/tables/estimates.csv", "with my notes")
    with pytest.raises(InputError, match=r"changed since.*tables/estimates\.csv"):
        simbench.report("out", formats=["csv"])
    assert edited.read_text() == "with my notes"


def test_a_run_keeps_what_a_user_has_put_beside_its_tables(study_file, project):
    simbench.run(study_file(STUDY), out="out", workers=1)
    kept = [project(name, "mine") for name in ("out/estimates/notes.txt", "out/.staging/a.txt")]
    assert len(simbench.run(study_file(STUDY), out="out", workers=1, replicates=3).fits) == 3
    assert all(path.exists() for path in kept)


def test_a_folder_named_parts_is_no_sign_of_a_run(study_file, project):
    project("out/parts/list.txt", "mine")
    mine = project("out/summary.parquet", "mine")
    with pytest.raises(InputError, match=r"would replace them: summary\.parquet"):
        simbench.run(study_file(STUDY), out="out", workers=1)
    assert mine.read_text() == "mine"


@pytest.mark.parametrize("out", ["notes.txt", "notes.txt/below", "new/" + "x" * 300])
def test_an_unusable_folder_is_found_before_the_fit(project, out):
    project("notes.txt", "mine")
    project("estimators/never.py", "def fit(survey):\n    open('started', 'w').close()")
    with pytest.raises(InputError, match="--out"):
        simbench.fit(REACHES, "never", out=out)
    assert sorted(os.listdir()) == ["estimators", "notes.txt"]  # noqa: PTH208


def test_a_table_that_cannot_be_replaced_leaves_the_earlier_fit_as_it_was(monkeypatch):
    fit(out="out")
    before, replace = contents(), Path.replace

    def as_if_open_in_excel(source, target):
        if source == Path("out/fits.parquet"):
            raise PermissionError(13, "Permission denied", str(source))
        return replace(source, target)

    monkeypatch.setattr(Path, "replace", as_if_open_in_excel)
    with pytest.raises(InputError, match=r"fits\.parquet: Permission denied\. Close any program"):
        fit(where={"region": "south"}, out="out")
    assert contents() == before


KILLED = """
import os, sys, simbench
events = iter(range(int(sys.argv[1]), -1, -1))
def die_at_a_move(event, arguments):
    if event == "os.rename" and "simbench-staging" in str(arguments[0]) and not next(events):
        os._exit(9)
sys.addaudithook(die_at_a_move)
simbench.fit("r.csv", "removal", options={"method": "carle_strub"}, out="out",
             where={"region": "south"})
"""


@pytest.mark.slow
@pytest.mark.parametrize(
    ("is_new", "moves"), [(True, 0), (True, 2), (False, 0), (False, 6), (False, 16)]
)
def test_a_fit_that_is_killed_while_it_saves_leaves_no_half(is_new, moves):
    REACHES.write_csv("r.csv")
    if not is_new:
        fit(out="out")
    assert subprocess.run([sys.executable, "-c", KILLED, str(moves)], check=False).returncode == 9
    if is_new:
        assert not Path("out").exists()
    else:
        assert total("out" if Path("out/manifest.json").exists() else "out/earlier/1") == 212
    fit(where={"region": "south"}, out="out")
    assert total("out") == 91
