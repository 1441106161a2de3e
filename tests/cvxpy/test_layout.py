"""What reaches `solve_qp`: no more than one would write by hand."""

import tracemalloc

import cvxpy as cp
import jax
import numpy as np
import pytest
import scipy.sparse as sp
from jax.experimental.sparse import BCOO
from numpy.testing import assert_allclose

from jax_dqp import from_cvxpy, solve_qp
from jax_dqp._cvxpy import layer as layer_module
from tests.cvxpy import forms


@pytest.fixture
def handed(monkeypatch):
    """The arguments of the latest `solve_qp`."""
    latest = {}

    def spy(**arguments):
        latest.clear()
        latest.update(arguments)
        return solve_qp(**arguments)

    layer_module._option_names()  # Reads the real signature.
    monkeypatch.setattr(layer_module, "solve_qp", spy)
    return latest


def test_bounds_are_bounds_and_residuals_are_gone(handed):
    x, u = cp.Variable(2, nonneg=True), cp.Variable(2)
    y, M, cap = cp.Parameter(2), np.array([[2, 1], [1, 2]]), cp.Parameter()
    cost = cp.sum_squares(x - y) + cp.sum_squares(M @ u - 1)
    problem = cp.Problem(cp.Minimize(cost), [2 * x <= cap, cp.norm_inf(u) <= 0.25])
    outputs, solution = from_cvxpy(problem, [y, cap], [x, u]).solve([3, -1], 4)
    assert sorted(handed) == ["P", "lb", "q", "ub"] and not solution.degenerate
    assert_allclose([handed["lb"], handed["ub"]], [[0, 0, -0.25, -0.25], [2, 2, 0.25, 0.25]])
    assert_allclose(outputs, [[2, 0], [0.25, 0.25]], atol=1e-12)


def test_float32_least_squares_is_not_squared():
    """M'M would lose every digit."""
    M = np.vander(np.linspace(0, 1, 20), 6).astype(np.float32)
    x, A, b = cp.Variable(6), cp.Parameter(M.shape), cp.Parameter(20)
    layer = from_cvxpy(cp.Problem(cp.Minimize(cp.sum_squares(A @ x - b))), [A, b], [x])
    assert_allclose(layer(M, M.sum(axis=1))[0], 1, atol=2e-3)


def test_what_the_examples_share_is_not_batched(handed):
    form = forms.control(np.random.default_rng(0))
    layer, (A, B, start, Q, root) = (
        from_cvxpy(form.problem, form.parameters, []),
        form.values.values(),
    )
    jax.vmap(lambda start: layer(A, B, start, Q, root))(np.stack([start, -start]))
    assert [name for name, x in handed.items() if isinstance(x, jax.core.Tracer)] == ["q", "b"]


def test_a_large_model_stays_sparse_from_the_start(handed):
    """Variables by parameters, as CVXPY's quadratic objectives take, would be 290 MB."""
    n = 6000
    x, y = cp.Variable(n), cp.Parameter(n)
    cost = cp.sum_squares(x - y) + cp.norm1(x) + cp.sum_squares(cp.diff(x))
    tracemalloc.start()
    try:
        layer = from_cvxpy(cp.Problem(cp.Minimize(cost)), [y], [x])
        jax.eval_shape(layer, np.ones(n))
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 40e6
    assert isinstance(handed["P"], BCOO) and handed["P"].nse == 3 * n - 2
    assert_allclose(layer(np.full(n, 2.0))[0], 1.5)


@pytest.mark.filterwarnings("ignore:Reading from a sparse CVXPY")  # CVXPY does so itself.
def test_a_sparse_parameter_takes_a_sparse_value():
    rng = np.random.default_rng(0)
    stored = sp.coo_array(rng.normal(size=(6, 9)) * (rng.uniform(size=(6, 9)) < 0.6))
    x, A = cp.Variable(9), cp.Parameter((6, 9), sparsity=(stored.row, stored.col))
    layer = from_cvxpy(cp.Problem(cp.Minimize(cp.sum_squares(x)), [A @ x == 1]), [A], [x])
    expected = np.linalg.pinv(stored.toarray()).sum(axis=1)
    order = rng.permutation(stored.nnz)
    indices = np.concatenate([np.stack([stored.row, stored.col], axis=1)[order], [[6, 9]]])
    shuffled = BCOO((np.append(stored.data[order], 7.0), indices), shape=(6, 9))
    for value in (stored, stored.toarray(), shuffled):
        assert_allclose(layer(value)[0], expected, atol=1e-9)


def test_chosen_squares_need_no_cone():
    x = cp.Variable(3, bounds=[-5, 5])
    problem = cp.Problem(cp.Minimize(cp.sum(cp.square(x)[[0, 2, 2]]) - cp.sum(x)))
    assert_allclose(from_cvxpy(problem, [], [x])()[0], [0.5, 5, 0.25])
