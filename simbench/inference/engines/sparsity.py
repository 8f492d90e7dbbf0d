"""Finding the independent blocks of a large symmetric matrix from a few products with it."""

from collections.abc import Callable

import numpy as np

from simbench.arrays import Bools, Floats, Ints


def blocks_of(times: Callable[[Floats], Floats], size: int, rng: np.random.Generator) -> Ints:
    """Label each row with the last row of its block, which is found one binary digit at a time.

    A product with a vector is exactly zero in every block in which that vector is zero.
    """

    def in_blocks_with(rows: Bools) -> Bools:
        while True:
            reached = rows | (times(rows * rng.uniform(1, 2, size)) != 0)
            if (reached == rows).all():
                return rows
            rows = reached

    number, last = np.arange(size), np.zeros(size, dtype=np.int64)
    may_be_last = np.ones(size, dtype=bool)
    for digit in reversed(range((size - 1).bit_length())):
        has_digit = (number >> digit) % 2 == 1
        block_has_digit = in_blocks_with(may_be_last & has_digit)
        last += block_has_digit * 2**digit
        may_be_last &= has_digit | ~block_has_digit
    return last


def members_of(labels: Ints) -> Ints:
    """A row for each label, with the places that have it. Short rows are filled up with -1."""
    _, block, sizes = np.unique(labels, return_inverse=True, return_counts=True)
    order = np.argsort(block, kind="stable")
    position = np.arange(len(labels)) - (sizes.cumsum() - sizes)[block[order]]
    members = np.full((len(sizes), sizes.max(initial=1)), -1)
    members[block[order], position] = order
    return members
