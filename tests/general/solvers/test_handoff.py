"""What a user's solver function is handed."""

import numpy as np
import scipy.sparse as sp

from jax_dqp import solve_qp
from tests.problems import assert_close, planted_sparse


def test_a_function_gets_sparse_data_as_canonical_csc_matrices():
    """With a sparse array, its `*` would no longer be the matrix product."""
    problem, handed = planted_sparse(), []

    def function(P, q, A, b, C, d):
        handed.extend([P, A, C])
        return problem.z

    assert_close(solve_qp(*problem.qp, lb=-1e3, solver=function).z, problem.z)
    kinds = [(type(x), x.indices.dtype, x.has_canonical_format) for x in handed]
    assert kinds == [(sp.csc_matrix, np.int32, True)] * 3
