"""Polishes a point and its active set until they are exact. One round

1. solves the reduced KKT system, in which the active groups are equalities;
2. drops the groups whose multiplier has the wrong sign, and adds those that are violated.

These are the rounds of `rounds.py` for one example that is not regular. Each solve is accurate and
its point is checked, and a system with no solution shows which groups must change. A point that
passes is exact only once `confirmation.py` agrees.
"""

from typing import NamedTuple

import numpy as np

from jax_dqp._core.problem import Array, largest
from jax_dqp._core.tolerances import EXACT, HARMLESS, NOISE, STILL
from jax_dqp._general.certify import confirmation
from jax_dqp._general.certify.active_set import Candidate, with_allowed_signs
from jax_dqp._general.certify.optimality import Check
from jax_dqp._general.linalg.factor import Factoriser
from jax_dqp._general.linalg.kkt import reduced_system
from jax_dqp._general.prepare.scaled_qp import Point, ScaledQP

_PATIENCE = 4  # The most rounds in a row that may fail to lower the least error so far.
# A round may change this many times as many groups as the calmest round before. More is divergence.
_GROWTH = 4
_FEW_CHANGES = 8  # A round that changes no more groups than this is always worth another.
# With `shrinking`, the first round may change 1/8 of the groups, and each later one 1/4 as many as
# the round before.
_FIRST_SHRINK, _SHRINK = 8, 4
# Along a drift, the constraints that arrive within this multiple of the first one's time all change
# in one round, so that near ties do not take a round each.
_TIED_ARRIVAL = 2


class Effort(NamedTuple):
    """How hard `polish` tries."""

    rounds: int  # At most.
    shrinking: bool = False  # It goes on only while few groups change, or ever fewer.
    cheaply: bool = False  # It makes do with the first factorisation of each system.


def polish(
    qp: ScaledQP, start: Point, side: Array, factoriser: Factoriser, effort: Effort
) -> Candidate:
    """Rounds on one example, until a point is exact. Failing that, the point of least error.

    Along directions that the reduced system leaves open, each point stays at `start`. That keeps an
    interior-point solver's choice among the solutions.
    """
    tried: list[Candidate] = []
    allowed_changes = len(side) // _FIRST_SHRINK if effort.shrinking else len(side)
    growth = 1 / _SHRINK if effort.shrinking else _GROWTH
    while len(tried) < effort.rounds:
        candidate, next_side = _solve_and_correct(qp, start, side, factoriser, effort.cheaply)
        if candidate.exact:
            return candidate
        tried.append(candidate)
        changes = int(np.count_nonzero(next_side != side))
        cycling = any(np.array_equal(next_side, earlier.side) for earlier in tried)
        least = int(np.argmin([earlier.check.error for earlier in tried]))
        stuck = least < len(tried) - _PATIENCE
        diverging = changes > max(_FEW_CHANGES, allowed_changes)
        if cycling or stuck or diverging:
            break
        side, allowed_changes = next_side, min(allowed_changes, int(growth * changes))
    best = tried[least]._replace(in_conflict=any(x.in_conflict for x in tried))
    return best if effort.cheaply else confirmation.despite_rounding(best, factoriser)


def _solve_and_correct(
    qp: ScaledQP, start: Point, side: Array, factoriser: Factoriser, hasty: bool
) -> tuple[Candidate, Array]:
    """One round: its candidate, and the active set for the next."""
    system = reduced_system(qp.structure, side != 0, factoriser)
    top, target = -qp.q, qp.limits.at(side)
    point, drift = system.solve(top, target, start, hasty)
    check, next_side, passes = _judge(qp, point, side)
    if passes:
        confirmed = system.confirm(top, target, start, point)
        if confirmed is None:
            return Candidate(check, side), side
        if confirmed is not point:
            point, (check, next_side, passes) = confirmed, _judge(qp, confirmed, side)
    if passes:
        passed = Candidate(check, side, True, system)
        return confirmation.despite_slight_faults(passed, point, factoriser)
    if drift is None:
        return Candidate(check, side), next_side
    _follow_drift(check, side, drift, next_side)
    return Candidate(check, side, in_conflict=np.array_equal(next_side, side)), next_side


def _judge(qp: ScaledQP, point: Point, side: Array) -> tuple[Check, Array, bool]:
    """The check of a reduced system's solution, the next active set, and whether it passes."""
    check = Check(qp, with_allowed_signs(qp, point, side))
    wrong_sign = np.abs(point.y - check.point.y) / check.multiplier_scale
    violation = np.where(side == 0, -check.relative_slack, 0.0)
    next_side = side * ~(wrong_sign > NOISE)
    added = violation > NOISE
    next_side[added] = np.where(check.values[added] > qp.upper[added], 1, -1)
    if not max(wrong_sign.max(), violation.max()) <= EXACT:
        return check, next_side, False
    # Corrections at the level of rounding could go on for ever, so a tiny error overrules them.
    unchanged = np.array_equal(next_side, side)
    allowed = max(EXACT, float(qp.structure.row_rounding)) if unchanged else HARMLESS
    return check, next_side, bool(check.error <= allowed)


def _follow_drift(check: Check, side: Array, drift: Point, next_side: Array) -> None:
    """Corrects `next_side`, in place, when the reduced system of one example has no solution.

    With too few active groups, z can move downhill along `drift.z` for ever, and the first groups
    to stop it are added. With conflicting ones, y can move along `drift.y`, and the first groups
    whose multipliers reach zero are dropped. These are the ratio tests of the simplex method.
    """
    qp, y = check.qp, check.point.y
    if largest(drift.z) > HARMLESS * check.dual_size:
        speed = qp.structure.product(drift.z)
        distance = np.where(speed > 0, qp.upper, qp.lower) - check.values
        blocking = _first_to_arrive(distance, speed, side == 0)
        next_side[blocking] = np.sign(speed[blocking])
    if largest(drift.y / check.primal_scale) > HARMLESS:
        shrinking = (side * drift.y < 0) & ~qp.equality
        next_side[_first_to_arrive(-y, drift.y, shrinking)] = 0


def _first_to_arrive(distance: Array, speed: Array, eligible: Array) -> Array:
    """The indices of the eligible entries whose time, distance / speed, is about the least."""
    moving = np.flatnonzero(eligible & (np.abs(speed) > STILL * largest(speed)))
    time = np.maximum(distance[moving] / speed[moving], 0.0)
    return moving[np.isfinite(time) & (time <= _TIED_ARRIVAL * time.min(initial=np.inf))]
