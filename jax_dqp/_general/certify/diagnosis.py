"""Finds out whether a problem has no solution, and why, whatever its solver said.

Solvers call hard problems infeasible, and return points for infeasible ones. So `search.py` asks
here before it tries another solver or trusts a doubtful point. Three questions are linear
programs: is there a feasible point, is there a ray along which the objective falls, is there an
interior? A fourth is read from a point's multipliers. The answers decide a status, or correct the
limits that a solver is given. They never give the point. A program that no solver finishes proves
nothing, and the search goes on as if the problem were in order.

Everything is for one example. The programs are in `modest_units` and at first ignore the far
limits, so that no huge number blunts their tolerances. Here G = [I; M] has the bounds first.
"""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from jax_dqp._core.problem import Array, Operator, largest
from jax_dqp._core.rounding import FLOAT32_ROUNDING, FLOAT64_ROUNDING
from jax_dqp._core.tolerances import (
    FLOOR,
    HARMLESS,
    INTERIOR,
    LEAST_SLOPE,
    SIGNIFICANT,
    TIGHT,
    TINY,
)
from jax_dqp._general.certify import rays
from jax_dqp._general.linalg.factor import Factoriser
from jax_dqp._general.prepare.scaled_qp import ScaledQP
from jax_dqp._general.result import SolveError
from jax_dqp._general.solvers.choice import auxiliary_calls
from jax_dqp._general.solvers.form import Form, Verdict
from jax_dqp._general.solvers.registry import SIMPLEX, run_solver
from jax_dqp._status import Status


class Diagnosis(NamedTuple):
    """What to do with a problem that was not found infeasible or unbounded."""

    # The problem to solve. It is the same object, unless limits that conflict by rounding were
    # moved, or a far limit turned out to be all that stops a ray.
    qp: ScaledQP
    conclusive: bool  # Nothing was found against it, and a second diagnosis would find no more.
    conflict: float  # The most that a limit was moved, relative to its size plus the unit of z.


def diagnose(qp: ScaledQP, factoriser: Factoriser) -> Diagnosis:
    """Raises `SolveError` if the problem is infeasible or unbounded."""
    feasible, conflict = _made_feasible(qp)
    limits, ray = feasible.limits, rays.translation(feasible, feasible.limits.near)
    if ray is None and not qp.structure.definite:
        ray = rays.downhill(feasible, limits.near, factoriser)
        ray = _descent_ray(feasible) if ray is None else ray
    if ray is not None:
        # A far limit that the ray moves towards would stop it. The nearest of those is taken in.
        speed = qp.structure.product(ray)
        stops = limits.far_sizes(speed < -SIGNIFICANT, speed > SIGNIFICANT)
        if stops.size:
            admitted = replace(feasible, limits=limits.admitting(stops.min()))
            return Diagnosis(admitted, False, conflict)
    if ray is None and np.isfinite(feasible.lone_values).all():
        return Diagnosis(feasible, True, conflict)
    if limits.far.any():  # If they leave no feasible point, this raises that instead.
        _made_feasible(replace(feasible, limits=limits.admitting(np.inf)))
    raise SolveError(Status.UNBOUNDED, "the objective falls without end along a feasible ray")


def raise_if_rows_conflict(qp: ScaledQP, multipliers: Array) -> None:
    """Raises if the largest multipliers y prove, but for rounding, that no point is feasible.

    By Farkas' lemma they do if G'y = 0 and Σ yᵢ limitᵢ < 0. Rounding tilts such rows until they
    meet far away, and the point there passes the KKT check with huge multipliers.
    """
    structure, n = qp.structure, qp.structure.n
    y = multipliers * (np.abs(multipliers) > FLOOR * largest(multipliers[n:]))
    y[structure.lone] = 0.0
    Gt = structure.G.T
    rows_cancel = (np.abs(Gt @ y) <= 2 * structure.rounding * (abs(Gt) @ np.abs(y))).all()
    limits = qp.limits.at(y)
    limits_scale = np.abs(y) @ (np.abs(limits) + qp.modest_units.primal)
    if rows_cancel and y @ limits < -max(SIGNIFICANT, 2 * structure.rounding) * limits_scale:
        raise SolveError(
            Status.INFEASIBLE, "no point satisfies all the constraints, or only rounding lets one"
        )


def lacks_interior(qp: ScaledQP) -> bool:
    """Whether no point is strictly inside all the inequalities, as smoothing needs one to be.

    It maximises t ≤ 1 subject to the equalities, and to lower + t ≤ Gz ≤ upper - t for the rest.
    """
    n, unit, (lower, upper) = qp.structure.n, qp.modest_units.primal, qp.limits.near
    G = qp.structure.G
    t_column = sp.csr_array((~qp.equality)[:, None].astype(float))
    absent = np.full(len(lower), np.inf)
    program = linear_program(
        cost=np.append(np.zeros(n), -1.0),
        rows=sp.block_array([[G, t_column], [G, -t_column]]),
        lower=np.concatenate([np.where(qp.equality, lower, -absent), lower]) / unit,
        upper=np.concatenate([upper, absent]) / unit,
        lb=np.full(n + 1, -np.inf),
        ub=np.append(np.full(n, np.inf), 1.0),
    )
    solution = minimiser(program)
    thinnest = max(INTERIOR, min(qp.structure.rounding, FLOAT32_ROUNDING))
    return solution is not None and bool(solution[-1] < thinnest)


def _made_feasible(qp: ScaledQP) -> tuple[ScaledQP, float]:
    """`qp`, or a copy whose rows' limits are moved just enough to agree, and the `conflict`.

    With u for how far a row falls short of its lower limit, and v for its excess over the upper:

        min c'(u + v)   subject to   lower ≤ Mz + u - v ≤ upper,   0 ≤ u, v ≤ allowed,

    and the bounds on z. `allowed` is the violation that rounding in the data can explain. If more
    is needed, it raises. The cost c is least for the largest limits, which a move changes least.
    """
    n, unit, M = qp.structure.n, qp.modest_units.primal, sp.csr_array(qp.structure.M)
    rows, rounding = M.shape[0], qp.structure.rounding
    if not rows:
        return qp, 0.0
    lower, upper = (limit / unit for limit in qp.limits.near)
    lower[qp.structure.lone] = upper[qp.structure.lone] = 0.0  # They are in no row.
    sizes = np.abs(np.concatenate([lower[n:], upper[n:]]))
    # About 1e-7 × (1 + |limit|) in float64 and float32. Half precision gets 1e-3 or more.
    allowed = max(SIGNIFICANT, rounding) * sizes + max(SIGNIFICANT, min(rounding, FLOOR))
    allowed[sizes == np.inf] = 0.0
    program = linear_program(
        cost=np.append(np.zeros(n), 1 + 1 / np.log2(2 + sizes)),
        rows=sp.hstack([M, sp.eye_array(rows), -sp.eye_array(rows)]),
        lower=lower[n:],
        upper=upper[n:],
        lb=np.concatenate([lower[:n], np.zeros(2 * rows)]),
        ub=np.concatenate([upper[:n], allowed]),
    )
    solution, infeasible = None, False
    for call in auxiliary_calls(program):
        if call.solver == SIMPLEX:  # Only its verdict of infeasibility is trusted.
            reply = run_solver(call.solver, program, call.tol, {}, call.patience)
            solution, infeasible = reply.z, reply.verdict is Verdict.NO_SOLUTION
    if solution is None and not infeasible:
        # Without the caps on u and v the program is surely feasible, so any method can solve it.
        uncapped = program._replace(ub=np.append(upper[:n], np.full(2 * rows, np.inf)))
        solution = minimiser(uncapped)
        if solution is not None:
            solver_error = TIGHT * np.tile(1 + abs(M) @ np.abs(solution[:n]), 2)
            solution[n:] *= solution[n:] > solver_error
            infeasible = (solution[n:] > allowed).any()
    if infeasible:
        raise SolveError(Status.INFEASIBLE, "no point satisfies all the constraints")
    if solution is None or largest(solution[n:]) <= HARMLESS:
        return qp, 0.0
    shortfall, excess = np.split(solution[n:], 2)
    shift = np.concatenate([np.zeros(n), unit * (excess - shortfall)])
    return qp.within(qp.lower + shift, qp.upper + shift), largest(solution[n:] / (1 + sizes))


def _descent_ray(qp: ScaledQP) -> Array | None:
    """A flat direction d along which the objective falls and no near limit is reached, or None.

    It minimises q'd subject to Pd = 0 and ‖d‖∞ ≤ 1, with (Gd)ᵢ ≤ 0 where group i has an upper limit
    and (Gd)ᵢ ≥ 0 where it has a lower one. The lone variables are left to `lone_values`.
    """
    structure, n = qp.structure, qp.structure.n
    lower, upper = (np.where(np.isfinite(limit), 0.0, limit) for limit in qp.limits.near)
    lower[structure.lone] = upper[structure.lone] = 0.0
    slope = qp.q / qp.modest_units.dual
    slope[lower[:n] == upper[:n]] = 0.0
    can_descend = ((slope > 0) & (lower[:n] < 0)) | ((slope < 0) & (upper[:n] > 0))
    if not can_descend.any():
        return None
    program = linear_program(
        cost=slope,
        rows=sp.vstack([flat_rows(structure.P), sp.csr_array(structure.M)]),
        lower=np.concatenate([np.zeros(n), lower[n:]]),
        upper=np.concatenate([np.zeros(n), upper[n:]]),
        lb=lower[:n].clip(min=-1.0),
        ub=upper[:n].clip(max=1.0),
    )
    ray = minimiser(program)
    if ray is None or round(largest(ray)) == 0:  # ‖d‖∞ is 1 for a true ray, and else about 0.
        return None
    # The program's tolerance lets through a direction as stiff as a long beam's.
    flat = max(FLOAT64_ROUNDING, structure.curvature_rounding)
    if ray @ (structure.P @ ray) > flat * (np.abs(ray) @ (structure.abs_P @ np.abs(ray)) + flat):
        return None
    noise = max(SIGNIFICANT, structure.curvature_rounding) * (np.abs(slope) @ np.abs(ray))
    return ray if slope @ ray < -noise - LEAST_SLOPE else None


def flat_rows(P: Operator) -> Operator:
    """The rows of the equation Pd = 0, each divided by its largest entry.

    Otherwise a small curvature would be within a linear program's tolerance, and pass for none.
    """
    rows = sp.csr_array(P)
    maxima = abs(rows).max(axis=1).toarray().ravel()
    return sp.diags_array(1 / np.maximum(maxima, TINY)) @ rows


def linear_program(
    cost: Array, rows: Operator, lower: Array, upper: Array, lb: Array, ub: Array
) -> Form:
    """min cost'x subject to lower ≤ rows·x ≤ upper and lb ≤ x ≤ ub, as a solver takes it.

    Rows with no entry or no finite limit are left out.
    """
    M = sp.csr_array(rows)
    filled = np.diff(M.indptr) > 0
    equal = filled & (lower == upper)
    ranged = filled & ~equal & (np.isfinite(lower) | np.isfinite(upper))
    P = sp.csr_array((len(cost), len(cost)))
    return Form(P, cost, M[equal], upper[equal], M[ranged], lower[ranged], upper[ranged], lb, ub)


def minimiser(program: Form) -> Array | None:
    """The solution from the first solver that reports success, or None if none does."""
    for call in auxiliary_calls(program):
        reply = run_solver(call.solver, program, call.tol, {}, call.patience)
        if reply.verdict is Verdict.SOLVED:
            return reply.z
    return None
