"""Singular systems that also have true eigenvalues near the regularisation."""

import numpy as np
import pytest
import scipy.linalg

from tests.problems import solve_with_gradient, weights


@pytest.mark.parametrize("linear_solver", ["lapack", "qdldl"])
def test_a_small_curvature_beside_a_flat_direction_keeps_its_derivative(linear_solver):
    """Each pair of variables is curved along its sum, and hardly or not at all across."""
    for small in np.geomspace(1e-10, 1e-7, 25):
        P = scipy.linalg.block_diag(np.ones((2, 2)) + small * np.eye(2), np.ones((2, 2)))
        _, gradient = solve_with_gradient(P, np.zeros(4), linear_solver=linear_solver)
        expected = -np.linalg.pinv(P, rcond=1e-13) @ weights(4)
        error = np.abs(gradient - expected).max() / np.abs(expected).max()
        assert error < 1e-12 / small, small  # The condition number times the residual allowed.
