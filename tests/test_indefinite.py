"""A P that is convex only along the equalities, as in a step of SQP with the exact Hessian."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp

from jax_dqp import QPError, Status, solve_qp
from tests.problems import (
    assert_close,
    dense,
    plant,
    planted,
    planted_sparse,
    reference_gradient,
    solve_with_gradient,
    weights,
)
from tests.routes import every_route, on_route


def bent(problem, seed, size=3.0):
    """Another planted problem, whose P differs only by terms that vanish along the equalities."""
    (P, _, A, _, C, _), rng = problem.qp, np.random.default_rng(seed)
    cross = (
        A.T @ (sp.eye_array(A.shape[0], A.shape[1], k=2) * size)
        if sp.issparse(A)
        else A.T @ rng.normal(0, size, A.shape)
    )
    P = P + cross + cross.T - size * A.T @ A
    assert np.linalg.eigvalsh(dense(P))[0] < -0.1
    return plant(P, A, C, problem.active.sum(), rng)


def with_gradient(*arrays, **options):
    return solve_with_gradient(*arrays, **options, throw=False)


@every_route
def test_planted_problems_in_value_and_gradient(route):
    solve = on_route(route, with_gradient)
    for seed, size in enumerate([0.5, 3.0, 3.0, 30.0, 30.0]):
        problem = bent(planted(seed), seed, size)
        solution, gradient = solve(*problem.qp)
        assert solution.ok and not solution.degenerate
        (P, q, *_), z = problem.qp, problem.z
        expected = z, problem.lam, problem.mu, z @ (P @ z / 2 + q), reference_gradient(problem)
        found = solution.z, solution.lam, solution.mu, solution.objective, gradient
        # The multipliers cancel Pz, so their error grows with the size of P.
        assert_close(found, expected, 3e-9 * max(size, 1.0))


@every_route
def test_a_P_that_is_only_semidefinite_along_the_equalities(route):
    solve = on_route(
        route, lambda *qp, **options: solve_qp(*qp, lb=-1.0, ub=1.0, **options).objective
    )
    for seed in range(12):
        rng = np.random.default_rng(seed)
        root, A, cross, q = (rng.normal(size=shape) for shape in [(8, 2), (3, 8), (3, 8), 8])
        convex = root @ root.T
        assert_close(
            solve(convex + cross.T @ A + A.T @ cross, q, A, 0.0), solve(convex, q, A, 0.0), 1e-7
        )


def test_a_sparse_problem():
    problem = bent(planted_sparse(n=400), 0)
    solution, gradient = with_gradient(*problem.qp)
    assert_close(
        (solution.z, solution.lam, gradient), (problem.z, problem.lam, reference_gradient(problem))
    )


@pytest.mark.parametrize(
    ("curvature", "status"), [(-1e-4, Status.SOLVED), (-1e-3, Status.NONCONVEX)]
)
def test_a_budget_is_not_multiplied_out(curvature, status):
    """Along Σz = 1, the least curvature has the sign of 1 + curvature · (n - 1)."""
    P, q = np.append(np.ones(4999), curvature), weights(5000)
    solution = solve_qp(P, q, sp.csr_array(np.ones((1, 5000))), 1.0, throw=False)
    assert solution.status == status
    if status == Status.SOLVED:
        assert_close(solution.z, -(q - (1 + (q / P).sum()) / (1 / P).sum()) / P, 1e-7)


FREE = np.full(3, np.inf)
SADDLE, PRODUCT = np.diag([1.0, -1.0, 1.0]), np.array([[0.0, 1, 0], [1, 0, 0], [0, 0, 1]])
BASE = {
    "P": SADDLE,
    "q": np.array([-1.0, 0, 0]),
    "A": np.array([[0.0, 0, 1]]),
    "b": np.zeros(1),
    "C": np.array([[1.0, -2, 0]]),
    "d_lower": np.full(1, -9.0),
    "d": np.full(1, 9.0),
    "lb": -FREE,
    "ub": FREE,
    "rho": np.inf,
}
HALVED, FIXED = {"A": BASE["C"]}, {"lb": np.array([-9.0, 2, -9]), "ub": np.array([9.0, 2, 9])}
CASES = [
    (HALVED, [4 / 3, 2 / 3, 0]),
    ({"d_lower": np.zeros(1), "d": np.zeros(1)}, [4 / 3, 2 / 3, 0]),
    (FIXED, [1, 2, 0]),
    (HALVED | {"P": PRODUCT}, [1, 0.5, 0]),
    (FIXED | {"P": PRODUCT}, [-5, 2, 0]),
    ({}, Status.NONCONVEX),
    ({"A": np.array([[2.0, -1, 0]])}, Status.NONCONVEX),
    ({"A": np.array([[1 + 1e-4, -1, 0]])}, Status.NONCONVEX),
    (HALVED | {"rho": 100.0}, Status.NONCONVEX),
    (HALVED | {"b": np.full(1, 10.0)}, Status.INFEASIBLE),
]


@every_route
def test_which_equalities_count(route):
    def layer(given, **options):
        arrays = {name: x for name, x in given.items() if name != "rho"}
        return solve_qp(**arrays, elastic={"A": given["rho"]}, throw=False, **options)

    solve = on_route(route, layer)
    for change, expected in CASES:
        solution = solve(BASE | change)
        assert solution.status == (expected if isinstance(expected, Status) else Status.SOLVED), (
            change
        )
        if solution.ok:
            assert_close(solution.z, np.array(expected), 1e-8)


@every_route
def test_smoothing_gives_the_point_of_the_convex_problem(route):
    def layer(P, q, **options):
        z = solve_qp(P, q, BASE["C"], 0.0, ub=1.0, smoothing=0.1, **options).z
        return z @ weights(3)

    step = jax.value_and_grad(on_route(route, layer), 1)
    assert_close(step(SADDLE, BASE["q"]), step(SADDLE + BASE["C"].T @ BASE["C"], BASE["q"]))


def test_the_error_says_that_the_equalities_were_tried():
    with pytest.raises(QPError, match="even along the equalities"):
        solve_qp(SADDLE, jnp.zeros(3), BASE["A"], 0.0)
