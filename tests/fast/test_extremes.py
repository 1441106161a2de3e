"""Curvature that is slight, absent or of the wrong sign."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jax_dqp import Status, diagnostics, solve_qp
from tests.fast.paths import FAST, count_fallbacks
from tests.problems import assert_close, planted, solve_with_gradient, weights


@pytest.mark.parametrize("smoothing", [0.0, 1e-5])
def test_a_slight_ridge_leaves_a_linear_programs_gradients(smoothing):
    _, *data = planted(p=1, m=9, active=5, rank=0).qp

    def gradients(ridge, **options):
        def outputs(*data):
            found = solve_qp(ridge * jnp.eye(6), *data, smoothing=smoothing, **options)
            return found.z @ weights(6) + jnp.array([0.0, 1.0]) * (found.mu @ weights(9))

        return jax.jacrev(outputs, range(5))(*data)

    expected, with_ridge = gradients(0.0, linear_solver="lapack"), jax.jit(gradients)
    for ridge in (1e-10, 1e-12, 1e-14):
        found = with_ridge(ridge)
        assert_close(found, expected, 1e-6)
        if smoothing:  # The gradient of z in q is of the size of κ.
            assert_close(found[0][0] / smoothing, expected[0][0] / smoothing, 1e-4)


@pytest.mark.parametrize("solver", FAST)
def test_a_slight_concavity_is_reported(solver):
    Ps = 1e-15 * np.array([-np.eye(2), [[0.0, 1.0], [1.0, 0.0]], [[0.0, 1.0], [-1.0, 0.0]]])
    found = jax.vmap(
        lambda P: solve_qp(P, np.ones(2), lb=-1.0, ub=1.0, solver=solver, throw=False)
    )(Ps)
    assert found.status.tolist() == [Status.NONCONVEX, Status.NONCONVEX, Status.SOLVED]


@pytest.mark.parametrize("solver", FAST)
def test_one_of_many_solutions_is_flagged_and_the_same_in_any_batch(solver):
    def solve(q):
        return solve_qp(np.zeros((2, 2)), q, lb=0.0, ub=1.0, solver=solver)

    alone = jax.jit(solve)(np.array([1.0, 0.0]))
    together = jax.vmap(solve)(np.array([[1.0, -1.0], [1.0, 0.0]] * 5))
    assert alone.z[0] == 0 <= alone.z[1] <= 1
    assert together.degenerate.tolist() == [False, True] * 5
    assert_close(together.z[1::2], np.tile(alone.z, (5, 1)))


def test_a_large_identity_is_seen_to_be_mostly_zeros():
    report = diagnostics.explain_path(np.eye(2048), np.ones(2048), lb=0.0, ub=1.0)
    assert "mostly zeros" in report.fallbacks[0]


@pytest.mark.parametrize("solver", FAST)
def test_contact_forces_at_the_apex_of_a_cone(monkeypatch, solver):
    C = np.array([[1, 0, -0.5], [-1, 0, -0.5], [0, 1, -0.5], [0, -1, -0.5], [0, 0, 1], [0, 0, -1]])
    fallbacks = count_fallbacks(monkeypatch)
    solve = jax.jit(partial(solve_with_gradient, C=C, d=0.0, solver=solver))
    solution, gradient = solve(np.ones((3, 3)) + 1e-6 * np.eye(3), np.array([0, 0, -9.81]))
    assert_close((solution.z, gradient), (np.zeros(3), np.zeros(3)), 1e-15)
    assert fallbacks() == (0, 0)
