"""Singular systems that also have true eigenvalues near the regularisation."""

import numpy as np
import pytest
import scipy.linalg

from jax_dqp import clear_caches, solve_qp
from jax_dqp._general.linalg.factor import levels_for
from jax_dqp._general.linalg.saddle import RightHandSide, Saddle
from tests.problems import count_calls, solve_with_gradient, weights


@pytest.mark.parametrize("linear_solver", ["lapack", "qdldl"])
def test_a_small_curvature_beside_a_flat_direction_keeps_its_derivative(linear_solver):
    """Each pair of variables is curved along its sum, and hardly or not at all across."""
    for small in np.geomspace(1e-10, 1e-7, 25):
        P = scipy.linalg.block_diag(np.ones((2, 2)) + small * np.eye(2), np.ones((2, 2)))
        _, gradient = solve_with_gradient(P, np.zeros(4), linear_solver=linear_solver)
        expected = -np.linalg.pinv(P, rcond=1e-13) @ weights(4)
        error = np.abs(gradient - expected).max() / np.abs(expected).max()
        assert error < 1e-12 / small, small  # The condition number times the residual allowed.


def test_a_solution_with_every_variable_at_a_bound_gives_lapack_no_empty_matrix(monkeypatch):
    """LAPACK would print an error."""
    clear_caches()
    factorised, X = count_calls(monkeypatch, scipy.linalg.lapack, "dgetrf"), np.ones((1, 3))
    P, q = np.float32(X.T @ X), np.float32([2, 1, 3])
    solution, _ = solve_with_gradient(P, q, lb=0.0, linear_solver="lapack")
    assert solve_qp(P, -q, lb=0.0, linear_solver="lapack").z.any() and not solution.z.any()
    assert factorised and all(matrix.size for matrix, *_ in factorised)


def test_a_singular_system_keeps_the_null_part_of_a_nearby_start():
    """Refinement alone moves it by about 1e-7, which can change the sign of a small multiplier."""
    rng = np.random.default_rng(0)
    G = rng.standard_normal((6, 3)) @ rng.standard_normal((3, 5)) / 3
    K = np.block([[np.eye(5), G.T], [G, np.zeros((6, 6))]])
    x, error = rng.standard_normal((2, 11, 1))
    start = x + 1e-7 * error
    saddle = Saddle(K, 5, 1e-15, levels_for("lapack", 11, 5, None, 1e-15, False), [None])
    found = saddle.solve(RightHandSide(K @ x, np.abs(K) @ np.abs(x)), start).x
    np.testing.assert_allclose(found, start + np.linalg.pinv(K, 1e-12) @ K @ (x - start), 0, 1e-12)
