import pytest

from simbench import InputError
from simbench.plugins.registry import Registry

PLUGIN = """import simbench
class Mine(simbench.Estimator):
    reads = simbench.DOUBLE_SAMPLING
    def fit(self, survey, rng): ...
"""


def get(tmp_path, name, source):
    path = tmp_path / f"{name}.py"
    path.write_text(source)
    return Registry([path]).estimators.get(name, "here")


def test_a_lone_plugin_takes_the_name_of_its_file(tmp_path):
    assert get(tmp_path, "chapman", PLUGIN).__name__ == "Mine"


def test_an_installed_package_adds_plugins_by_entry_point(tmp_path, monkeypatch):
    (tmp_path / "their_package.py").write_text(PLUGIN)
    (info := tmp_path / "theirs-1.dist-info").mkdir()
    (info / "METADATA").write_text("Name: theirs\nVersion: 1\n")
    (info / "entry_points.txt").write_text(
        "[simbench.estimators]\ntheirs = their_package:Mine\nbroken = nowhere:Mine\n"
    )
    monkeypatch.syspath_prepend(tmp_path)
    estimators = Registry().estimators
    assert estimators.get("theirs", "here").__module__ == "their_package"
    with pytest.raises(InputError, match=r'"broken" does not load.*nowhere'):
        estimators.get("broken", "here")


@pytest.mark.parametrize(
    ("name", "source", "message"),
    [
        ("external", PLUGIN, r"in both simbench_estimators.* and .*external\.py"),
        ("mine", PLUGIN + "1 / 0", r"mine\.py, line 5: ZeroDivisionError"),
        ("mine", PLUGIN + "def (", r"mine\.py, line 5"),
        ("mine", PLUGIN.replace("def fit", "def fitt"), "Define its fit"),
        ("mine", "x = 1", "no plugin here"),
    ],
)
def test_faulty_files_are_named(tmp_path, name, source, message):
    with pytest.raises(InputError, match=message):
        get(tmp_path, name, source)
