"""The first stage of a sparse solve, which finishes the regular examples of a bundle.

It finds an active set for each example, solves the reduced systems once, and checks them once:

1. Rounds (`rounds.py`) correct the active set of the warm start, or else the empty one.
2. An example whose set does not settle gets one call to the solver, and rounds from its point.
3. An example is *regular* if the cheap factors solve its system, the point passes the KKT check,
   and no constraint is tied. Dependent equalities get the multipliers of least norm.

Only QDLDL and the solver see the examples one by one. Any example that is not regular goes on alone
to `repair.py`, with what was found out here.
"""

from typing import TypeAlias

import numpy as np

from jax_dqp._core.plan import Options
from jax_dqp._core.problem import Array, Guess, Problem, peak
from jax_dqp._core.rounding import FLOAT64_ROUNDING, resolution
from jax_dqp._core.runtime import journal
from jax_dqp._core.tolerances import EXACT, NOISE, WEAK
from jax_dqp._general.certify import active_set, rounds
from jax_dqp._general.certify.answer import result_at, with_residuals
from jax_dqp._general.certify.optimality import Check
from jax_dqp._general.certify.settle import distance_to_kink, leaves_open, rests_on_rounding
from jax_dqp._general.differentiate.inverse import may_be_undetermined
from jax_dqp._general.linalg.factor import Factoriser, suits_bundle
from jax_dqp._general.linalg.kkt import reduced_system
from jax_dqp._general.operators import as_columns
from jax_dqp._general.prepare.curvature import Convexity
from jax_dqp._general.prepare.scaled_qp import (
    Point,
    ScaledQP,
    prepare_qp,
    shares_by_sign,
    to_given,
    to_scaled,
)
from jax_dqp._general.result import Result, SolveError
from jax_dqp._general.solvers.choice import calls_for, reason_for
from jax_dqp._general.solvers.handoff import Proposal, call_for_each
from jax_dqp._general.solvers.registry import takes_guess
from jax_dqp._status import Status

# What an example takes along when it goes on alone, in the caller's units: a point whose active set
# is likely to be right, or the solver's proposal, which need not be asked for again.
Handover: TypeAlias = tuple[Guess | None, Proposal | None]


def solve(
    problem: Problem, guess: Guess | None, options: Options, factoriser: Factoriser
) -> tuple[Result | None, dict[int, Handover | None]]:
    """The result, and a handover for each example that is not regular, by its place.

    Raises `SolveError` if the preparation finds fault with an example, or there is much fill.
    """
    qp = prepare_qp(problem, options, drop_constant_rows=False)
    structure = qp.structure
    if structure.convexity < Convexity.CLEAR or not suits_bundle(structure.fill):
        raise SolveError(Status.SOLVER_ERROR, "the problem is not for a bundle")
    start = None if guess is None else to_scaled(structure, *guess)
    found = rounds.from_guess(qp, start, factoriser, options.solver == "auto")
    # Where the solution is not unique, only a solver that has seen no guess may choose it.
    seen = start.z if start is not None and takes_guess(str(options.solver)) else None
    by_solver = ~found.steady | _is_open(qp, found)
    proposed, proposals = found.point, dict[int, Proposal]()
    if by_solver.any():
        call = (as_alone := calls_for(structure, options)[0])._replace(bundled=True)
        journal.record(call.solver, reason_for(structure, call, options))
        met = _without_conflict(qp, factoriser)
        proposed, proposals = call_for_each(met, call, options.solver_options, seen, by_solver)
        solved = np.zeros(np.shape(by_solver), dtype=bool)
        solved.flat[list(proposals)] = [x.is_complete for x in proposals.values()]
        found = found._replace(steady=found.steady & ~by_solver)
        found = rounds.from_solver(met, found, proposed, solved, factoriser)

    may_choose = by_solver & (seen is None) & (structure.rank_rounding <= FLOAT64_ROUNDING)
    result, regular = _certified(qp, found, may_choose, problem.q, options)
    if regular.all():
        return result, {}
    # Alone, an example may be merged and scaled differently, so its point goes in the given units.
    point = proposed.where(by_solver, found.point)
    x = as_columns(to_given(structure, point, shares_by_sign(qp, point.y)))

    def handover(place: int) -> Handover | None:
        z, y = np.split(x[:, place], [structure.n])
        if (proposal := proposals.get(place)) is None:
            return Guess(z, y), None
        first = proposal._replace(point=proposal.point and Point(z, y))
        return (None, first) if seen is None and call == as_alone else None

    return result, {place: handover(place) for place in np.flatnonzero(~regular).tolist()}


def _without_conflict(qp: ScaledQP, factoriser: Factoriser) -> ScaledQP:
    """With limits that dependent equalities can all meet. The check is still on the given ones.

    A conflict by rounding would stop the solver, or send the multipliers far along the null space.
    """
    if qp.structure.rounding <= FLOAT64_ROUNDING or not qp.structure.layout.p:
        return qp
    system = reduced_system(qp.structure, qp.equality, factoriser)
    if not system.singular.any():
        return qp
    point, solved = system.solve_cheaply(0 * qp.q, qp.limits.at(qp.equality), None, False)
    moved, values = qp.equality & system.singular & solved, qp.structure.product(point.z)
    return qp.within(*np.where(moved, values, [qp.lower, qp.upper]))


def _is_open(qp: ScaledQP, found: rounds.Rounds) -> Array:
    """Marks the steady examples in which z or an inequality's multiplier is not determined."""
    null = found.system.null_direction(True) if found.system and found.steady.any() else None
    return found.steady & (null is not None and leaves_open(qp, null))


def _certified(
    qp: ScaledQP, found: rounds.Rounds, may_choose: Array, q: Array, options: Options
) -> tuple[Result | None, Array]:
    """The result, and a mask of the regular examples."""
    point, side, steady, system = found
    if system is None or not steady.any():
        return None, steady
    system.keep()
    is_open = _is_open(qp, found)
    regular = steady & system.resolved_cheaply & (may_choose | ~is_open)
    if not regular.any():
        return None, regular

    point, solved = system.solve_cheaply(-qp.q, qp.limits.at(side), point, least_norm=~is_open)
    check, structure = Check(qp, point), qp.structure
    to_kink = distance_to_kink(check, side)  # It is zero after a violation or a wrong sign too.
    regular = regular & solved & (to_kink > WEAK)
    regular &= check.error <= np.maximum(EXACT, structure.row_rounding)
    # These two may pass the check on an infeasible problem, which only a search finds out.
    regular &= ~(check.far_out | check.fragile)
    if structure.curvature_rounding:
        regular &= ~(rests_on_rounding(check, system) | may_be_undetermined(structure, system))
    if (coarse := structure.rounding > FLOAT64_ROUNDING) and not structure.surely_definite:
        away = structure.runaway(qp.q, qp.lower, qp.upper, np.where(regular, point.z, 0.0))
        regular &= away is None or ~away.natural_size.reshape(point.z.shape).any(axis=0)

    result = result_at(check, active_set.sides(qp, side < 0, side > 0, point.y), True, options)
    near_kink = to_kink <= resolution(options.rounding)
    result = result._replace(degenerate=result.degenerate | near_kink | system.singular)
    result = with_residuals(result, qp, q, options)
    # Where huge data make the last digits show in the residuals, `settle` refines them.
    regular &= (peak(result.residuals) <= options.tol) | (check.error <= NOISE) | coarse
    return result, regular & (peak(result.x) <= options.output_limit)
