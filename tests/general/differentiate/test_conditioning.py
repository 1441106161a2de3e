"""On badly conditioned problems, the point and its Jacobian are right unless they are flagged."""

import jax
import numpy as np
import pytest
import scipy.sparse as sp

from jax_dqp import solve_qp
from tests.general import exact
from tests.problems import assert_close, weights

SEEDS = 12
BOTH = np.float32, np.float64


@jax.jit
def solve(P, q, C, d):
    def z(q, d):
        solution = solve_qp(P, q, C=C, d=d, linear_solver="lapack")
        return solution.z, solution

    jacobians, solution = jax.jacrev(z, (0, 1), has_aux=True)(q, d)
    return solution, jax.numpy.hstack(jacobians)


def verdicts(family, size, dtype):
    """For each seed, whether the answer is right, and whether it is flagged."""
    for seed in range(SEEDS):
        problem = [x.astype(dtype) for x in family(np.random.default_rng(seed), size)]
        solution, jacobian = jax.tree.map(np.asarray, solve(*problem))
        expected = exact.solve_exactly(*problem, np.flatnonzero(solution.active))
        right = np.allclose(solution.z, expected[0], 1e-4, 1e-4)
        yield right and exact.is_near(jacobian, expected[1], 1e-2), solution.degenerate


@pytest.mark.parametrize(
    ("family", "size", "dtype"),
    [
        *((exact.spread_weights, 12, dtype) for dtype in BOTH),
        *((exact.costly_slack, cost, dtype) for cost in (1e6, 1e12) for dtype in BOTH),
        *((exact.narrow_wedge, angle, np.float32) for angle in (1e-2, 1e-4, 1e-5)),
        *((exact.narrow_wedge, angle, np.float64) for angle in (1e-5, 1e-6)),
        *((exact.faint_ridge, ridge, np.float64) for ridge in (1e-8, 1e-10, 1e-11)),
    ],
)
def test_is_right(family, size, dtype):
    assert all(right for right, _ in verdicts(family, size, dtype))


@pytest.mark.parametrize(
    ("family", "size"),
    [
        *((exact.narrow_wedge, angle) for angle in (3e-7, 1e-7, 1e-8)),
        *((exact.faint_ridge, ridge) for ridge in (1e-12, 3e-13, 1e-13, 1e-14)),
    ],
)
def test_is_right_or_flagged(family, size):
    assert all(right or flagged for right, flagged in verdicts(family, size, np.float64))


@pytest.mark.parametrize("dtype", BOTH)
@pytest.mark.parametrize("shape", [(2, 3), (20, 50)])
@pytest.mark.parametrize("linear_solver", ["lapack", "qdldl"])
def test_damped_least_squares_is_right_or_flagged(shape, dtype, linear_solver):
    rng, n = np.random.default_rng(0), shape[1]
    solve = jax.jit(lambda P, q: solve_qp(P, q, lb=-50.0, ub=99.0, linear_solver=linear_solver))
    for ridge in np.repeat(10.0 ** -np.arange(8, 17), 10):
        J, e = rng.standard_normal(shape), rng.standard_normal(shape[0])
        damped = J.T @ np.linalg.solve(J @ J.T + ridge * np.eye(len(J)), e)
        solution = solve((J.T @ J + ridge * np.eye(n)).astype(dtype), (-J.T @ e).astype(dtype))
        assert solution.degenerate or np.abs(solution.z - damped).max() < 0.01 * max(abs(damped))


@pytest.mark.parametrize("ridge", [1e-8, 1e-10, 1e-11])
def test_a_sparse_batch_with_a_faint_ridge(ridge):
    J = sp.kron(sp.identity(70), [[1.0, 2.0]], format="csr")
    errors, w = np.random.default_rng(0).standard_normal((4, 70)), weights(140)
    P = J.T @ J + ridge * sp.identity(140)
    solve = jax.vmap(lambda q: solve_qp(P, q, lb=-5.0, ub=9.0, linear_solver="qdldl").z)
    z, pullback = jax.vjp(solve, -errors @ J)
    assert_close(z, errors @ J / 5, 1e-3)
    assert_close(
        -ridge * pullback(np.tile(w, (4, 1)))[0], np.tile(w - J.T @ J @ w / 5, (4, 1)), 1e-3
    )


@pytest.mark.parametrize("seed", [1, 3], ids=["curving up", "curving down"])
@pytest.mark.parametrize(("ridge", "lost"), [(1e-8, True), (1e-3, False)])
def test_a_ridge_that_float32_loses_in_a_large_sparse_block_is_flagged(seed, ridge, lost):
    rng = np.random.default_rng(seed)
    J = sp.diags([rng.uniform(1, 2, 299), -rng.uniform(1, 2, 299)], [0, 1], (299, 300))
    P = (J.T @ J + ridge * sp.identity(300)).astype(np.float32)
    qs = np.float32(rng.standard_normal((4, 299)) @ J)
    solutions = jax.vmap(lambda q: solve_qp(P, q, lb=-1e3, ub=2e3, linear_solver="qdldl"))(qs)
    assert (solutions.degenerate == lost).all()
