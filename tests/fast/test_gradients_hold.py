"""Gradients on badly scaled and degenerate problems, against references outside the library."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import qpsolvers
import scipy.sparse as sp

from jax_dqp import solve_qp
from tests.fast.paths import FAST, count_fallbacks
from tests.general import exact
from tests.general.differentiate.test_optimal_face import INSIDE, one_norm_ball, projection
from tests.problems import assert_close

pytestmark = pytest.mark.parametrize("solver", FAST)
both_precisions = pytest.mark.parametrize("dtype", ["float32", "float64"])
N, ROWS, COUNT = 4, 8, 24


@both_precisions
def test_a_saturated_input_leaves_the_rest_to_a_costly_slack(solver, dtype):
    def slack(need):
        P, C, ub = jnp.diag(jnp.array([1.0, 1e6])), -jnp.array([[300.0, 1.0]]), [1.0, np.inf]
        return solve_qp(P, jnp.zeros(2), C=C, d=-need, ub=ub, solver=solver).z[1]

    with jax.enable_x64(dtype == "float64"):
        assert_close(jax.jit(jax.value_and_grad(slack))(301.0), (1.0, 1.0), 1e-5)


@both_precisions
def test_nearly_parallel_rows_are_not_taken_for_one(solver, dtype):
    def across(d):
        C = jnp.array([[3e-5, 1.0], [-3e-5, 1.0]])
        return solve_qp(jnp.eye(2), jnp.array([0.0, -1.0]), C=C, d=d, solver=solver).z[0]

    with jax.enable_x64(dtype == "float64"):
        assert_close(jax.jit(jax.grad(across))(jnp.zeros(2)), np.array([1, -1]) / 6e-5, 1e-5)


@both_precisions
def test_unstable_dynamics_are_not_taken_for_dependent_rows(solver, dtype):
    """A pendulum that has fallen too far, with a slack on its speed. Every input stays saturated,
    so the last angle depends on the start only through the dynamics.
    """
    steps, dynamics, push = 10, np.array([[1, 0.5], [5, 1]]), np.array([[0.125], [0.5]])
    each, none = np.eye(steps), np.zeros((steps, steps))
    states = np.eye(2 * steps) - np.kron(np.eye(steps, k=-1), dynamics)
    A = np.hstack([states, -np.kron(each, push), np.zeros((2 * steps, steps))])
    C = np.hstack([np.kron(each, [0, 1]), none, -each])
    sizes = [2 * steps, steps, steps]  # Of the states, the inputs and the slacks.
    P, q = np.repeat([1, 1e-4, 0], sizes), np.repeat([0, 0, 10.0], sizes)
    P[: 2 * steps : 2] = 100
    bounds = {"lb": np.repeat([-np.inf, -3, 0], sizes), "ub": np.repeat([np.inf, 3, np.inf], sizes)}

    def last_angle(start):
        b = jnp.zeros(2 * steps).at[:2].set(dynamics @ start)
        return solve_qp(P, q, A, b, C, 0.5, **bounds, solver=solver).z[2 * steps - 2]

    with jax.enable_x64(dtype == "float64"):
        found = jax.jit(jax.grad(last_angle))(jnp.ones(2))
    assert_close(found, np.linalg.matrix_power(dynamics, steps)[0], 1e-5)


@both_precisions
@pytest.mark.parametrize("warm", [False, True])
def test_inside_a_ball_the_projection_is_the_identity(monkeypatch, solver, dtype, warm):
    def project(p):
        corner = jnp.concatenate([p, jnp.abs(p)]) if warm else None
        return projection(p, one_norm_ball(3, dtype=dtype), solver=solver, warm_start=corner)

    fallbacks = count_fallbacks(monkeypatch)
    found = jax.vmap(jax.jacrev(project))(np.array(INSIDE, dtype))
    assert_close(found, np.tile(np.eye(3), (3, 1, 1)), 1e-6)
    assert fallbacks() == (0, 0)


@both_precisions
def test_a_norm_ball_holds_variables_of_very_different_weights(solver, dtype):
    """Only the first two are worth their share of the radius, and the second is stiff."""
    ball, P = one_norm_ball(4, dtype=dtype), np.diag([1, 1e5, 1e-6, 1e-2, 0, 0, 0, 0]).astype(dtype)
    q = -np.array([3, 5e4, 1, 0.5, 0, 0, 0, 0], dtype)

    def first(radius):
        return solve_qp(P, q, C=ball["C"], d=radius * ball["d"], solver=solver).z[0]

    assert_close(jax.jit(jax.grad(first))(np.ones((), dtype)), 1 / (1 + 1e-5), 1e-6)


def test_limits_that_no_solution_can_leave_stay_held(solver):
    """Three rows with no multipliers pin (x, s, t) to s = t = x; u is free to leave its own."""
    C = np.array([[1.0, -1, 0, 0], [0, 1, -1, 0], [-1, 0, 1, 0], [1, 0, 0, -1]])
    C[:2] *= [[1.9], [1.8]]  # The sum of the normals now suggests that two of them can be left.

    def solve(p):
        P, q = np.diag([1.0, 0, 0, 0]), -p * np.eye(4)[0]
        return solve_qp(P, q, C=C, d=np.zeros(4), solver=solver).z[:3]

    assert_close(jax.vmap(jax.jacrev(solve))(np.array([0.0, 0.7])), np.ones((2, 3)), 1e-6)


def test_lost_curvature_is_right_or_flagged(solver):
    rng = np.random.default_rng(0)
    J, e = rng.standard_normal((200, 2, 3)), rng.standard_normal((200, 2, 1))
    ridge = np.repeat([1e-8, 1e-10, 2e-11, 1e-12, 1e-14], 40)[:, None, None]
    damped = (J.mT @ np.linalg.solve(J @ J.mT + ridge * np.eye(2), e))[..., 0]
    solve = partial(solve_qp, lb=-1.0, ub=2.0, solver=solver)
    P, q = J.mT @ J + ridge * np.eye(3), -(J.mT @ e)[..., 0]
    found = jax.vmap(solve)(P, q)
    slopes = jax.vmap(jax.grad(lambda P, q: solve(P, q).z[0], 1))(P, q)
    judged = ((damped > -1) & (damped < 2)).all(axis=1) & ~np.asarray(found.degenerate)
    assert judged[:40].sum() > 20
    assert np.abs(found.z - damped)[judged].max() < 1e-3
    expected = -np.linalg.inv(P[judged])[:, 0]
    assert (1e-2 * np.abs(expected).max(axis=1) > np.abs(slopes[judged] - expected).T).all()


def epigraph(rng):
    """A point within a budget on its ∞-norm, or on its first entry's size. t is not unique."""
    C = np.zeros((7, 4))
    C[:6, :3], C[:6, 3], C[6, 3] = np.vstack([np.eye(3), -np.eye(3)]), -1, 1
    C[[1, 2, 4, 5]] *= rng.integers(2)
    target = rng.choice([0.0, 0.3, 1.7], 3) * rng.choice([-1, 1], 3) * [1, 0.9, 0.8]
    return np.diag([1.0, 2, 3, 0]), -np.append(target * [1, 2, 3], 0), C, np.eye(7)[6] + ~C.any(1)


def padded(problem, dtype):
    """To one shape, with variables and rows that do nothing."""
    P, q, C, d = problem
    more, rows = N - len(q), ROWS - len(d)
    P = np.pad(P, (0, more)) + np.diag(np.arange(N) >= len(q))
    parts = P, np.pad(q, (0, more)), np.pad(C, ((0, rows), (0, more))), np.append(d, np.ones(rows))
    return [x.astype(dtype) for x in parts]


def by_differences(P, q, C, d, step=1e-4):
    """The Jacobian in q of Clarabel's solution."""
    tight = {"tol_feas": 1e-13, "tol_gap_abs": 1e-13, "tol_gap_rel": 1e-13}
    P, q, C, d = (x.astype(float) for x in (P, q, C, d))
    P, C = map(sp.csc_matrix, (P, C))
    solve = partial(qpsolvers.solve_qp, P, G=C, h=d, solver="clarabel", **tight)
    moves = step * np.eye(N)[:3]
    return np.stack([solve(q + x) - solve(q - x) for x in moves], axis=1) / (2 * step)


@both_precisions
def test_hard_families(solver, dtype):
    def solve(P, q, C, d):
        solution = solve_qp(P, q, C=C, d=d, solver=solver, throw=False)
        return solution.z, solution

    families = {
        "twelve decades": partial(exact.spread_weights, decades=12),
        "costly slack": partial(exact.costly_slack, cost=1e6),
        "narrow wedge": partial(exact.narrow_wedge, angle=1e-3 if dtype == "float32" else 1e-5),
        "epigraph": epigraph,
    }
    rng, jacobians = np.random.default_rng(0), jax.jit(jax.vmap(jax.jacrev(solve, (1, 3), True)))
    for name, draw in families.items():
        problems = [padded(draw(rng), dtype) for _ in range(COUNT)]
        with jax.enable_x64(dtype == "float64"):
            found, solution = jacobians(*map(np.stack, zip(*problems, strict=True)))
        found = np.concatenate(found, axis=2)
        assert solution.ok.sum() >= COUNT - 2 * (solver == "device"), name
        for i in np.flatnonzero(solution.ok):
            if draw is epigraph:
                assert_close(found[i, :3, :3], by_differences(*problems[i])[:3], 1e-4)
            else:
                likely = np.flatnonzero(solution.mu[i])
                _, expected = exact.solve_exactly(*problems[i], likely)
                assert exact.is_near(found[i], expected, 1e-3), (name, i)
