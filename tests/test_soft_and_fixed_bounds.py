"""`elastic={"bounds": ρ}`, and equal limits under smoothing, against the same problems as rows."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.experimental.sparse import BCOO

from jax_dqp import QPError, Status, cold_start, diagnostics, minimize_quadratic, solve_qp
from tests.problems import assert_close, bcoo, planted, planted_sparse, weights
from tests.routes import every_route, on_route

P, Q, A, B, C, D = planted().qp
RHO = np.array([0.3, np.inf, 0.2, 50.0, np.inf, 0.1])


def summary(z, multipliers, objective):
    return jnp.sin(jnp.append(z, multipliers)) @ weights(len(z) + len(multipliers)) + objective


def soft(q, lb, ub, rho, **options):
    solution = solve_qp(P, q, A, B, C, D + 3, lb=lb, ub=ub, elastic={"bounds": rho}, **options)
    return summary(
        solution.z, jnp.append(solution.mu, solution.mu_box), solution.objective
    ), solution


def as_rows(q, lb, ub, rho, **options):
    limits = {"d": jnp.append(D + 3, ub), "d_lower": jnp.append(np.full(5, -np.inf), lb)}
    elastic = {"C": jnp.append(np.full(5, np.inf), rho)}
    solution = solve_qp(P, q, A, B, np.vstack([C, np.eye(6)]), **limits, elastic=elastic, **options)
    return summary(solution.z, solution.mu, solution.objective), solution


@every_route
def test_soft_bounds_are_soft_rows_of_the_identity(route):
    arrays = Q, np.full(6, -0.1), np.full(6, 0.2), RHO
    found, solution = jax.grad(on_route(route, soft), range(4), has_aux=True)(*arrays)
    assert_close(found, jax.grad(as_rows, range(4), has_aux=True)(*arrays)[0], 1e-7)
    outside = (solution.z < -0.1) | (solution.z > 0.2)
    assert outside.any() and not outside[np.inf == RHO].any() and solution.active.shape == (5,)
    assert_close(np.abs(solution.mu_box[outside]), RHO[outside])


def test_soft_bounds_beside_sparse_rows_with_padding():
    P, q, A, b, C, d = planted_sparse(n=300).qp
    rows = bcoo(C)
    indices = np.vstack([rows.indices - np.array([len(d), 0]), [len(d), 0]])
    padded = BCOO((np.append(rows.data, 7.0), indices), shape=C.shape)
    options = {"lb": -0.5, "elastic": {"bounds": 0.3}}
    solution = solve_qp(P, q, A, b, padded, d, **options)
    assert (solution.z < -0.5).sum() > 10
    assert diagnostics.check_solution(P, q, A, b, C, d, solution=solution, **options).ok


def test_many_soft_bounds_stay_sparse_and_have_their_closed_form():
    goal = 3 * weights(30_000)
    z = minimize_quadratic(
        lambda v: jnp.sum((v["x"] - goal) ** 2) / 2,
        {"x": goal},
        ub=1.0,
        elastic={"bounds": {"x": 0.5}},
    ).z["x"]
    assert_close(z, np.where(goal > 1, np.maximum(goal - 0.5, 1), goal))


def test_an_impossible_soft_bound_is_named():
    with pytest.raises(QPError, match=r"ub\[1\] is -inf"):
        solve_qp(1.0, np.zeros(2), ub=np.array([0, -np.inf]), elastic={"bounds": 1.0})


def padded(q, cap, level, **options):
    """A task of four variables and a row, padded by two variables and a row that has only those."""
    rows = np.array([[1.0, -1, 0, 0, 1, 0], [0, 0, 0, 0, 1, 1], [0, 1, 1, 0, 0, 0]])
    limits = {"d": jnp.stack([0.3, 0.0, level]), "d_lower": jnp.stack([-np.inf, -np.inf, level])}
    ub = cap * (np.arange(6) < 4)
    solution = solve_qp(
        P, q, np.ones((1, 6)), 1.0, rows, **limits, lb=0.0, ub=ub, smoothing=0.01, **options
    )
    return summary(solution.z[:4], solution.lam, solution.objective), solution


def unpadded(q, cap, level):
    equalities, limits = np.array([[1.0, 1, 1, 1], [0, 1, 1, 0]]), jnp.stack([1.0, level])
    row = np.array([[1.0, -1, 0, 0]])
    solution = solve_qp(
        P[:4, :4], q[:4], equalities, limits, row, 0.3, lb=0.0, ub=cap, smoothing=0.01
    )
    return summary(solution.z, solution.lam[:1], solution.objective)


@every_route
@pytest.mark.parametrize("elastic", [None, {"C": np.inf}], ids=["hard", "lifted"])
def test_equal_limits_are_equalities_under_smoothing(route, elastic):
    layer = on_route(route, lambda *arrays, **options: padded(*arrays, elastic=elastic, **options))
    (value, solution), gradients = jax.value_and_grad(layer, range(3), has_aux=True)(Q, 0.6, 0.4)
    assert_close((value, gradients), jax.value_and_grad(unpadded, range(3))(Q, 0.6, 0.4), 1e-7)
    assert solution.z[4:].tolist() == [0, 0] and solution.active[2]


def test_second_derivatives_with_equal_limits():
    found = jax.jit(jax.hessian(lambda *x: padded(*x, solver="piqp")[0], (1, 2)))(Q, 0.6, 0.4)
    assert_close(found, jax.jit(jax.hessian(unpadded, (1, 2)))(Q, 0.6, 0.4), 1e-6)


def test_a_cold_start_is_like_a_solution_and_is_not_ok():
    first = cold_start(lambda q: solve_qp(P, q, A, B, C, D), Q)
    solution = solve_qp(P, Q, A, B, C, D, warm_start=first)
    assert jax.tree.map(jax.typeof, first) == jax.tree.map(jax.typeof, solution)
    assert first.status == Status.INACCURATE and solution.ok
    with pytest.raises(TypeError, match="returns a Solution"):
        cold_start(jnp.sum, Q)
