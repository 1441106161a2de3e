"""Hands a `ScaledQP` to a named solver or to a user's function, and reads a `Proposal` back.

A named solver gets the problem that it is most likely to solve, in three steps:

1. `_in_solver_units` makes z and the gradient about 1, and leaves out the far limits and the lone
   variables' data;
2. `_form_of` splits the rows of M into equalities and inequalities, and the solver is called;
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
from jax_dqp._core.runtime import cache
from jax_dqp._core.runtime.threads import run_all
from jax_dqp._core.tolerances import WIDENING
from jax_dqp._general.operators import Sparsity, as_columns, numbered, scaled, with_values
from jax_dqp._general.prepare.dependence import can_analyse, independent_equalities
from jax_dqp._general.prepare.scaled_qp import Point, ScaledQP, to_scaled
from jax_dqp._general.prepare.scaling import nearest_power_of_two
from jax_dqp._general.solvers.form import Form, Pattern, Reply, Verdict, as_csc_matrix, one_sided
from jax_dqp._general.solvers.proximal import by_proximal_steps
from jax_dqp._general.solvers.registry import (
    GRADIENTS,
    RELEASES_GIL,
    SIMPLEX,
    is_dense_only,
    run_solver,
)

# Beside its factors, a solver holds copies and vectors of about this size for each entry of K.
_SOLVER_BYTES = 100
# A solver that takes more than this is not kept. Its set-up is then a small part of its time.
_MOST_KEPT_BYTES = 100e6


class Proposal(NamedTuple):
    """A solver's reply as a point of the `ScaledQP`, before it is checked."""

    verdict: Verdict
    detail: str  # The solver's own word for how it ended.
    point: Point | None = None
    has_multipliers: bool = True  # If not, the point's y is zero.
    is_vertex: bool = False  # The point already solves the reduced system of its active set.

    @property
    def is_complete(self) -> bool:
        return self.verdict is Verdict.SOLVED and self.has_multipliers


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
    bundled: bool = False  # Dependent equalities stay in, and the solver's set-up is cached.


class _InSolverUnits(NamedTuple):
    """The problem of one example or a bundle, as a solver should see it."""

    P: Operator
    M: Operator
    q: Array
    lower: Array  # For each group.
    upper: Array
    unit: Array  # For each group: its value for the solver is the scaled one divided by this.
    objective_unit: Array  # The same for the objective.


def call_named(
    qp: ScaledQP, call: SolverCall, options: Mapping[str, Any], guess: Array | None
) -> Proposal:
    """The proposal for one example. `guess` is a z in scaled units."""
    return call_for_each(qp, call, options, guess)[1][0]


def call_for_each(
    qp: ScaledQP,
    call: SolverCall,
    options: Mapping[str, Any],
    guess: Array | None,
    wanted: Array | bool = True,
) -> tuple[Point, dict[int, Proposal]]:
    """The points of a bundle, and the proposal of each `wanted` example by its place."""
    n, problem = qp.structure.n, _in_solver_units(qp, call)
    solver_z, solver_y = np.zeros(qp.q.shape), np.zeros(qp.structure.shape)
    lone_values = as_columns(qp.lone_values)
    starts = None if guess is None else as_columns(guess / problem.unit[:n])

    def run(form: Form) -> Reply:
        return run_solver(call.solver, form, call.tol, options, call.patience)

    def reply_for(place: int) -> Reply:
        if not np.isfinite(lone_values[:, place]).all():
            return Reply(Verdict.NO_SOLUTION, "a variable falls without end")
        form, groups = _form_of(qp, problem, call, place)
        if len(groups) == n and (form.lb == -np.inf).all() and (form.ub == np.inf).all():
            return Reply(Verdict.SOLVED, "no constraints", np.zeros(n))  # Many solvers refuse this.
        start = None if starts is None else starts[:, place].copy()
        form = form._replace(guess=start, pattern=None if options else form.pattern)
        reply = by_proximal_steps(run, form, call.tol) if call.proximal else run(form)
        if reply.z is not None:
            as_columns(solver_z)[:, place] = reply.z
            as_columns(solver_y)[groups, place] = 0.0 if reply.y is None else reply.y
        return reply

    places = np.flatnonzero(wanted).tolist()
    threads = len(places) if call.solver in RELEASES_GIL else 1
    replies = run_all(lambda place: guarded(partial(reply_for, place), Reply), places, threads)
    point, proposals = _from_solver_units(qp, problem, solver_z, solver_y), {}
    for place, (verdict, detail, z, y, *_) in zip(places, replies, strict=True):
        own = None if z is None else Point(*(as_columns(x)[:, place] for x in point))
        is_vertex = call.solver == SIMPLEX and y is not None
        proposals[place] = Proposal(verdict, detail, own, y is not None, is_vertex)
    return point, proposals


def guarded(run: Callable[[], Any], kind: type[Reply | Proposal]) -> Any:
    """The result of `run()`, or a `kind` with the verdict RAISED if the solver raises."""
    try:
        return run()
    except (KeyboardInterrupt, SystemExit):
        raise
    except BaseException as error:  # A Rust panic is not an Exception.
        return kind(Verdict.RAISED, f"{type(error).__name__}: {error}".rstrip("."))


class _Selection:
    """Some rows of a pattern, as a `csc_matrix` for any values."""

    def __init__(self, pattern: Sparsity, rows: Array) -> None:
        self._template = as_csc_matrix(numbered(pattern.template)[rows])
        self._entries, self.serial = self._template.data - 1, cache.serial()
        self.nbytes = 3 * self._entries.nbytes

    def of(self, matrix: Operator, place: int) -> Operator:
        return with_values(self._template, as_columns(matrix.data)[:, place].take(self._entries))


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
        unit, objective_unit = np.full(structure.shape, primal), primal * dual
    lower, upper = lower / unit, upper / unit
    if call.widened:
        widening = WIDENING * ~qp.equality
        lower = lower - widening * (1 + np.abs(lower).clip(max=NO_LIMIT))
        upper = upper + widening * (1 + np.abs(upper).clip(max=NO_LIMIT))
    return _InSolverUnits(P, M, q * unit[:n] / objective_unit, lower, upper, unit, objective_unit)


def _form_of(
    qp: ScaledQP, problem: _InSolverUnits, call: SolverCall, place: int
) -> tuple[Form, Array]:
    """Step 2, for one example. It also gives the group of each of the solver's multipliers."""
    structure, n, (P, M, *vectors, _, _) = qp.structure, qp.structure.n, problem
    q, lower, upper, equality = (as_columns(x)[:, place].copy() for x in (*vectors, qp.equality))
    inequality = ((lower > -np.inf) | (upper < np.inf)) & ~equality  # Others are left out.
    of_A, of_C = equality[n:].nonzero()[0], inequality[n:].nonzero()[0]
    analysed = not call.bundled and (is_dense_only(call.solver) or can_analyse(structure, equality))
    if of_A.size and analysed:
        of_A = independent_equalities(structure, equality) - n
    known = None
    if structure.dense or call.solver == GRADIENTS:  # These need no conversion.
        A, C = M[of_A], M[of_C]
    else:
        patterns = structure.pattern.P, structure.pattern.M, structure.pattern.M
        selections = [
            cache.cached((_Selection, pattern.serial), [rows], partial(_Selection, pattern, rows))
            for pattern, rows in zip(patterns, (np.arange(n), of_A, of_C), strict=True)
        ]
        P, A, C = (x.of(matrix, place) for x, matrix in zip(selections, (P, M, M), strict=True))
        nbytes = int(structure.fill.factor_bytes + _SOLVER_BYTES * structure.fill.stored)
        if call.bundled and nbytes <= _MOST_KEPT_BYTES:
            known = Pattern(tuple(x.serial for x in selections), nbytes)
    of_A, of_C = of_A + n, of_C + n
    form = Form(
        P, q, A, upper[of_A], C, lower[of_C], upper[of_C], lower[:n], upper[:n], None, known
    )
    return form, np.concatenate([of_A, of_C, np.arange(n)])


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
