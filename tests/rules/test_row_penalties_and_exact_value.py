"""A penalty for each row, and the exact value with smoothed derivatives, on both paths."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jax_dqp import Status, diagnostics, solve_qp
from tests.problems import assert_close, assert_matches_differences, every_output, planted

P, Q, A, B, C, D = QP = planted().qp
on_both_paths = pytest.mark.parametrize("path", [{}, {"linear_solver": "qdldl"}], ids=str)


@on_both_paths
def test_hard_rows_beside_soft_ones_have_their_closed_form(path):
    @jax.jit
    def solve(rho):  # The least ½|z|² with z ≥ 3, where each row may be soft.
        rows = {"C": -np.eye(3), "d": np.full(3, -3.0)}
        solution = solve_qp(np.eye(3), np.zeros(3), **rows, elastic={"C": rho}, **path)
        return solution.z.sum(), solution

    gradient, solution = jax.grad(solve, has_aux=True)(jnp.array([1.0, np.inf, 5.0]))
    assert_close((solution.z, solution.mu), (np.array([1.0, 3.0, 3.0]),) * 2)
    assert_close((solution.objective, gradient), (9.5 + 2.0, np.array([1.0, 0.0, 0.0])))


@on_both_paths
def test_hard_rows_that_conflict_are_infeasible(path):
    @jax.jit
    def status(rho):
        rows = [[1.0]], [3.0], [[1.0]], [1.0]
        return solve_qp([[1.0]], [0.0], *rows, elastic={"C": rho}, throw=False, **path).status

    rhos = np.array([2.0, np.inf, -1.0, np.nan])
    expected = [Status.SOLVED, Status.INFEASIBLE, Status.INVALID_INPUT, Status.INVALID_INPUT]
    assert jax.vmap(status)(rhos).tolist() == expected


@on_both_paths
@pytest.mark.parametrize("smoothing", [0.0, 0.05])
def test_finite_differences_in_the_penalties(path, smoothing):
    def layer(q, C, of_A, of_C):
        elastic = {"A": jnp.append(of_A, np.inf), "C": of_C}
        return every_output(
            solve_qp(P, q, A, B, C, D, elastic=elastic, smoothing=smoothing, **path)
        )

    assert_matches_differences(layer, [Q, C, np.array([0.05]), np.array([0.2, 3.0, 1.0, 2.0, 0.5])])


@pytest.mark.parametrize(
    ("elastic", "message"),
    [
        (np.ones(5), "elastic={"),
        ({"lb": 1.0}, "the key 'lb'"),
        ({"C": np.ones(4)}, "row of C"),
        ({"C": [1.0, 1.0, 0.0, 1.0, 1.0]}, "must be positive"),
    ],
)
def test_a_wrong_form_is_refused(elastic, message):
    with pytest.raises(ValueError, match=message):
        solve_qp(*QP, elastic=elastic)


@on_both_paths
@pytest.mark.parametrize("elastic", [None, {"C": 0.6}], ids=str)
def test_exact_value_has_the_smoothed_points_derivatives(path, elastic):
    def solve(q, kappa, **options):
        return solve_qp(P, q, A, B, C, D, smoothing=kappa, elastic=elastic, **options)

    def total(solution):
        return solution.z.sum() + solution.mu.sum() + solution.objective

    def both(q):
        solution = solve(q, 0.05, exact_value=True, **path)
        return total(solution), solution

    gradient, found = jax.jit(jax.grad(both, has_aux=True))(Q)
    reference = jax.jit(lambda q, kappa: solve(q, kappa, linear_solver="lapack"))
    exact, step = reference(Q, 0.0), 1e-5 * np.eye(len(Q))
    for field in ("z", "lam", "mu", "objective", "active"):
        assert_close(getattr(found, field) * 1.0, getattr(exact, field) * 1.0)
    slopes = [(total(reference(Q + h, 0.05)) - total(reference(Q - h, 0.05))) / 2e-5 for h in step]
    assert_close(gradient, np.array(slopes), 1e-6)


def test_the_diagnostics_take_both_options():
    options = {
        "elastic": {"C": [0.2, np.inf, 1.0, 2.0, 0.5]},
        "smoothing": 0.05,
        "exact_value": True,
    }
    assert diagnostics.check_gradients(*QP, **options, linear_solver="lapack").ok
    assert diagnostics.check_solution(*QP, **options, linear_solver="lapack").ok
