import os
import shutil
import subprocess
import sys
import textwrap
from pathlib import Path

import numpy as np
import pytest
from hypothesis import settings

from simbench_scenarios.generators.double_sampling import DoubleSampling

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture(autouse=True)
def project(tmp_path, monkeypatch):
    """Every test works in an empty folder, since plugins are looked for in the current one."""
    monkeypatch.chdir(tmp_path)

    def write(name, text):
        (path := tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        path.write_text(textwrap.dedent(text), encoding="utf-8")
        return path

    return write


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(scope="session")
def reference(pytestconfig):
    if not os.environ.get("SIMBENCH_REFERENCE"):
        pytest.skip("SIMBENCH_REFERENCE does not name the folder of reference answers")
    return pytestconfig.invocation_params.dir / os.environ["SIMBENCH_REFERENCE"]


@pytest.fixture
def study_file(tmp_path):
    """Write a study that can use the plugins in toys.py."""
    shutil.copy(Path(__file__).with_name("toys.py"), tmp_path)

    def write(text, name="study"):
        path = tmp_path / f"{name}.toml"
        path.write_text('plugins = ["toys.py"]\n' + text, encoding="utf-8")
        return path

    return write


@pytest.fixture
def survey_table(rng):
    return DoubleSampling(n_train=40, n_pred=10).simulate(rng).survey


@pytest.fixture
def cli(tmp_path):
    def run(*arguments, stdin=""):
        command = [sys.executable, "-m", "simbench", *map(str, arguments)]
        return subprocess.run(
            command, cwd=tmp_path, input=stdin, capture_output=True, text=True, check=False
        )

    return run
