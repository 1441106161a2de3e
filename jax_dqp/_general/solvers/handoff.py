"""Hands a `ScaledQP` to a named solver or to a user's function, and reads a `Proposal` back.

A named solver gets the problem that it is most likely to solve, in three steps:

1. `_in_solver_units` makes z and the gradient about 1, and leaves out the far limits and the lone
   variables' data;
2. `_solve_example` splits the rows of M into equalities and inequalities, and calls the solver;
3. `_from_solver_units` maps the point back, and puts each lone variable at its optimum.

Nothing that was left out is lost, since the KKT check is on the whole problem. A user's function
instead gets the caller's own problem, with no merging and no scaling.
"""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, Literal, NamedTuple

import numpy as np
import scipy.sparse as sp

from jax_dqp._core.problem import NO_LIMIT, Array, Operator, to_dense
from jax_dqp._core.runtime.threads import run_all
from jax_dqp._core.tolerances import WIDENING
from jax_dqp._general.operators import BundledMatrix, scaled, with_values
from jax_dqp._general.prepare.dependence import can_analyse, independent_equalities
from jax_dqp._general.prepare.scaled_qp import Point, ScaledQP, to_scaled
from jax_dqp._general.prepare.scaling import nearest_power_of_two
from jax_dqp._general.solvers.form import Form, Reply, Verdict, as_csc_matrix, one_sided
from jax_dqp._general.solvers.proximal import by_proximal_steps
from jax_dqp._general.solvers.registry import (
    GRADIENTS,
    RELEASES_GIL,
    SIMPLEX,
    is_dense_only,
    run_solver,
)


class Proposal(NamedTuple):
    """A solver's reply as a point of the `ScaledQP`, before it is checked."""

    verdict: Verdict
    detail: str  # The solver's own word for how it ended.
    point: Point | None = None
    has_multipliers: bool = True  # If not, the point's y is zero.
    is_vertex: bool = False  # The point already solves the reduced system of its active set.


class SolverCall(NamedTuple):
    """One way to call a named solver."""

    solver: str
    tol: float
    # "typical" is `ScaledQP.units`, "modest" is `modest_units`, and "caller's" undoes all scaling.
    units: Literal["typical", "modest", "caller's"] = "typical"
    proximal: bool = False  # Solve a sequence of definite problems (`proximal.py`).
    widened: bool = False  # Relax the inequalities, in case rounding left no point between them.
    patience: int | None = None  # After this many iterations, something else is the better bet.
    hasty: bool = False  # The next call is cheap, so this one's point gets only a short polish.


class _InSolverUnits(NamedTuple):
    """The problem of one example or a bundle, as a solver should see it."""

    P: Operator
    M: Operator
    q: Array
    lower: Array  # For each group.
    upper: Array
    unit: Array  # For each group: its value for the solver is the scaled one divided by this.
    objective_unit: Array  # The same for the objective.

    def has_limit(self) -> Array:
        """Marks the groups that the solver has any limit on."""
        return (self.lower > -np.inf) | (self.upper < np.inf)


class _RowKinds(NamedTuple):
    """The indices of the groups that become the solver's rows of A, and its rows of C."""

    equalities: Array
    inequalities: Array


def call_named(
    qp: ScaledQP, call: SolverCall, options: Mapping[str, Any], guess: Array | None
) -> Proposal:
    """The proposal for one example. `guess` is a z in scaled units."""
    structure, n = qp.structure, qp.structure.n
    if not np.isfinite(qp.lone_values).all():
        return Proposal(Verdict.NO_SOLUTION, "a variable falls without end")
    problem = _in_solver_units(qp, call)
    has_limit, no_y = problem.has_limit(), np.zeros(structure.shape)
    if not has_limit.any():  # Many solvers refuse this, and the polish solves it in one step.
        point = _from_solver_units(qp, problem, np.zeros(n), no_y)
        return Proposal(Verdict.SOLVED, "no constraints", point, has_multipliers=False)

    kinds = _row_kinds(n, qp.equality, has_limit)
    if kinds.equalities.size and (
        can_analyse(structure, qp.equality) or is_dense_only(call.solver)
    ):
        kinds = kinds._replace(equalities=independent_equalities(structure, qp.equality))
    A, C = (_rows(problem.M, groups - n) for groups in kinds)
    start = None if guess is None else guess / problem.unit[:n]
    reply = _solve_example(problem, A, C, kinds, call, options, start)
    if reply.z is None:
        return Proposal(reply.verdict, reply.detail)
    point = _from_solver_units(qp, problem, reply.z, no_y if reply.y is None else reply.y)
    return Proposal(reply.verdict, reply.detail, point, reply.y is not None, call.solver == SIMPLEX)


def call_for_each(
    qp: ScaledQP, call: SolverCall, options: Mapping[str, Any]
) -> tuple[Point, dict[int, Reply]]:
    """The scaled points of a bundle's examples, and each one's reply by its index.

    Steps 1 and 3 are taken for all at once. An example with no limit at all gets no reply, and one
    whose reply lacks z or y gets zeros.
    """
    n, problem = qp.structure.n, _in_solver_units(qp, call)
    has_limit, all_of_P = problem.has_limit(), _RowSelection(problem.P, np.arange(n))
    selections: dict[tuple[bytes, ...], list[_RowSelection]] = {}  # Of A and C, for each `kinds`.
    z, y = np.zeros(qp.q.shape), np.zeros(qp.structure.shape)

    def solve(example: int) -> Reply:
        kinds = _row_kinds(n, qp.equality[:, example], has_limit[:, example])
        key = tuple(groups.tobytes() for groups in kinds)
        if key not in selections:
            selections[key] = [_RowSelection(problem.M, groups - n) for groups in kinds]
        A, C = (selection.of(example) for selection in selections[key])
        q, lower, upper = (x[:, example].copy() for x in (problem.q, problem.lower, problem.upper))
        own = problem._replace(P=all_of_P.of(example), q=q, lower=lower, upper=upper)
        reply = guarded(partial(_solve_example, own, A, C, kinds, call, options), Reply)
        if reply.z is not None and reply.y is not None:
            z[:, example], y[:, example] = reply.z, reply.y
        return reply

    examples = np.flatnonzero(has_limit.any(axis=0)).tolist()
    replies = run_all(solve, examples, threaded=call.solver in RELEASES_GIL)
    return _from_solver_units(qp, problem, z, y), dict(zip(examples, replies, strict=True))


def guarded(run: Callable[[], Any], kind: type[Reply | Proposal]) -> Any:
    """The result of `run()`, or a `kind` with the verdict RAISED if the solver raises."""
    try:
        return run()
    except (KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # A Rust panic is not an Exception.
        return kind(Verdict.RAISED, f"{type(error).__name__}: {error}".rstrip("."))


class _RowSelection:
    """Some rows of a bundle's matrix, as a `csc_matrix` for each example with a shared pattern."""

    def __init__(self, matrix: BundledMatrix, rows: Array) -> None:
        # Converting a matrix of the entries' numbers shows where each value must go.
        numbered = matrix.sparsity.matrix(np.arange(len(matrix.data)))
        self._template = as_csc_matrix(numbered[rows])
        self._values = matrix.data.take(self._template.data, axis=0).T.copy()

    def of(self, example: int) -> Operator:
        return with_values(self._template, self._values[example])


def _in_solver_units(qp: ScaledQP, call: SolverCall) -> _InSolverUnits:
    """Step 1. The units are powers of two, so they add no rounding."""
    structure, n, lone = qp.structure, qp.structure.n, qp.structure.lone
    # Lone variables may be of any size, which would blunt the solver's measure of the others.
    (lower, upper), q = qp.limits.near, qp.q.copy()
    lower[lone], upper[lone], q[lone] = -np.inf, np.inf, 0.0
    if call.units == "caller's":
        column, row, cost = structure.scaling
        P = scaled(structure.P, 1 / (cost * column), 1 / column)
        M = scaled(structure.M, 1 / row, 1 / column)
        unit, objective_unit = np.concatenate([1 / column, row]), cost
    else:
        units = qp.units if call.units == "typical" else qp.modest_units
        primal, dual = nearest_power_of_two(units.primal), nearest_power_of_two(units.dual)
        P, M = structure.P, structure.M
        if call.solver == GRADIENTS:  # The objective's unit is nothing to them, so P is not copied.
            dual = primal
        else:
            P = P * (primal / dual) if structure.dense else with_values(P, P.data * (primal / dual))
        unit, objective_unit = np.broadcast_to(primal, structure.shape), primal * dual
    lower, upper = lower / unit, upper / unit
    if call.widened:
        widening = WIDENING * ~qp.equality
        lower = lower - widening * (1 + np.abs(lower).clip(max=NO_LIMIT))
        upper = upper + widening * (1 + np.abs(upper).clip(max=NO_LIMIT))
    return _InSolverUnits(P, M, q * unit[:n] / objective_unit, lower, upper, unit, objective_unit)


def _row_kinds(n: int, equality: Array, has_limit: Array) -> _RowKinds:
    """Sorts one example's rows by two masks over the groups. One with no limit is left out."""
    inequality = has_limit[n:] & ~equality[n:]
    return _RowKinds(n + np.flatnonzero(equality[n:]), n + np.flatnonzero(inequality))


def _rows(M: Operator, rows: Array) -> Operator:
    """`M[rows]` for ascending rows, without SciPy's slow indexing if they are all or none."""
    if len(rows) == M.shape[0]:
        return M
    return M[rows] if len(rows) else M[:0]


def _solve_example(
    problem: _InSolverUnits,
    A: Operator,
    C: Operator,
    kinds: _RowKinds,
    call: SolverCall,
    options: Mapping[str, Any],
    guess: Array | None = None,
) -> Reply:
    """Step 2, for one example whose rows of M are A and C. The reply's y is over the groups."""
    n, lower, upper = len(problem.q), problem.lower, problem.upper
    form = Form(
        P=problem.P,
        q=problem.q,
        A=A,
        b=upper[kinds.equalities],
        C=C,
        lower=lower[kinds.inequalities],
        upper=upper[kinds.inequalities],
        lb=lower[:n],
        ub=upper[:n],
        guess=guess,
    )

    def solve(form: Form) -> Reply:
        return run_solver(call.solver, form, call.tol, options, call.patience)

    reply = by_proximal_steps(solve, form, call.tol) if call.proximal else solve(form)
    if reply.y is None:
        return reply
    y = np.zeros(len(lower))
    y[np.concatenate([kinds.equalities, kinds.inequalities, np.arange(n)])] = reply.y
    return reply._replace(y=y)


def _from_solver_units(
    qp: ScaledQP, problem: _InSolverUnits, solver_z: Array, solver_y: Array
) -> Point:
    """Step 3."""
    lone, far = qp.structure.lone, qp.limits.far
    z = problem.unit[: len(solver_z)] * solver_z
    y = problem.objective_unit * solver_y / problem.unit
    y[np.where(y > 0, far.upper, far.lower)] = 0.0  # On a limit that it never saw, this is noise.
    if lone.size:
        z[lone] = optimum = qp.lone_values
        at_bound = (optimum == qp.lower[lone]) | (optimum == qp.upper[lone])
        y[lone] = -(qp.q[lone] + qp.structure.P_diagonal[lone] * optimum) * at_bound
    return Point(z, y)


def call_function(
    qp: ScaledQP, function: Callable[..., Any], q: Array, sparse: bool, options: Mapping[str, Any]
) -> Proposal:
    """Calls `function(P, q, A, b, C, d, **options)` on copies of the caller's own problem.

    `q` is in the caller's units. Each finite limit of an inequality or a bound is a row of Cz ≤ d.
    The matrices are `csc_matrix` if `sparse`, and otherwise NumPy arrays. The function returns z or
    (z, lam, mu), with None for z if it failed.
    """
    structure, (lower, upper) = qp.structure, qp.limits.given
    n, p = structure.n, structure.layout.p
    convert = as_csc_matrix if sparse else lambda matrix: np.array(to_dense(matrix))
    M = sp.csr_array(structure.given_M) if sparse else to_dense(structure.given_M)
    rows = one_sided(M[p:], lower[p:], upper[p:])
    P, A, C = (convert(matrix) for matrix in (structure.given_P, M[:p], rows.G))
    answer = function(P, q.copy(), A, upper[:p].copy(), C, rows.h.copy(), **options)

    if isinstance(answer, tuple) and len(answer) != 3:
        raise ValueError(f"it returned a tuple of {len(answer)}, not z or (z, lam, mu)")
    z, lam, mu = answer if isinstance(answer, tuple) else (answer, None, None)
    if z is None:
        return Proposal(Verdict.STOPPED, "it returned None")
    # For a block with no rows, whatever it returned is ignored.
    lam, mu = (lam if p else []), (mu if rows.h.size else [])
    y = None
    if isinstance(answer, tuple) and lam is not None and mu is not None:
        two_sided = rows.multipliers(_vector("mu", mu, len(rows.h)))
        y = np.concatenate([_vector("lam", lam, p), two_sided])
    point = to_scaled(structure, _vector("z", z, n), y)
    return Proposal(Verdict.SOLVED, "it returned a point", point, y is not None)


def _vector(name: str, value: Any, size: int) -> Array:
    """One of the function's results as a float64 vector. Raises if it has the wrong size."""
    vector = np.array(value, dtype=float)
    if vector.size != size:
        raise ValueError(f"it returned {name} of shape {vector.shape}, not ({size},)")
    return vector.ravel()
