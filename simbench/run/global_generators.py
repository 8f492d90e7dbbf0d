"""NumPy's and Python's global random generators, which plugins can use by mistake."""

import random
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np


@contextmanager
def restored() -> Iterator[None]:
    """Leave the caller's own random numbers undisturbed."""
    of_numpy, of_python = np.random.get_state(legacy=False), random.getstate()  # noqa: NPY002
    try:
        yield
    finally:
        np.random.set_state(of_numpy)  # noqa: NPY002
        random.setstate(of_python)


def seed(number: int) -> None:
    np.random.seed([number % 2**32, (number >> 32) % 2**32])  # noqa: NPY002
    random.seed(number)


def next_numbers() -> tuple[float, float]:
    """A draw from each, which shows where they stand."""
    return np.random.random(), random.random()  # noqa: NPY002
