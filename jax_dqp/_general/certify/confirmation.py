"""Confirms the active set of a point that passes the KKT check.

The check takes a tiny slack or multiplier for zero. But if the reduced system is ill-conditioned,
even a tiny one can be all that keeps z where it is: the fourth differences of a smooth curve are
all below 1e-10. So the test here is the size of the next correction. z must stay in place when the
constraints in doubt change sides. Everything is for one example.
"""

from jax_dqp._core.problem import Array, largest
from jax_dqp._core.rounding import resolution
from jax_dqp._core.tolerances import EXACT, HARMLESS, LINEAR_CONVERGED, NEAR, NOISE, WEAK
from jax_dqp._general.certify.active_set import Candidate, with_ties
from jax_dqp._general.certify.optimality import Check
from jax_dqp._general.linalg.factor import Factoriser
from jax_dqp._general.linalg.kkt import ReducedSystem, reduced_system
from jax_dqp._general.prepare.scaled_qp import Point


def despite_slight_faults(
    passed: Candidate, solved: Point, factoriser: Factoriser
) -> tuple[Candidate, Array]:
    """The candidate with its ties held, or else one that is not exact, and the next active set.

    `solved` is the reduced system's solution, which still has its multipliers of the wrong sign.
    """
    check, side, _, system, _ = passed
    assert system is not None
    wrong_sign = solved.y != check.point.y
    if not system.well_conditioned and wrong_sign.any() and system.regular:
        released = side * ~wrong_sign
        if not _stays(check, released, _system(check, released, factoriser), NEAR):
            return Candidate(check, side), released
    return _with_ties_held(passed, factoriser)


def of_vertex(check: Check, side: Array, factoriser: Factoriser) -> Candidate:
    """For a point from the simplex method, whose basis is an active set that it solves."""
    if not check.error <= EXACT:
        return Candidate(check, side)
    held = with_ties(check, side, WEAK)
    if largest(check.relative_slack[held != 0]) <= NOISE:
        return Candidate(check, held, exact=True)
    return _with_ties_held(Candidate(check, side, exact=True), factoriser)[0]


def despite_rounding(best: Candidate, factoriser: Factoriser) -> Candidate:
    """The polish's best point, as exact if only the rounding in the data keeps it from being so.

    Where many constraints meet, rounding parts them, and no active set may be free of faults.
    """
    check, side, _, _, _ = best
    rounding = float(check.qp.structure.row_rounding)
    if not (rounding > EXACT and check.error <= rounding):
        return best
    held = with_ties(check, side, WEAK)
    system = _system(check, held, factoriser)
    if not _stays(check, held, system, resolution(rounding)):
        return best
    return Candidate(check, held, True, system)


def _with_ties_held(passed: Candidate, factoriser: Factoriser) -> tuple[Candidate, Array]:
    """As the paper does, makes each constraint active that is at its limit.

    If that moves z, the slacks were real. Then only those that are rounding count as none.
    """
    check, side, _, _, _ = passed
    for no_slack, tolerance in ((WEAK, EXACT), (LINEAR_CONVERGED, NEAR)):
        held = with_ties(check, side, no_slack)
        if held is side:
            return passed, side
        system = _system(check, held, factoriser)
        # With no singular value below 3e-5, slacks at the level of rounding cannot move z.
        rounding = largest(check.relative_slack[held != side]) <= HARMLESS
        if (rounding and system.resolved_cheaply) or _stays(check, held, system, tolerance):
            return passed._replace(side=held, system=system), held
    return Candidate(check, side), held


def _system(check: Check, side: Array, factoriser: Factoriser) -> ReducedSystem:
    return reduced_system(check.qp.structure, side != 0, factoriser)


def _stays(check: Check, side: Array, system: ReducedSystem, tolerance: float) -> bool:
    """Whether the solution for this active set is within a relative `tolerance` of the point."""
    qp, point = check.qp, check.point
    top, target = -qp.q, qp.limits.at(side)
    other = system.confirm(top, target, point, system.solve(top, target, point).point)
    size = max(largest(point.z), float(check.primal_size))
    return other is not None and largest(other.z - point.z) <= tolerance * size
