"""Data that are right up to the rounding of their own type are accepted, and no others."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

from jax_dqp import Status, solve_qp
from tests.general.reference import both_paths, in_type, solve, status_of, with_unique_solution
from tests.problems import assert_close, bcoo

HALVES = [jnp.bfloat16, jnp.float16]


@both_paths
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
@pytest.mark.parametrize(("matrix", "limit"), ["Ab", "Cd"])
def test_a_zero_row_may_miss_its_limit_by_rounding_only(matrix, limit, dtype, linear_solver):
    given, z = with_unique_solution(0)
    del given["d_lower"]
    given |= {matrix: np.vstack([given[matrix], np.zeros(6)]), "ub": np.full(6, 1e12)}

    def solution(value):
        changed = {**given, limit: np.append(given[limit], value)}
        return solve(in_type(changed, dtype), linear_solver)[0]

    assert_close(solution(-7e-18).z, z, 1e-5)
    assert_close(solution(-np.finfo(dtype).eps).z, z, 1e-5)
    assert status_of(solution(-0.01)) == Status.INFEASIBLE


def least_squares(seed, dtype, shape=(10, 40)):
    rng = np.random.default_rng(seed)
    X, y = (jnp.asarray(rng.standard_normal(size), dtype) for size in (shape, shape[0]))
    return np.asarray(X, float), np.asarray(y, float), {"P": X.T @ X, "q": -X.T @ y}


@both_paths
@pytest.mark.parametrize("ub", [np.inf, 1e6])
def test_non_negative_least_squares_in_float32(ub, linear_solver):
    for seed in range(20):
        X, y, given = least_squares(seed, np.float32)
        solution, gradient = solve({**given, **in_type({"lb": 0, "ub": ub}, "f4")}, linear_solver)
        assert status_of(solution) == Status.SOLVED and solution.degenerate
        assert np.linalg.norm(X @ solution.z - y) <= scipy.optimize.nnls(X, y)[1] + 1e-3
        assert np.abs(gradient).max() < 1e2


def test_the_same_as_a_sparse_matrix():
    X, y, given = least_squares(0, np.float32, (30, 150))
    solution, _ = solve({**given, "P": bcoo(np.asarray(given["P"])), "lb": np.float32(0)})
    assert status_of(solution) == Status.SOLVED and solution.degenerate
    assert np.linalg.norm(X @ solution.z - y) <= 1e-3


@both_paths
def test_a_slope_beyond_rounding_along_a_flat_direction_is_unbounded(linear_solver):
    _, _, given = least_squares(0, np.float32)
    solution, _ = solve({**given, "q": given["q"] - np.float32(1e-2)}, linear_solver)
    assert status_of(solution) == Status.UNBOUNDED


@both_paths
@pytest.mark.parametrize("dtype", HALVES)
def test_a_gram_matrix_in_half_precision_is_convex(dtype, linear_solver):
    for seed in range(10):
        X, y, given = least_squares(seed, dtype, (5, 20))
        given |= in_type({"lb": -1, "ub": 1}, dtype)
        solution, _ = solve(given, linear_solver)
        assert status_of(solution) == Status.SOLVED
        best = scipy.optimize.lsq_linear(X, y, (-1, 1)).fun
        assert_close(X @ np.asarray(solution.z, float) - y, best, 10 * float(jnp.finfo(dtype).eps))
    indefinite = {**given, "P": given["P"] - 2 * jnp.eye(20, dtype=dtype)}
    assert status_of(solve(indefinite, linear_solver)[0]) == Status.NONCONVEX


@both_paths
@pytest.mark.parametrize("dtype", [*HALVES, jnp.float32])
def test_softmax_marginals_are_feasible(dtype, linear_solver):
    A = np.vstack([np.kron(np.eye(5), np.ones(5)), np.kron(np.ones(5), np.eye(5))])
    for seed in range(20):
        rng = np.random.default_rng(seed)
        b = jax.nn.softmax(jnp.asarray(3 * rng.standard_normal((2, 5)), dtype)).ravel()
        given = {"P": np.eye(25) * (seed % 2), "q": rng.random(25), "A": A, "b": b, "lb": 0}
        solution, _ = solve(in_type(given, dtype), linear_solver)
        assert status_of(solution) == Status.SOLVED
        sums = A @ np.asarray(solution.z, float)
        assert_close(sums, np.asarray(b, float), 4 * float(jnp.finfo(dtype).eps))
    given["b"] = b.at[0].add(0.1)
    assert status_of(solve(in_type(given, dtype), linear_solver)[0]) == Status.INFEASIBLE


@both_paths
@pytest.mark.parametrize(("dtype", "size"), [(jnp.float16, 1e3), (jnp.float32, 1e30)])
def test_a_solution_that_overflows_its_type_is_not_solved(dtype, size, linear_solver):
    given = in_type({"P": np.eye(2) / size, "q": np.full(2, -size)}, dtype)
    solution, gradient = solve(given, linear_solver)
    assert status_of(solution) == Status.INVALID_INPUT and not gradient.any()


@pytest.mark.parametrize(("ridge", "seed"), [(0.0, 2), (0.0, 16), (0.1, 13), (0.1, 43)])
def test_transport_whose_marginals_differ_by_rounding_and_span_many_orders(ridge, seed):
    """The two sums differ by 1e-7, which is far more than the least marginals."""
    rng, ones, eye = np.random.default_rng(seed), np.ones(8), np.eye(8)
    A, cost = np.r_[np.kron(eye, ones), np.kron(ones, eye)], rng.random(64)
    b = np.concatenate([jax.nn.softmax(np.float32(9 * rng.normal(size=8))) for _ in range(2)])
    solution = solve_qp(*map(np.float32, (ridge * np.ones(64), cost, A, b)), lb=0.0)
    assert solution.z.min() >= 0 and np.abs(A @ solution.z - b).max() < 1e-6
    gradient = ridge * solution.z + cost + A.T @ solution.lam
    assert gradient.min() > -1e-5 and abs(gradient @ solution.z) < 1e-5
