import os
import shutil
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from hypothesis import settings

from simbench_scenarios.generators.double_sampling import DoubleSampling

settings.register_profile("seeded", derandomize=True, deadline=None, database=None)
settings.load_profile("seeded")


@pytest.fixture
def rng():
    return np.random.default_rng(0)


@pytest.fixture(scope="session")
def reference():
    if not os.environ.get("SIMBENCH_REFERENCE"):
        pytest.skip("SIMBENCH_REFERENCE does not name the folder of reference answers")
    return Path(os.environ["SIMBENCH_REFERENCE"])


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
    def run(*arguments):
        command = [sys.executable, "-m", "simbench", *map(str, arguments)]
        return subprocess.run(command, cwd=tmp_path, capture_output=True, text=True, check=False)

    return run
