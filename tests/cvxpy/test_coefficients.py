"""The rows that we read from CVXPY's reductions have the value of the expression written."""

import cvxpy as cp
import numpy as np
from numpy.testing import assert_allclose

from jax_dqp._cvxpy.extraction import extract

K = np.arange(9.0).reshape(3, 3) - 2
X, A, S = cp.Variable((3, 3)), cp.Parameter((3, 3)), cp.Parameter((3, 3), symmetric=True)
v = cp.Parameter(3)
MATRICES = [A, S, A - S, v[0] * K, cp.diag(v)]
PRODUCTS = [cp.matmul, cp.multiply, lambda M, Y: Y @ M, lambda M, Y: cp.multiply(M[:1], Y)]
MAPS = [
    lambda e: e + e.T,
    lambda e: K @ e,
    lambda e: e[[0, 0, 2]],
    lambda e: e[:1] + K,
    lambda e: e - np.zeros((3, 3)),
    lambda e: cp.multiply(K, e),
    lambda e: cp.reshape(e, (3, 3), order="C"),
    lambda e: cp.vstack([e[1], e[1], e[0]]),
]


def assert_is_read(expression, rng):
    problem = cp.Problem(cp.Minimize(0), [expression == 0])
    for leaf in [X, *problem.parameters()]:
        leaf.project_and_assign(rng.normal(size=leaf.shape))
    model = extract(problem, problem.parameters(), [X])
    values = np.concatenate([*(x.value.ravel() for x in problem.parameters()), [1.0]])
    z = np.zeros(X.size)
    z[model.outputs[0].indices] = X.value
    terms = (model.G.values @ values) * z[model.G.column]
    rows = np.bincount(model.G.row, terms, expression.size) - model.h @ values
    assert_allclose(rows, expression.value.ravel("F"), atol=1e-9, err_msg=str(expression))


def test_random_products_of_parameters_and_variables():
    rng = np.random.default_rng(0)
    for _ in range(60):
        matrix, product, first, second, last = (
            choices[rng.integers(len(choices))] for choices in (MATRICES, PRODUCTS, *[MAPS] * 3)
        )
        assert_is_read(last(product(first(matrix), second(X))), rng)


def test_a_scaled_term_with_no_entries():
    assert_is_read(2 * (v[0] * (X - 0)), np.random.default_rng(0))
