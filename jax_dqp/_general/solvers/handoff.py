"""Hands a scaled QP to a named solver or a user's function, and reads the point back."""

from collections.abc import Callable, Mapping
from typing import Any, Literal, NamedTuple

import numpy as np

from jax_dqp._core.problem import NO_LIMIT, Array, Operator, to_dense
from jax_dqp._core.runtime.threads import run_all
from jax_dqp._core.tolerances import WIDENING
from jax_dqp._general.operators import Stacked, scaled, with_values
from jax_dqp._general.prepare.dependence import can_analyse, independent_equalities
from jax_dqp._general.prepare.reduction import Point, ScaledQP, reduce_point
from jax_dqp._general.prepare.scaling import nearest_power_of_two
from jax_dqp._general.prepare.structure import Structure
from jax_dqp._general.solvers.form import Form, Reply, Verdict, csc, one_sided
from jax_dqp._general.solvers.proximal import by_proximal_steps
from jax_dqp._general.solvers.registry import RELEASES_GIL, SIMPLEX, is_dense_only, run_solver


class Proposal(NamedTuple):
    """A solver's reply in our units, before we check it."""

    verdict: Verdict
    detail: str
    point: Point | None = None
    has_multipliers: bool = True
    is_vertex: bool = False  # The point already solves the reduced system of its active set.


class Call(NamedTuple):
    solver: str
    tol: float
    # The first two are those of `ScaledQP`, in the equilibrated problem.
    units: Literal["typical", "modest", "caller's"] = "typical"
    proximal: bool = False
    widened: bool = False  # Rounding can leave no point between inequalities that should touch.
    patience: int | None = None  # After so many iterations, the next call is the better bet.

    @property
    def last_resort(self) -> bool:
        return self.proximal or self.widened


class _Posed(NamedTuple):
    """A solver's variables and rows are ours over `unit`, and its objective is ours over `cost`."""

    P: Operator
    M: Operator
    q: Array
    lower: Array
    upper: Array
    unit: Array
    cost: Array


def call_named(
    qp: ScaledQP, call: Call, options: Mapping[str, Any], guess: Array | None
) -> Proposal:
    structure, n = qp.structure, qp.structure.n
    if not np.isfinite(qp.lone_values).all():
        return Proposal(Verdict.NO_SOLUTION, "a variable falls without end")
    posed = _pose(qp, call)
    limited = (posed.lower > -np.inf) | (posed.upper < np.inf)
    if not limited.any():  # One linear system, and many solvers refuse it.
        point = _point(qp, posed, np.zeros(n), np.zeros(structure.shape))
        return Proposal(Verdict.SOLVED, "no constraints", point, has_multipliers=False)
    equal, ranged = _row_kinds(n, qp.equality, limited)
    if equal.size and (can_analyse(structure, qp.equality) or is_dense_only(call.solver)):
        equal = independent_equalities(structure, qp.equality)  # Our check still covers the rest.
    matrices = posed.P, _rows(posed.M, equal - n), _rows(posed.M, ranged - n)
    form = _form(matrices, posed.q, posed.lower, posed.upper, equal, ranged)
    form = form._replace(guess=None if guess is None else guess / posed.unit[:n])

    def solve(form: Form) -> Reply:
        return run_solver(call.solver, form, call.tol, options, call.patience)

    reply = by_proximal_steps(solve, form, call.tol) if call.proximal else solve(form)
    if reply.z is None:
        return Proposal(reply.verdict, reply.detail)
    y = np.zeros(structure.shape)
    if reply.y is not None:
        y[np.concatenate([equal, ranged, np.arange(n)])] = reply.y
    point = _point(qp, posed, reply.z, y)
    return Proposal(reply.verdict, reply.detail, point, reply.y is not None, call.solver == SIMPLEX)


def call_for_each(
    qp: ScaledQP, call: Call, options: Mapping[str, Any]
) -> tuple[Point, dict[int, Reply]]:
    """Solves each example of a stack. Those with no limits at all get no reply."""
    n, posed = qp.structure.n, _pose(qp, call)
    limited = (posed.lower > -np.inf) | (posed.upper < np.inf)
    P, selections = _Selection(posed.P, np.arange(n)), {}
    z, y = np.zeros(qp.q.shape), np.zeros(qp.structure.shape)

    def solve(example: int) -> Reply:
        equal, ranged = _row_kinds(n, qp.equality[:, example], limited[:, example])
        key = equal.tobytes(), ranged.tobytes()
        if key not in selections:
            selections[key] = _Selection(posed.M, equal - n), _Selection(posed.M, ranged - n)
        matrices = tuple(selection.of(example) for selection in (P, *selections[key]))
        q, lower, upper = (x[:, example].copy() for x in (posed.q, posed.lower, posed.upper))
        form = _form(matrices, q, lower, upper, equal, ranged)
        reply = guarded(
            lambda: run_solver(call.solver, form, call.tol, options, call.patience), Reply
        )
        if reply.z is not None and reply.y is not None:
            z[:, example] = reply.z
            y[np.concatenate([equal, ranged, np.arange(n)]), example] = reply.y
        return reply

    examples = np.flatnonzero(limited.any(axis=0)).tolist()
    replies = run_all(solve, examples, threaded=call.solver in RELEASES_GIL)
    return _point(qp, posed, z, y), dict(zip(examples, replies, strict=True))


def guarded(run: Callable[[], Any], kind: type[Reply | Proposal]) -> Any:
    """The result of a solver, also if it raises."""
    try:
        return run()
    except (KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # A Rust panic is not an Exception.
        return kind(Verdict.RAISED, f"{type(error).__name__}: {error}".rstrip("."))


class _Selection:
    """Some rows of a stack's matrix. The solvers want CSC, and that pattern is worked out once."""

    def __init__(self, matrix: Stacked, rows: Array) -> None:
        self._template = csc(matrix.sparsity.matrix(np.arange(len(matrix.data)))[rows])
        self._values = matrix.data.take(self._template.data, axis=0).T.copy()

    def of(self, example: int) -> Operator:
        return with_values(self._template, self._values[example])


def _pose(qp: ScaledQP, call: Call) -> _Posed:
    structure, n = qp.structure, qp.structure.n
    # Lone variables may be of any size, which would blunt the solver's measure of the others.
    (lower, upper), q, lone = qp.limits.near, qp.q.copy(), structure.lone
    lower[lone], upper[lone], q[lone] = -np.inf, np.inf, 0.0
    if call.units == "caller's":
        column, row, cost = structure.scaling
        P = scaled(structure.P, 1 / (cost * column), 1 / column)
        M = scaled(structure.M, 1 / row, 1 / column)
        unit = np.concatenate([1 / column, row])
    else:
        primal, dual = map(
            nearest_power_of_two, qp.units if call.units == "typical" else qp.modest_units
        )
        P, M = structure.P, structure.M
        P = P * (primal / dual) if structure.dense else with_values(P, P.data * (primal / dual))
        unit, cost = np.broadcast_to(primal, structure.shape), primal * dual
    lower, upper = lower / unit, upper / unit
    if call.widened:
        margin = WIDENING * ~qp.equality
        lower, upper = (
            limit + sign * margin * (1 + np.abs(limit).clip(max=NO_LIMIT))
            for limit, sign in ((lower, -1), (upper, 1))
        )
    return _Posed(P, M, q * unit[:n] / cost, lower, upper, unit, cost)


def _row_kinds(n: int, equality: Array, limited: Array) -> tuple[Array, Array]:
    """The groups that are a solver's rows of A, and those that are its rows of C."""
    return n + np.flatnonzero(equality[n:]), n + np.flatnonzero(limited[n:] & ~equality[n:])


def _form(
    matrices: tuple[Operator, ...],
    q: Array,
    lower: Array,
    upper: Array,
    equal: Array,
    ranged: Array,
) -> Form:
    (P, A, C), n = matrices, len(q)
    return Form(P, q, A, upper[equal], C, lower[ranged], upper[ranged], lower[:n], upper[:n])


def _point(qp: ScaledQP, posed: _Posed, z: Array, y: Array) -> Point:
    """A solver's point in our units, with the lone variables at their best."""
    lone = qp.structure.lone
    z, y = posed.unit[: len(z)] * z, posed.cost * y / posed.unit
    y[np.where(y > 0, *qp.limits.far[::-1])] = 0.0  # Noise, against a limit that it never saw.
    if lone.size:
        z[lone] = values = qp.lone_values
        held = (values == qp.lower[lone]) | (values == qp.upper[lone])
        y[lone] = -(qp.q[lone] + qp.structure.curvature[lone] * values) * held
    return Point(z, y)


def _rows(M: Operator, rows: Array) -> Operator:
    return M if len(rows) == M.shape[0] else M[rows] if len(rows) else M[:0]


def call_function(
    function: Callable[..., Any],
    structure: Structure,
    vectors: tuple[Array, Array, Array],
    sparse: bool,
    options: Mapping[str, Any],
) -> Proposal:
    """Calls a user's solver on copies of the caller's problem, with every finite limit in C."""
    q, lower, upper = vectors
    n, p = structure.n, structure.layout.p
    convert = csc if sparse else lambda matrix: np.array(to_dense(matrix))
    M = csc(structure.given_M).tocsr() if sparse else to_dense(structure.given_M)
    rows = one_sided(M[p:], lower[p:], upper[p:])
    P, A, C = (convert(matrix) for matrix in (structure.given_P, M[:p], rows.G))
    answer = function(P, q.copy(), A, upper[:p].copy(), C, rows.h.copy(), **options)

    if isinstance(answer, tuple) and len(answer) != 3:
        raise ValueError(f"it returned a tuple of {len(answer)}, not z or (z, lam, mu)")
    z, lam, mu = answer if isinstance(answer, tuple) else (answer, None, None)
    if z is None:
        return Proposal(Verdict.STOPPED, "it returned None")
    lam, mu = [] if not p else lam, [] if not rows.h.size else mu
    y = None
    if z is not answer and lam is not None and mu is not None:
        mu = rows.multipliers(_vector("mu", mu, len(rows.h)))
        y = np.concatenate([_vector("lam", lam, p), mu])
    point = reduce_point(structure, _vector("z", z, n), y)
    return Proposal(Verdict.SOLVED, "it returned a point", point, y is not None)


def _vector(name: str, value: Any, size: int) -> Array:
    vector = np.array(value, dtype=float)
    if vector.size != size:
        raise ValueError(f"it returned {name} of shape {vector.shape}, not ({size},)")
    return vector.ravel()
