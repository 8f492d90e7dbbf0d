import jax
import numpy as np
import pytest
from scipy import special

from simbench.inference.engines.log_gamma import log_gamma


def test_it_and_its_slope_are_scipys():
    x = np.geomspace(1e-8, 1e14, 200)
    with jax.enable_x64():
        value, slope = map(np.asarray, jax.jit(jax.vmap(jax.value_and_grad(log_gamma)))(x))
    assert value == pytest.approx(special.gammaln(x), rel=1e-12, abs=1e-12)
    assert slope == pytest.approx(special.digamma(x), rel=1e-10, abs=1e-10)
