"""Reads the active set off an approximate solution, and corrects it until it is exact."""

from typing import NamedTuple

import numpy as np

from jax_dqp._host.kkt import reduced_system
from jax_dqp._host.optimality import Check, check
from jax_dqp._host.problem import Array, largest, limit_at
from jax_dqp._host.reduction import Point, ScaledQP

# Relative sizes, from smallest to largest.
_NOISE = 1e-13  # A violation or a wrong sign below this is rounding.
_TOUCHING = 1e-12  # A constraint this close to its limit is active.
_WEAK = 1e-10  # A slack or multiplier below this marks a kink.
_EXACT = 1e-9  # The error allowed to a point from the right active set.

_ROUNDS = 25
_PATIENCE = 4  # Rounds without a new best before giving up.
_WARM_ROUNDS = 7
_FEW_CHANGES = 8


class Candidate(NamedTuple):
    point: Point
    side: Array  # +1 or -1 for a group at its upper or lower limit, else 0.
    check: Check
    exact: bool = False  # The reduced system gave the point, and it meets the KKT conditions.


def sides(qp: ScaledQP, at_lower: Array, at_upper: Array, y: Array) -> Array:
    """Where both limits apply, as in an equality, the multiplier's sign chooses."""
    side = at_upper.astype(np.int8) - at_lower
    both = np.flatnonzero((at_lower & at_upper) | qp.equality)
    side[both] = np.where(y[both] < 0, -1, 1)
    return side


def sides_by_multiplier(qp: ScaledQP, point: Point, checked: Check) -> Array:
    """The default rule: active where the multiplier exceeds the slack, each in its own units."""
    primal_size = max(largest(point.z), qp.floors.primal)
    pushed = checked.activity + point.y * (primal_size / checked.dual_size)
    return sides(qp, pushed < qp.lower, pushed > qp.upper, point.y)


def sides_by_slack(qp: ScaledQP, y: Array, checked: Check, tolerance: float) -> Array:
    margin = tolerance * checked.primal_terms
    activity = checked.activity
    return sides(qp, activity - qp.lower <= margin, qp.upper - activity <= margin, y)


def with_allowed_signs(qp: ScaledQP, point: Point, side: Array) -> Point:
    return Point(point.z, np.where((side * point.y < 0) & ~qp.equality, 0.0, point.y))


def refine(qp: ScaledQP, start: Point, side: Array, linear_solver: str, warm: bool) -> Candidate:
    """The best point found by solving the reduced system and correcting its active set.

    Where the system leaves the point undetermined it stays at `start`, which keeps a solver's
    interior choice. The search ends when the corrections grow. A `warm` one ends as soon as they
    stop shrinking fast, since the solver is then the cheaper way.
    """
    best, best_round, seen = None, 0, set()
    allowed_changes = len(side) // 8 if warm else len(side)
    for index in range(_WARM_ROUNDS if warm else _ROUNDS):
        seen.add(side.tobytes())
        candidate, corrected = _solve_and_correct(qp, start, side, linear_solver)
        if candidate.exact:
            return candidate
        if best is None or candidate.check.error < best.check.error:
            best, best_round = candidate, index
        changes = int(np.count_nonzero(corrected != side))
        if corrected.tobytes() in seen or index - best_round >= _PATIENCE:
            break
        if changes > max(_FEW_CHANGES, allowed_changes):
            break
        side, allowed_changes = (
            corrected,
            changes // 2 if warm else min(allowed_changes, 4 * changes),
        )
    assert best is not None
    return best


def _solve_and_correct(
    qp: ScaledQP, start: Point, side: Array, linear_solver: str
) -> tuple[Candidate, Array]:
    system = reduced_system(qp.structure, side != 0, linear_solver)
    (z, y), drift = system.solve(-qp.q, limit_at(side, qp.lower, qp.upper), start)
    point = with_allowed_signs(qp, Point(z, y), side)
    checked = check(qp, point)

    margin = _NOISE * checked.primal_terms
    corrected = np.where(np.abs(y - point.y) > _NOISE * checked.dual_size, 0, side)
    corrected[(checked.activity - qp.upper > margin) & (side == 0)] = 1
    corrected[(qp.lower - checked.activity > margin) & (side == 0)] = -1
    candidate = Candidate(point, side, checked)
    accurate = checked.error <= max(_EXACT, qp.structure.rounding)
    if checked.error <= 10 * _NOISE or (accurate and np.array_equal(corrected, side)):
        return candidate._replace(exact=True), side
    if drift is not None:
        _follow_drift(qp, candidate, drift, corrected)
    return candidate, corrected


def _follow_drift(qp: ScaledQP, candidate: Candidate, drift: Point, corrected: Array) -> None:
    """Mends an active set whose equations conflict, in place.

    With too few constraints z slides downhill until some stop it. With too many, the multipliers
    slide until some reach zero.
    """
    (_, y), side, checked, _ = candidate
    if largest(drift.z) > 10 * _NOISE * checked.dual_size:
        speed = qp.structure.activity(drift.z)
        room = np.where(speed > 0, qp.upper, qp.lower) - checked.activity
        first = _first_to_arrive(room, speed, side == 0)
        corrected[first] = np.sign(speed[first])
    if largest(drift.y / checked.primal_terms) > 10 * _NOISE:
        corrected[_first_to_arrive(-y, drift.y, (side * drift.y < 0) & ~qp.equality)] = 0


def _first_to_arrive(distance: Array, speed: Array, eligible: Array) -> Array:
    moving = np.flatnonzero(eligible & (np.abs(speed) > 1e-6 * largest(speed)))
    time = np.maximum(distance[moving] / speed[moving], 0.0)
    return moving[np.isfinite(time) & (time <= 2 * time.min(initial=np.inf))]


class Settled(NamedTuple):
    candidate: Candidate
    degenerate: bool
    unique: bool  # Any route to the solution would have given the same point.


def settle(qp: ScaledQP, candidate: Candidate, linear_solver: str) -> Settled:
    """Takes the choices that a degenerate solution leaves open, so that no solver makes them."""
    point, side, checked, exact = candidate
    if exact:
        # The paper's active set: every constraint at its limit, with a multiplier or without.
        side = np.where(side != 0, side, sides_by_slack(qp, point.y, checked, _TOUCHING))
    system = reduced_system(qp.structure, side != 0, linear_solver)
    if exact and checked.error > _NOISE > qp.structure.rounding:
        polished = system.polish(-qp.q, limit_at(side, qp.lower, qp.upper), point)
        polished = with_allowed_signs(qp, polished, side)
        if (rechecked := check(qp, polished)).error < checked.error:
            point, checked = polished, rechecked
    null = system.null_direction()
    unique = not _has_weak_constraint(qp, point, side, checked, _WEAK)
    if null is not None:
        elsewhere = max(largest(null.z), largest(null.y[~qp.equality]))
        unique &= elsewhere < 1e-5 * largest(null.y)
        if unique and exact:  # Only dependent equalities: give them least-norm multipliers.
            least = system.solve_least_norm(-qp.q, limit_at(side, qp.lower, qp.upper))
            least = Point(point.z, np.where(qp.equality, least.y, point.y))
            if (rechecked := check(qp, least)).error <= max(2 * checked.error, _NOISE):
                point, checked = least, rechecked
    degenerate = null is not None or not unique
    if not degenerate and qp.structure.rounding > _WEAK:
        degenerate = _has_weak_constraint(qp, point, side, checked, qp.structure.rounding)
    side = np.where(qp.equality & (point.y < 0), -1, np.where(qp.equality, 1, side))
    return Settled(Candidate(point, side.astype(np.int8), checked, exact), degenerate, unique)


def _has_weak_constraint(
    qp: ScaledQP, point: Point, side: Array, checked: Check, tolerance: float
) -> bool:
    slack = np.minimum(qp.upper - checked.activity, checked.activity - qp.lower)
    weak = np.where(
        side == 0,
        slack <= tolerance * checked.primal_terms,
        side * point.y <= tolerance * checked.dual_size,
    )
    return bool((weak & ~qp.equality).any())
