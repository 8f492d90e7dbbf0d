"""The sparse algebra of random effects, against dense matrices."""

import numpy as np
import pytest

from simbench.inference.engines.effect_hessian import Hessian, Layout
from simbench.inference.engines.sparsity import blocks_of


def test_blocks_are_found_in_any_order_even_if_their_rows_touch_only_in_a_chain(rng):
    block, matrix = rng.integers(40, size=150), np.eye(150)
    for label in range(40):
        rows = rng.permutation(np.flatnonzero(block == label))
        matrix[rows[1:], rows[:-1]] = matrix[rows[:-1], rows[1:]] = -0.5
    found = blocks_of(lambda vector: matrix @ vector, 150, rng)
    assert found.tolist() == [np.flatnonzero(block == label).max() for label in block]


@pytest.mark.parametrize(
    ("groupings", "shared"),
    [(["site"], 0), (["row", "site"], 0), (["row", "site", "year"], 5), (["team", "year"], 5)],
)
def test_it_equals_the_dense_hessian(groupings, shared, rng):
    site = rng.permutation(np.append(np.arange(60), rng.integers(60, size=90)))
    levels = {
        "row": np.arange(150),
        "site": site,
        "team": site % 30,
        "year": rng.integers(5, size=150),
    }
    sizes = [int(levels[name].max()) + 1 for name in groupings]
    effects = np.column_stack([levels[name] for name in groupings]) + np.cumsum([0, *sizes[:-1]])
    if len(groupings) > 1:
        effects[::7, -1] = -1
    members = (effects[:, :, None] == np.arange(sum(sizes))).sum(axis=1)
    is_together = site[:, None] == site
    half = rng.normal(size=(150, 150)) * is_together
    rows, sds = half @ half.T, rng.uniform(0.2, 2, len(sizes)).repeat(sizes)
    scaled = members * sds
    dense = np.eye(sum(sizes)) + scaled.T @ rows @ scaled
    inverse, vector = np.linalg.inv(dense), rng.normal(size=sum(sizes))

    layout = Layout(site, effects, sizes)
    hessian = Hessian.of(layout, layout.probes @ rows, sds)
    assert layout.shared == shared
    assert 2 * hessian.half_log_determinant == pytest.approx(np.linalg.slogdet(dense)[1])
    assert hessian.solve(vector) == pytest.approx(inverse @ vector, abs=1e-9)
    assert (hessian.root() @ hessian.root().T).toarray() == pytest.approx(inverse, abs=1e-9)
    variances, covariances = hessian.covariances(sds)
    assert variances == pytest.approx(inverse.diagonal())
    of_rows = scaled @ inverse @ scaled.T * is_together
    assert covariances == pytest.approx(layout.probes @ of_rows, abs=1e-9)
