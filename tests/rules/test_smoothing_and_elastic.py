"""`smoothing` and `elastic`, alone and together."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import brentq

from jax_dqp import QPError, Status, solve_qp
from tests.problems import (
    assert_close,
    assert_matches_differences,
    every_output,
    integer_problem,
    layer_of_everything,
    planted,
    planted_sparse,
    solve_with_gradient,
)

P, Q, A, B, C, D = QP = planted().qp
OPTIONS = [{"smoothing": 0.05}, {"elastic": 1.2}, {"smoothing": 0.05, "elastic": 0.9}]


def with_options_as_arguments(sparse, options):
    layer, arguments = layer_of_everything(sparse)

    def function(*values):
        return layer(*values[:9], **dict(zip(options, values[9:], strict=True)))

    return function, [*arguments, *options.values()]


@pytest.mark.parametrize("sparse", [False, True])
@pytest.mark.parametrize("options", OPTIONS, ids=str)
def test_finite_differences_in_every_argument(sparse, options):
    assert_matches_differences(*with_options_as_arguments(sparse, options))


@pytest.mark.parametrize("options", OPTIONS, ids=str)
def test_second_order_in_every_argument(options):
    function, arguments = with_options_as_arguments(False, options)

    def slope(*values):
        return sum(jnp.sum(part) for part in jax.grad(function, range(len(values)))(*values))

    assert_matches_differences(slope, arguments, tolerance=1e-5)


@pytest.mark.parametrize("options", OPTIONS, ids=str)
def test_every_solver_gives_the_same(solver, options):
    expected = solve_with_gradient(*QP, **options)
    assert_close(solve_with_gradient(*QP, solver=solver, **options), expected, 1e-8)


@pytest.mark.parametrize("kappa", [1e-8, 1e-3, 1.0, 1e3])
@pytest.mark.parametrize(
    "problem",
    [planted(), planted(m=30, active=4, rank=0), planted_sparse()],
    ids=["QP", "LP", "sparse"],
)
def test_each_multiplier_times_its_slack_is_kappa(problem, kappa):
    P, q, A, b, C, d = problem.qp
    found = solve_qp(*problem.qp, smoothing=kappa)
    z, lam, mu = map(np.asarray, (found.z, found.lam, found.mu))
    assert_close(mu * (d - C @ z) / kappa, np.ones(len(d)), 1e-5)
    assert_close((P @ z + q + A.T @ lam + C.T @ mu, A @ z), (0 * z, b), 1e-8)


def test_a_small_kappa_beside_a_large_rho():
    solve = jax.jit(lambda qp, box: solve_qp(*qp, **box, smoothing=1e-5, elastic=1e4).objective)
    for seed in range(60):
        qp, box, optimum = integer_problem(seed, decades=2)
        assert_close(solve(qp, box), optimum, 1e-3)


def test_strict_type_promotion():
    def first(q):
        return solve_qp(jnp.eye(2), q, lb=0.0, smoothing=0.1, elastic=1.0).z[0]

    expected = jax.grad(first)(jnp.ones(2))
    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        assert_close(jax.grad(first)(jnp.ones(2)), expected)


def test_a_two_sided_limit_has_a_barrier_on_each_side():
    expected = brentq(lambda z: 0.3 - 0.1 / (z + 1) + 0.1 / (2 - z), -0.999, 1.999, xtol=1e-14)
    assert_close(solve_qp([[0.0]], [0.3], lb=-1.0, ub=2.0, smoothing=0.1).z[0], expected)
    # At the centre the net multiplier is zero, and the curvature is 2κ.
    assert_close(
        jax.grad(lambda q: solve_qp([[0.0]], [q], lb=-1.0, ub=1.0, smoothing=0.1).z[0])(0.0), -5.0
    )


def test_kappa_is_traced_and_may_be_zero():
    traces = []

    @jax.jit
    def step(kappa):
        traces.append(kappa)
        return solve_with_gradient(*QP, smoothing=kappa)

    exact = solve_with_gradient(*QP)
    distances = [abs(step(kappa)[0].z - exact[0].z).max() for kappa in (1e-1, 1e-3, 1e-6)]
    assert distances[0] > 30 * distances[1] > 9000 * distances[2] > 0
    assert_close(step(0.0), exact)
    assert len(traces) == 1
    mixed = jax.vmap(step)(jnp.array([0.0, 0.1]))[1]
    assert_close((mixed[0], mixed[1]), (exact[1], step(0.1)[1]))


def test_smoothing_in_float32_with_padding_and_no_limits():
    def loss(q, C, d):
        return every_output(solve_qp(P, q, A, B, C, d, lb=-1e20, ub=1e6, smoothing=1e-3))

    arguments = Q, np.vstack([C, np.zeros(6), np.ones(6)]), np.append(D, [0.0, np.inf])
    expected = jax.grad(loss, range(3))(*arguments)
    with jax.enable_x64(False):
        assert_close(jax.grad(loss, range(3))(*arguments), expected, 1e-4)


@pytest.mark.parametrize(
    "constraints",
    [
        {"C": np.vstack([A, -A]), "d": np.append(B, -B)},
        {"C": np.vstack([A, -A.sum(0)]), "d": np.append(B, -B.sum())},
        {"A": np.ones((1, 6)), "b": np.zeros(1), "lb": 0.0},
    ],
)
def test_no_interior_is_reported(constraints):
    assert solve_qp(P, Q, **constraints).ok
    with pytest.raises(QPError, match="no interior") as error:
        solve_qp(P, Q, **constraints, smoothing=0.01)
    assert error.value.status == Status.INFEASIBLE


def test_a_barrier_with_nothing_to_push_against_is_unbounded():
    solution = solve_qp(np.zeros((2, 2)), [1.0, 0.0], lb=0.0, smoothing=0.1, throw=False)
    assert solution.status == Status.UNBOUNDED


@pytest.mark.parametrize("option", ["smoothing", "elastic"])
@pytest.mark.parametrize("value", [-1.0, np.nan])
def test_a_bad_traced_value_is_invalid_input(option, value):
    with pytest.raises(QPError, match=f"INVALID_INPUT: {option}"):
        solve_qp(*QP, **{option: jnp.asarray(value)})


@pytest.mark.parametrize("make", [planted, planted_sparse])
@pytest.mark.parametrize("rho", [10.0, 1e6])
def test_a_large_rho_gives_the_plain_solution(make, rho):
    qp = make().qp
    assert_close(solve_with_gradient(*qp, elastic=rho), solve_with_gradient(*qp), 1e-8)


def test_elastic_has_its_closed_form_on_conflicting_rows():
    def solve(rho):  # ½z² + ρ(|z - 3| + max(z + 1, 0) + max(2 - z, 0)) has its minimum at z = ρ.
        return solve_qp([[1.0]], [0.0], [[1.0]], [3.0], [[1.0]], [-1.0], d_lower=[2.0], elastic=rho)

    solution = solve(0.5)
    assert_close((solution.z[0], solution.lam[0], solution.mu[0]), (0.5, -0.5, 0.0))
    assert_close(solution.objective, 0.125 + 0.5 * (2.5 + 1.5 + 1.5))
    assert_close(jax.grad(lambda rho: solve(rho).z[0])(0.5), 1.0)
    assert_close(jax.grad(lambda rho: solve(rho).objective)(0.5), 5.5)


def test_elastic_keeps_bounds_hard():
    assert solve_qp([[1.0]], [0.0], [[1.0]], [3.0], ub=1.0, elastic=100.0).z[0] == 1.0
    assert (
        solve_qp([[1.0]], [0.0], lb=2.0, ub=1.0, elastic=1.0, throw=False).status
        == Status.INFEASIBLE
    )
