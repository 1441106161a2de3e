"""Why a problem has no solution, whatever its solver said.

Each question is a linear program. The answers decide a status, or correct the limits that a solver
is given; they never give the point.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from jax_dqp._core.problem import Array, Operator, largest
from jax_dqp._core.rounding import FLOAT32_ROUNDING
from jax_dqp._core.tolerances import (
    FLOOR,
    HARMLESS,
    INTERIOR,
    LEAST_SLOPE,
    SIGNIFICANT,
    TIGHT,
    TINY,
)
from jax_dqp._general.prepare.reduction import ScaledQP
from jax_dqp._general.result import SolveError
from jax_dqp._general.solvers.choice import AUXILIARY_CALLS
from jax_dqp._general.solvers.form import Form, Verdict
from jax_dqp._general.solvers.registry import run_solver
from jax_dqp._status import Status


def diagnosed(qp: ScaledQP) -> tuple[ScaledQP, bool]:
    """Raises if there is no solution. Else the problem to solve, and whether it surely has one.

    That is `qp` itself, unless its limits conflict by rounding, or a far limit stops a ray.
    """
    qp = _made_feasible(qp)
    ray = _descent_ray(qp)
    if ray is not None:
        speed = qp.structure.activity(ray)
        stops = qp.limits.far_sizes(speed < -SIGNIFICANT, speed > SIGNIFICANT)
        if stops.size:
            return replace(qp, limits=qp.limits.admitting(stops.min())), False
    if ray is None and np.isfinite(qp.lone_values).all():
        return qp, True
    if any(far.any() for far in qp.limits.far):  # They may still leave no feasible point.
        _made_feasible(replace(qp, limits=qp.limits.admitting(np.inf)))
    raise SolveError(Status.UNBOUNDED, "the objective falls without end along a feasible ray")


def raise_if_rows_conflict(qp: ScaledQP, y: Array) -> None:
    """Raises if the largest multipliers add their rows up to 0 ≤ -1, but for rounding.

    Rounding tilts such rows until they meet far away, and the point there passes the check.
    """
    structure, n = qp.structure, qp.structure.n
    y = y * (np.abs(y) > FLOOR * largest(y[n:]))
    y[structure.lone] = 0.0
    terms = np.abs(y[:n]) + structure.magnitudes[2] @ np.abs(y[n:])
    cancel = (np.abs(structure.force(y)) <= 2 * structure.rounding * terms).all()
    limits = qp.limits.at(y)
    sizes = np.abs(limits) + qp.modest_units.primal
    if cancel and y @ limits < -max(SIGNIFICANT, 2 * structure.rounding) * (np.abs(y) @ sizes):
        raise SolveError(
            Status.INFEASIBLE, "only rounding lets a point satisfy all the constraints"
        )


def lacks_interior(qp: ScaledQP) -> bool:
    """Maximises the smallest slack of the inequalities."""
    n, unit, (lower, upper) = qp.structure.n, qp.modest_units.primal, qp.limits.near
    rows = qp.structure.all_rows
    margin = sp.csr_matrix((~qp.equality)[:, None].astype(float))
    absent = np.full(len(lower), np.inf)
    form = linear_program(
        np.append(np.zeros(n), -1.0),
        sp.bmat([[rows, margin], [rows, -margin]]),
        np.concatenate([np.where(qp.equality, lower, -absent), lower]) / unit,
        np.concatenate([upper, absent]) / unit,
        np.full(n + 1, -np.inf),
        np.append(np.full(n, np.inf), 1.0),
    )
    x = minimiser(form)
    thinnest = max(INTERIOR, min(qp.structure.rounding, FLOAT32_ROUNDING))
    return x is not None and bool(x[-1] < thinnest)


def _made_feasible(qp: ScaledQP) -> ScaledQP:
    """Minimises the total violation of the rows, each within what rounding explains."""
    n, unit, M = qp.structure.n, qp.modest_units.primal, sp.csr_matrix(qp.structure.M)
    k, rounding = M.shape[0], qp.structure.rounding
    if not k:
        return qp
    lower, upper = (limit / unit for limit in qp.limits.near)
    lower[qp.structure.lone] = upper[qp.structure.lone] = 0.0
    sizes = np.abs(np.concatenate([lower[n:], upper[n:]]))
    allowed = max(SIGNIFICANT, rounding) * sizes + max(SIGNIFICANT, min(rounding, FLOOR))
    allowed[sizes == np.inf] = 0.0
    form = linear_program(
        np.concatenate([np.zeros(n), np.ones(2 * k)]),
        sp.hstack([M, sp.identity(k), -sp.identity(k)]),
        lower[n:],
        upper[n:],
        np.concatenate([lower[:n], np.zeros(2 * k)]),
        np.concatenate([upper[:n], allowed]),
    )
    first = AUXILIARY_CALLS[0]
    reply = run_solver(first.solver, form, first.tol, {}, first.patience)
    x, infeasible = reply.z, reply.verdict is Verdict.NO_SOLUTION
    if x is None and not infeasible:
        # A program that is feasible for sure takes longer, but any method can solve it.
        x = minimiser(form._replace(ub=np.append(upper[:n], np.full(2 * k, np.inf))))
        if x is not None:
            x[n:] *= x[n:] > TIGHT * np.tile(1 + abs(M) @ np.abs(x[:n]), 2)
            infeasible = (x[n:] > allowed).any()
    if infeasible:
        raise SolveError(Status.INFEASIBLE, "no point satisfies all the constraints")
    if x is None or largest(x[n:]) <= HARMLESS:
        return qp
    shift = np.concatenate([np.zeros(n), unit * (x[n + k :] - x[n : n + k])])
    return replace(qp, limits=replace(qp.limits, lower=qp.lower + shift, upper=qp.upper + shift))


def _descent_ray(qp: ScaledQP) -> Array | None:
    """Minimises the slope over the flat directions that no near limit stops."""
    structure, n = qp.structure, qp.structure.n
    lower, upper = (np.where(np.isfinite(limit), 0.0, limit) for limit in qp.limits.near)
    lower[structure.lone] = upper[structure.lone] = 0.0
    slope = qp.q / qp.modest_units.dual
    slope[lower[:n] == upper[:n]] = 0.0
    if not ((slope > 0) & (lower[:n] < 0) | (slope < 0) & (upper[:n] > 0)).any():
        return None
    form = linear_program(
        slope,
        sp.vstack([flat_rows(structure.P), sp.csr_matrix(structure.M)]),
        np.concatenate([np.zeros(n), lower[n:]]),
        np.concatenate([np.zeros(n), upper[n:]]),
        lower[:n].clip(min=-1.0),
        upper[:n].clip(max=1.0),
    )
    ray = minimiser(form)
    if ray is None or round(largest(ray)) == 0:  # A true ray reaches its bounds of ±1.
        return None
    noise = max(SIGNIFICANT, structure.curvature_rounding) * (np.abs(slope) @ np.abs(ray))
    return ray if slope @ ray < -noise - LEAST_SLOPE else None


def flat_rows(P: Operator) -> Operator:
    """Those of Pd = 0, at unit size, so that a small curvature is not taken for none."""
    P = sp.csr_matrix(P)
    return sp.diags(1 / np.maximum(abs(P).max(axis=1).toarray().ravel(), TINY)) @ P


def linear_program(
    cost: Array, rows: Operator, lower: Array, upper: Array, lb: Array, ub: Array
) -> Form:
    rows = sp.csr_matrix(rows)
    filled = np.diff(rows.indptr) > 0
    equal = filled & (lower == upper)
    ranged = filled & ~equal & (np.isfinite(lower) | np.isfinite(upper))
    P = sp.csr_matrix((len(cost), len(cost)))
    return Form(
        P, cost, rows[equal], upper[equal], rows[ranged], lower[ranged], upper[ranged], lb, ub
    )


def minimiser(form: Form) -> Array | None:
    for call in AUXILIARY_CALLS:
        reply = run_solver(call.solver, form, call.tol, {}, call.patience)
        if reply.verdict is Verdict.SOLVED:
            return reply.z
    return None
