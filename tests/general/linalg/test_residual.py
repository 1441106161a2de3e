"""The precise residual, against rational arithmetic."""

from fractions import Fraction

import numpy as np
import pytest
import scipy.sparse as sp

from jax_dqp._general.linalg.residual import PreciseResidual


@pytest.mark.parametrize("storage", [np.asarray, sp.csr_array])
@pytest.mark.parametrize("block", [100, 1000])
def test_it_keeps_the_digits_that_cancel(storage, block, monkeypatch):
    monkeypatch.setattr("jax_dqp._general.linalg.residual._BLOCK_ENTRIES", block)
    rng = np.random.default_rng(0)
    K = rng.standard_normal((30, 30)) * 10.0 ** rng.integers(-6, 6, (30, 1))
    K *= rng.random(K.shape) < 0.5
    K[3] = 0.0
    x = rng.standard_normal((30, 2)) * 10.0 ** rng.integers(-6, 6, (30, 2))
    rational = np.vectorize(Fraction, otypes=[object])
    expected = (rational(K @ x) - rational(K) @ rational(x)).astype(float)
    error = np.abs(PreciseResidual(storage(K))(K @ x, x) - expected)
    assert expected.any() and (error <= 1e-22 * (np.abs(K) @ np.abs(x))).all()
