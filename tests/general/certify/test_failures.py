"""Each failure has its status and message, and harms nothing else."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp

from jax_dqp import QPError, Status, solve_qp
from tests.problems import assert_close, every_output, planted, planted_sparse

P, Q, A, B, C, D = QP = planted().qp


def spoiled(name, value=np.nan):
    array = getattr(QP, name).copy()
    array.flat[0] = value
    return QP._replace(**{name: array})


def infeasible(problem, by):
    P, q, A, b, C, d = problem.qp
    stack = sp.vstack if sp.issparse(C) else np.vstack
    return P, q, A, b, stack([C, -C[:1] - C[1:2]]), np.append(d, -d[0] - d[1] - by)


def flat_and_falling():
    P, q, A, b, C, d = planted(rank=2, m=1, active=1).qp
    return P, q + 1, A, b, C, d


FAILURES = {
    "infeasible": (infeasible(planted(), 1.0), Status.INFEASIBLE),
    "barely infeasible": (infeasible(planted(), 1e-4), Status.INFEASIBLE),
    "infeasible, sparse": (infeasible(planted_sparse(), 1.0), Status.INFEASIBLE),
    "crossed limits": (
        (P, Q, A, B, np.vstack([C[0], -C[0]]), np.array([1.0, -2])),
        Status.INFEASIBLE,
    ),
    "conflicting equalities": (
        (P, Q, np.vstack([A, A.sum(0)]), np.append(B, B.sum() + 1)),
        Status.INFEASIBLE,
    ),
    "0 <= -1": ((P, Q, A, B, np.zeros((1, 6)), -np.ones(1)), Status.INFEASIBLE),
    "unbounded LP": ((0 * P, Q, None, None, C[:2], D[:2]), Status.UNBOUNDED),
    "unbounded QP": (flat_and_falling(), Status.UNBOUNDED),
    "unbounded, no constraints": ((np.diag([1.0, 0]), np.ones(2)), Status.UNBOUNDED),
    "saddle": (
        (np.diag([1.0, -1]), np.zeros(2), None, None, np.eye(2), np.ones(2)),
        Status.NONCONVEX,
    ),
    "indefinite, sparse": (
        (sp.diags([1.0, 1, 1], [-1, 0, 1], (200, 200)), np.ones(200)),
        Status.NONCONVEX,
    ),
    **{f"NaN in {name}": (spoiled(name), Status.INVALID_INPUT) for name in QP._fields},
    **{f"inf in {name}": (spoiled(name, np.inf), Status.INVALID_INPUT) for name in "PqAbC"},
}


@pytest.mark.parametrize("case", FAILURES)
def test_the_status_does_not_depend_on_the_solver(case, solver, capfd):
    qp, status = FAILURES[case]
    solution = solve_qp(*qp, solver=solver, throw=False)
    assert Status(int(solution.status)) == status
    assert not solution.ok and np.isnan(solution.z).all() and np.isnan(solution.objective)
    assert capfd.readouterr() == ("", "")


def test_crossed_bounds_are_named():
    with pytest.raises(QPError, match=r"INFEASIBLE.*bounds on z\[1\]"):
        solve_qp(np.eye(2), np.ones(2), lb=np.array([0.0, 2.0]), ub=1.0)


@pytest.mark.parametrize("problem", [planted(), planted_sparse(n=15_000)], ids=["small", "large"])
def test_the_error_has_the_same_text_eagerly_and_under_jit(problem):
    qp = infeasible(problem, 1.0)
    with pytest.raises(QPError, match=r"INFEASIBLE.*elastic") as eager:
        solve_qp(*qp)
    assert pickle.loads(pickle.dumps(eager.value)).status is Status.INFEASIBLE
    with pytest.raises(jax.errors.JaxRuntimeError) as compiled:
        jax.block_until_ready(jax.jit(lambda q: solve_qp(qp[0], q, *qp[2:]))(qp[1]))
    assert str(eager.value) in str(compiled.value)


@pytest.mark.parametrize("transform", [lambda f: f, jax.grad, jax.hessian])
def test_the_error_names_the_bad_member(transform, capfd, caplog):
    qs = np.tile(Q, (2, 3, 1))
    qs[1, 2, 0] = np.nan
    function = transform(lambda q: solve_qp(P, q, A, B, C, D).objective)
    with pytest.raises(QPError, match=r"index 2 .*q contains NaN"):
        jax.vmap(function)(qs[1])
    with pytest.raises(QPError, match=r"index \(1, 2\)"):
        jax.vmap(jax.vmap(function))(qs)
    assert capfd.readouterr() == ("", "") and not caplog.text


@pytest.mark.parametrize(
    "options", [{}, {"solver": "piqp"}, {"smoothing": 0.1}, {"forward_mode": True}], ids=str
)
@pytest.mark.parametrize(
    "bad", [spoiled("q"), spoiled("P"), spoiled("C", np.inf), QP._replace(P=-P)], ids="qPC-"
)
def test_a_bad_member_adds_exactly_nothing(bad, options):
    def loss(b, own):
        def one(P, q, C):
            solution = solve_qp(P, q, A, b, C, D, throw=False, **options)
            return jnp.where(solution.ok, every_output(solution), 0.0)

        return jax.vmap(one)(*own).sum()

    def stacked(*members):
        return [np.stack([getattr(member, name) for member in members]) for name in "PqC"]

    other = QP._replace(q=2 * Q)
    step = jax.value_and_grad(loss, (0, 1))
    value, (shared, own) = step(B, stacked(QP, bad, other))
    expected, (expected_shared, expected_own) = step(B, stacked(QP, other))
    assert_close(
        (value, shared, [x[::2] for x in own]), (expected, expected_shared, expected_own), 1e-14
    )
    assert not any(x[1].any() for x in own)


def test_second_derivatives_of_a_failed_problem_are_zero():
    def loss(q):
        solution = solve_qp(spoiled("P").P, q, A, B, C, D, throw=False)
        return jnp.where(solution.ok, solution.z.sum() + solution.objective, 0.0)

    assert not jax.hessian(loss)(Q).any()


def test_a_nan_cotangent_stays_in_its_own_row():
    _, pullback = jax.vjp(lambda q: solve_qp(P, q, A, B, C, D, solver="piqp").z, Q)
    (rows,) = jax.vmap(pullback)(jnp.stack([jnp.ones(6), jnp.full(6, jnp.nan)]))
    assert_close(rows[0], pullback(jnp.ones(6))[0])
    assert np.isnan(rows[1]).all()


class Panic(BaseException):
    pass


@pytest.mark.parametrize(
    ("behaviour", "text"),
    [
        (RuntimeError("out of luck"), "RuntimeError: out of luck"),
        (Panic("index out of bounds"), "Panic: index out of bounds"),
        (None, "returned None"),
        ((np.ones(6), np.ones(2)), "a tuple of 2"),
        (np.ones(3), r"shape \(3,\)"),
        (np.full(6, np.nan), "NaN"),
    ],
)
def test_a_solver_that_misbehaves(behaviour, text):
    def function(*_):
        if isinstance(behaviour, BaseException):
            raise behaviour
        return behaviour

    with pytest.raises(QPError, match=text) as error:
        solve_qp(*QP, solver=function)
    assert error.value.status == Status.SOLVER_ERROR


def test_a_solvers_word_is_not_enough():
    def function(*_):
        return np.zeros(6), np.zeros(2), np.zeros(5)

    assert solve_qp(*QP, solver=function, refine=False, throw=False).status == Status.INACCURATE


@pytest.mark.parametrize(
    ("solver", "limit"),
    [
        ("piqp", {"max_iter": 1}),
        ("osqp", {"max_iter": 2}),
        ("clarabel", {"time_limit": 1e-12}),
        ("scs", {"max_iters": 10}),
    ],
)
def test_a_limit_keeps_the_best_point_and_its_gradient(solver, limit):
    def loss(q, throw):
        solution = solve_qp(P, q, A, B, C, D, solver=solver, solver_options=limit, throw=throw)
        return solution.z[0], solution

    gradient, solution = jax.grad(loss, has_aux=True)(Q, False)
    assert solution.status == Status.INACCURATE
    assert np.isfinite(solution.z).all() and np.isfinite(gradient).all()
    with pytest.raises(QPError, match="iteration or time limit"):
        loss(Q, True)


@pytest.mark.solver_raises
def test_gurobis_size_limited_licence(capfd):
    P, q, *constraints = planted_sparse(n=400).qp
    with pytest.raises(QPError, match=r"SOLVER_ERROR.*size-limited license"):
        solve_qp(P, q, *constraints, solver="gurobi")
    assert capfd.readouterr() == ("", "")


def test_the_convexity_check_allows_rounding_and_can_be_skipped():
    root = np.random.default_rng(0).standard_normal((30, 5)).astype(np.float32)
    assert solve_qp(root @ root.T, root[:, 0], lb=-1, ub=1).ok
    # Convex where the equality allows z to go.
    solution = solve_qp(np.diag([1.0, -1]), [-1, 0], [[0, 1]], [2], check_convexity=False)
    assert_close(solution.z, np.array([1.0, 2.0]))
