import pytest
from polars.testing import assert_frame_equal

import simbench


@pytest.fixture
def run(study_file, tmp_path):
    def run(text, out="out", workers=1, **arguments):
        return simbench.run(study_file(text), out=tmp_path / out, workers=workers, **arguments)

    return run


@pytest.fixture
def assert_same_tables():
    def check(one, other):
        for name in ("summary", "scores", "comparisons", "cells", "estimates"):
            assert_frame_equal(getattr(one, name), getattr(other, name), check_exact=True)
        assert_frame_equal(one.fits.drop("seconds"), other.fits.drop("seconds"), check_exact=True)

    return check
