"""QDLDL's workspaces never lend one matrix the factors of another."""

import numpy as np
import scipy.sparse as sp

from jax_dqp._general.linalg.ldl import LDL
from tests.problems import assert_close


def test_a_zero_pivot_gives_nan_whatever_was_factorised_before():
    def solve(corner):
        K = sp.csr_array([[1.0, 1.0], [1.0, corner]])
        return LDL(K, np.zeros(2), ["one slot"])(np.array([[1.0], [2.0]])).ravel()

    assert_close(solve(2.0), np.array([0.0, 1.0]))
    assert np.isnan(solve(1.0)).all()
    assert_close(solve(2.0), np.array([0.0, 1.0]))
