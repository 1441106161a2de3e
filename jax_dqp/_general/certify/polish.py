"""Polishes a point and its active set until they are exact. One round

1. solves the reduced KKT system, in which the active groups are equalities;
2. drops the groups whose multiplier has the wrong sign, and adds those that are violated.

That is the primal-dual active-set method. It ends in a round or two from a good guess, but may
cycle or diverge from a bad one, so both drivers watch its progress. `polish` is for one solver's
proposal. `quick_polish` is for a warm start or a bundle, and gives up early. A point that passes is
exact only once `confirmation.py` agrees.
"""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jax_dqp._core.problem import Array, largest, peak
from jax_dqp._core.tolerances import EXACT, HARMLESS, NOISE, ROUGH, STILL
from jax_dqp._general.certify import confirmation
from jax_dqp._general.certify.active_set import Candidate, with_allowed_signs
from jax_dqp._general.certify.optimality import Check
from jax_dqp._general.linalg.factor import Factoriser
from jax_dqp._general.linalg.kkt import ReducedSystem, reduced_system
from jax_dqp._general.operators import some_examples
from jax_dqp._general.prepare.scaled_qp import Point, ScaledQP

# These constants only decide when to give up. Giving up too soon costs a call to a solver that was
# not needed, and giving up too late costs a factorisation for each wasted round.

_PATIENCE = 4  # The most rounds in a row that may fail to lower the least error so far.
# A round may change this many times as many groups as the calmest round before. More is divergence.
_GROWTH = 4
_FEW_CHANGES = 8  # A round that changes no more groups than this is always worth another.
# The most rounds of `quick_polish`, whose failure must cost much less than a solver.
_QUICK_ROUNDS = 6
# To end within those rounds, the first may change 1/8 of the groups, and each later one 1/4 as many
# as the round before.
_FIRST_SHRINK, _SHRINK = 8, 4
# A bundle is checked once half of its examples, and at least this many, have stopped changing. A
# check costs as much as a round, however few examples it finishes.
_WORTH_CHECKING = 8
# Along a drift, the constraints that arrive within this multiple of the first one's time all change
# in one round, so that near ties do not take a round each.
_TIED_ARRIVAL = 2


class Effort(NamedTuple):
    """How hard `polish` tries."""

    rounds: int  # At most.
    shrinking: bool = False  # It goes on only while few groups change, or ever fewer.
    cheaply: bool = False  # It makes do with the first factorisation of each system.


class _Correction(NamedTuple):
    """What step 2 of a round finds."""

    check: Check  # Of the point, with zeros for its multipliers of the wrong sign.
    side: Array  # The active set for the next round.
    fault: Array  # For each example, the largest relative violation or multiplier of wrong sign.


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
        system = reduced_system(qp.structure, side != 0, factoriser)
        candidate, next_side = _solve_and_correct(
            qp, start, side, system, factoriser, effort.cheaply
        )
        if candidate.exact:
            return candidate
        tried.append(candidate)
        changes = int(np.count_nonzero(next_side != side))
        cycling = any(np.array_equal(next_side, earlier.side) for earlier in tried)
        stuck = _index_of_best(tried) < len(tried) - _PATIENCE
        diverging = changes > max(_FEW_CHANGES, allowed_changes)
        if cycling or stuck or diverging:
            break
        side, allowed_changes = next_side, min(allowed_changes, int(growth * changes))
    best = tried[_index_of_best(tried)]._replace(in_conflict=any(x.in_conflict for x in tried))
    return best if effort.cheaply else confirmation.despite_rounding(best, factoriser)


def quick_polish(
    qp: ScaledQP, point: Point, side: Array, factoriser: Factoriser, running: Any = np.True_
) -> Iterator[tuple[Array, Candidate]]:
    """Cheap rounds on one example, or on those of a bundle that `running` marks.

    A round takes one unrefined solve. Only an active set that stops changing is solved accurately
    and checked. An example is given up once its changes stop shrinking fast, since a solver is then
    cheaper. A bundle shrinks as examples finish, so each candidate is yielded with the indices of
    its examples. It is exact for at least one of them.
    """
    examples = np.arange(running.size)
    allowed_changes = np.full(running.shape, len(side) // _FIRST_SHRINK)
    for rounds_left in reversed(range(_QUICK_ROUNDS)):
        if not running.any():
            return
        if 2 * running.sum() <= running.size:  # Half of the bundle is dead weight, so drop it.
            kept = np.flatnonzero(running)
            qp, factoriser = qp.of(kept), factoriser.of(kept)
            state = examples, point, side, allowed_changes, running
            examples, point, side, allowed_changes, running = some_examples(state, kept)
        system = reduced_system(qp.structure, side != 0, factoriser)
        point = system.estimate(-qp.q, qp.limits.at(side), point)
        running = running & np.isfinite(peak(point.z))
        next_side = _correct(qp, point, side, ROUGH).side

        steady = np.count_nonzero(running & (next_side == side).all(axis=0))
        enough = min(running.sum(), max(_WORTH_CHECKING, running.size / 2)) if rounds_left else 1
        if steady >= max(enough, 1):
            candidate, next_side = _solve_and_correct(qp, point, side, system, factoriser)
            # These two may pass the check on an infeasible problem, which only a search finds out.
            suspect = candidate.check.far_out | candidate.check.fragile
            exact = running & candidate.exact & ~suspect
            if exact.any():
                yield examples, candidate._replace(exact=exact)
            running = running & (next_side != side).any(axis=0)

        changes = np.count_nonzero(next_side != side, axis=0)
        running = running & (changes <= np.maximum(_FEW_CHANGES, allowed_changes))
        side, allowed_changes = np.where(running, next_side, side), changes // _SHRINK


def _index_of_best(candidates: list[Candidate]) -> int:
    return int(np.argmin([candidate.check.error for candidate in candidates]))


def _correct(qp: ScaledQP, point: Point, side: Array, noise: float) -> _Correction:
    """Step 2 of a round. It ignores wrong signs and violations up to `noise` times their scale."""
    check = Check(qp, with_allowed_signs(qp, point, side))
    next_side, fault = side.copy(), np.zeros(side.shape[1:])
    count = fault.size  # An index of a flattened vector, modulo this, is its example.
    wrong_sign = np.flatnonzero(point.y != check.point.y)
    if wrong_sign.size:
        multiplier = np.abs(point.y.take(wrong_sign)) / check.multiplier_scale.take(wrong_sign)
        next_side.put(wrong_sign[multiplier > noise], 0)
        np.maximum.at(fault.ravel(), wrong_sign % count, multiplier)
    violated = np.flatnonzero((check.slack < 0) & (side == 0))
    if violated.size:
        violation = -check.slack.take(violated) / check.primal_scale.take(violated)
        added = violated[violation > noise]
        above = check.values.take(added) > qp.upper.take(added)
        next_side.put(added, np.where(above, 1, -1))
        np.maximum.at(fault.ravel(), violated % count, violation)
    return _Correction(check, next_side, fault)


def _solve_and_correct(
    qp: ScaledQP,
    start: Point,
    side: Array,
    system: ReducedSystem,
    factoriser: Factoriser,
    hasty: bool = False,
) -> tuple[Candidate, Array]:
    """One round with an accurate solve: its candidate, and the active set for the next round.

    That set is unchanged for an example that is exact, or that its bundle could not solve.
    """
    top, target, alone = -qp.q, qp.limits.at(side), side.ndim == 1
    point, drift, solved = system.solve(top, target, start, hasty)
    check, next_side, exact = _judge(qp, point, side)
    if alone and exact:  # A bundle solves only well-conditioned systems, and takes no ties.
        confirmed = system.confirm(top, target, start, point)
        if confirmed is None:
            return Candidate(check, side, np.False_), side
        if confirmed is not point:
            point, (check, next_side, exact) = confirmed, _judge(qp, confirmed, side)
        if exact:
            passed = Candidate(check, side, exact, system)
            return confirmation.despite_slight_faults(passed, point, factoriser)
    exact &= solved
    if drift is not None and not exact:
        _follow_drift(check, side, drift, next_side)
        return Candidate(check, side, exact, None, np.array_equal(next_side, side)), next_side
    candidate = Candidate(check, side, exact, system if exact.any() else None)
    return candidate, np.where(solved & ~exact, next_side, side)


def _judge(qp: ScaledQP, point: Point, side: Array) -> tuple[Check, Array, Array]:
    """The check of a reduced system's solution, the next active set, and whether it passes."""
    check, next_side, fault = _correct(qp, point, side, NOISE)
    passes = fault <= EXACT
    if passes.any():
        # Corrections at the level of rounding could go on for ever, so a tiny error overrules them.
        unchanged = (next_side == side).all(axis=0)
        passes &= check.error <= np.where(
            unchanged, max(EXACT, qp.structure.row_rounding), HARMLESS
        )
    return check, next_side, passes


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
