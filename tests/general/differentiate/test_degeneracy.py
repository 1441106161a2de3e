"""Non-unique multipliers and solutions, kinks, and seeded random problems of every kind."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given, settings
from hypothesis import strategies as st

from benchmarks.problems import workloads
from jax_dqp import solve_qp
from jax_dqp._general.solvers import handoff
from tests.problems import (
    assert_close,
    count_calls,
    dense,
    integer_problem,
    plant,
    planted,
    planted_sparse,
    reference_gradient,
    solve_with_gradient,
    weights,
)

LINEAR_SOLVERS = ["auto", "superlu", "qdldl", "lapack", "lstsq"]


def test_repeated_rows_share_their_multiplier_and_gradient():
    def solve(d):
        return solve_qp(np.eye(2), np.array([-3.0, -3.0]), C=np.ones((2, 2)), d=d)

    solution = solve(jnp.ones(2))
    assert solution.degenerate and solution.active.all()
    assert_close(solution.mu, np.full(2, 1.25))
    assert_close(jax.grad(lambda d: solve(d).z.sum())(jnp.ones(2)), np.full(2, 0.5))


@pytest.mark.parametrize("solver", ["auto", "piqp", "osqp"])
def test_a_weakly_active_row_is_flagged_and_held(solver):
    C, d = np.array([[1.0, 1.0]]), np.array([2.0])
    solution, gradient = solve_with_gradient(
        np.eye(2), -np.ones(2), None, None, C, d, solver=solver
    )
    assert solution.degenerate and solution.active.all()
    assert_close(gradient, -(np.eye(2) - 0.5) @ weights(2))


@pytest.mark.parametrize("linear_solver", LINEAR_SOLVERS)
def test_a_flat_direction_gets_the_least_squares_derivative(linear_solver):
    solution, gradient = solve_with_gradient(
        np.ones((2, 2)), -np.ones(2), linear_solver=linear_solver
    )
    assert solution.degenerate
    assert_close(solution.z.sum(), 1.0)
    assert_close(gradient, -np.linalg.pinv(np.ones((2, 2))) @ weights(2), 1e-6)


@pytest.mark.parametrize("linear_solver", LINEAR_SOLVERS)
def test_dependent_sparse_rows_leave_the_derivative_of_z_exact(linear_solver):
    problem = planted_sparse()
    P, q, A, b, C, d = problem.qp
    mix = sp.vstack([sp.identity(len(b)), sp.csr_matrix(np.ones((1, len(b))))])

    def loss(q, b):
        solution = solve_qp(P, q, mix @ A, mix.toarray() @ b, C, d, linear_solver=linear_solver)
        return solution.z @ weights(len(q)), solution

    (in_q, in_b), solution = jax.grad(loss, (0, 1), has_aux=True)(q, b)
    assert solution.degenerate
    assert_close((solution.z, in_q), (problem.z, reference_gradient(problem)))
    assert_close(in_b, jax.grad(lambda b: solve_qp(P, q, A, b, C, d).z @ weights(len(q)))(b))


def test_a_large_singular_system_stays_sparse():
    """Dense, its KKT matrix would need 29 GB."""
    n = 60_000
    P = sp.kron(sp.identity(n // 2), np.ones((2, 2)), format="csr")
    solution, gradient = solve_with_gradient(P, -np.ones(n), lb=-5.0, ub=5.0)
    assert solution.ok and solution.degenerate
    assert_close(gradient, -P @ weights(n) / 4, 1e-6)


def test_a_dense_row_does_not_fill_superlu():
    P, A, b, C, d, draw_q = workloads.simplex(20_000)
    q = 1e-5 * draw_q()
    solution, gradient = solve_with_gradient(P, q, A, b, C, d, linear_solver="superlu")
    support, w = np.asarray(solution.z) > 0, weights(len(q))
    assert support.sum() > 10_000
    assert_close(gradient, support * (w[support].mean() - w) / 2)


def test_the_objectives_gradient_is_the_returned_multiplier():
    C, q = np.array([[1.0, 0.0], [0.0, 1.0], [1.0, 1.0]]), np.array([-1.0, -0.01])

    def value(d):
        solution = solve_qp(np.zeros((2, 2)), q, C=C, d=d)
        return solution.objective, solution

    gradient, solution = jax.grad(value, has_aux=True)(jnp.array([1.0, 1.0, 2.0]))
    assert solution.degenerate and (solution.mu >= 0).all()
    assert_close(gradient, -solution.mu)


def test_a_large_dense_array_of_mostly_zeros_is_solved_as_sparse(monkeypatch):
    problem = planted_sparse(n=300)
    calls = count_calls(monkeypatch, handoff, "run_solver")
    solution, gradient = solve_with_gradient(*map(dense, problem.qp))
    assert_close((solution.z, gradient), (problem.z, reference_gradient(problem)))
    assert [sp.issparse(form.P) for _, form, *_ in calls] == [True]


@pytest.mark.parametrize("solver", ["auto", "piqp"])
def test_ties_that_float32_rounding_has_broken(solver):
    solve = jax.jit(lambda qp, box: solve_qp(*qp, **box, solver=solver).objective)
    for seed in range(300):
        *problem, optimum = integer_problem(seed, decades=1)
        assert_close(solve(*jax.tree.map(np.float32, problem)), optimum, 1e-3)


@settings(max_examples=150, deadline=None, derandomize=True, database=None)
@given(
    seed=st.integers(0, 2**31),
    solver=st.sampled_from(["auto", "clarabel", "osqp"]),
    active=st.integers(0, 5),
    flat=st.integers(0, 3),
    dependent=st.integers(0, 4),
    weak=st.booleans(),
    decades=st.sampled_from([0, 3, 8]),
)
def test_random_planted_problems(seed, solver, active, flat, dependent, weak, decades):
    rng = np.random.default_rng(seed)
    P, _, A, _, C, _ = planted(seed, n=8, m=12, rank=8 - min(flat, active + 1) if flat else None).qp
    clean = plant(P, A, C, active, rng)
    _, q, _, b, _, d = clean.qp
    # Inactive rows give way to rows through the solution, so that shapes stay the same.
    C, d = C.copy(), d.copy()
    for row in range(11, 11 - dependent, -1):
        C[row] = rng.random(active) @ C[:active] + rng.standard_normal(2) @ A
    if weak:
        clean = clean._replace(mu=np.where(np.arange(12) == 6, 1.0, clean.mu))
    through = (np.arange(12) > 11 - dependent) | clean.active
    d[through] = C[through] @ clean.z

    cost, a, c = (10 ** rng.uniform(-decades, decades, size) for size in ((), 2, 12))
    qp = cost * P, cost * q, a[:, None] * A, a * b, c[:, None] * C, c * d
    solution, gradient = solve_with_gradient(*qp, solver=solver)
    assert_close((solution.z, cost * gradient), (clean.z, reference_gradient(clean)), 1e-6)
    assert (solution.active == through).all()
    assert solution.degenerate == (weak or dependent > 0)
