"""Entries of z that all solutions share have their derivative, wherever a solver stops."""

import jax
import numpy as np
import pytest
import qpsolvers
import scipy.sparse as sp

from jax_dqp import solve_qp
from tests.problems import assert_close, weights

INSIDE = [[0.0, 0.3, 0.0], [0.0, 0.0, 0.0], [0.1, -0.2, 0.3]]


def one_norm_ball(size, sparse=False, dtype=np.float64):
    """z is x, then t, with -t ≤ x ≤ t and sum(t) ≤ 1."""
    eye = sp.identity(size)
    C = sp.bmat([[eye, -eye], [-eye, -eye], [None, np.ones((1, size))]])
    P = sp.diags(np.repeat([1.0, 0.0], size))
    P, C = (x.astype(dtype).tocsr() if sparse else x.astype(dtype).toarray() for x in (P, C))
    return {"P": P, "C": C, "d": np.append(np.zeros(2 * size), 1).astype(dtype)}


def projection(p, ball, **options):
    q = jax.numpy.concatenate([-p, 0 * p])
    return solve_qp(q=q, **ball, **options).z[: len(p)]


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize("elastic", [None, 10.0])
def test_inside_a_ball_the_projection_is_the_identity(solver, dtype, elastic):
    options = {"solver": solver, "elastic": elastic, "linear_solver": "lapack"}
    ball = one_norm_ball(3, dtype=dtype)
    jacobian = jax.vmap(jax.jacrev(lambda p: projection(p, ball, **options)))
    assert_close(jacobian(np.array(INSIDE, dtype)), np.tile(np.eye(3), (3, 1, 1)), 1e-6)


def at_a_corner(P, q, A, b, C, d):
    x = -q[: len(q) // 2]
    return np.append(x, np.abs(x))


def with_highs(P, q, A, b, C, d):
    solution = qpsolvers.solve_problem(qpsolvers.Problem(P, q, C, d), "highs")
    return solution.x, None, solution.z


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"solver": "osqp"},
        {"solver": "highs"},
        {"solver": "daqp", "refine": False},
        {"solver": at_a_corner},
        {"solver": with_highs},
        {"solver": "osqp", "elastic": 10.0},
        {"warm_start": np.zeros(200)},
    ],
    ids=lambda options: ",".join(str(getattr(x, "__name__", x))[:8] for x in options.values()),
)
def test_a_sparse_batch(options):
    ball, rng = one_norm_ball(100, sparse=True), np.random.default_rng(0)
    points = 0.01 * rng.standard_normal((4, 100)) * (rng.random((4, 100)) < 0.5)
    points[0] = 0.0
    solve = jax.vmap(lambda p: projection(p, ball, linear_solver="qdldl", **options))
    gradient = jax.grad(lambda points: (solve(points) @ weights(100)).sum())(points)
    assert_close(gradient, np.tile(weights(100), (4, 1)), 1e-6)


def test_a_vertex_of_the_simplex_method():
    """x rises to its own limit, whatever t ≥ max(x, 1) does at no cost."""
    eye, size = sp.identity(100), 100
    C = sp.bmat([[eye, None], [eye, -eye], [None, -eye]], format="csr")
    q = np.repeat([-1.0, 0.0], size)

    def loss(limit):
        d = jax.numpy.concatenate([limit, np.repeat([0.0, -1.0], size)])
        z = solve_qp(sp.csr_matrix((2 * size,) * 2), q, C=C, d=d, linear_solver="qdldl").z
        return z[:size] @ weights(size)

    assert_close(jax.grad(loss)(np.ones(size)), weights(size), 1e-6)


def test_limits_that_no_solution_can_leave_stay_held(solver):
    """Three rows with no multipliers pin (x, s, t) to s = t = x; u is free to leave its own."""
    C = np.array([[1.0, -1, 0, 0], [0, 1, -1, 0], [-1, 0, 1, 0], [1, 0, 0, -1]])

    def solve(p):
        q = -p * np.eye(4)[0]
        options = {"solver": solver, "linear_solver": "lapack"}
        return solve_qp(np.diag([1.0, 0, 0, 0]), q, C=C, d=np.zeros(4), **options).z[:3]

    assert_close(jax.jacrev(solve)(0.0), np.ones(3), 1e-6)
