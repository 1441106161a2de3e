"""Reads the active set off an approximate solution, and corrects it until it is exact."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from jax_dqp._core.problem import Array, largest, peak
from jax_dqp._core.rounding import resolution
from jax_dqp._core.tolerances import (
    AT_LIMIT,
    EXACT,
    HARMLESS,
    NOISE,
    NULL_PART,
    ROUGH,
    STILL,
    WEAK,
)
from jax_dqp._general.certify.face import relative_interior
from jax_dqp._general.certify.optimality import Check
from jax_dqp._general.linalg.factor import Factoriser
from jax_dqp._general.linalg.kkt import ReducedSystem, reduced_system
from jax_dqp._general.operators import some_examples
from jax_dqp._general.prepare.reduction import Point, ScaledQP

_ROUNDS = 25  # More would cost as many factorisations as another solver.
_HASTY_ROUNDS = 2  # When that solver is cheap.
_PATIENCE = 4  # Rounds without a new best before giving up.
_GROWTH = 4  # Corrections that grow by more than this in a round are diverging.
_FEW_CHANGES = 8  # So many are always worth another round.
_SHORTCUT_ROUNDS = 6  # A failed shortcut must stay well below the cost of a solver.
# To end within those rounds, the corrections must start this far below the number of groups, and
# then shrink by this in each.
_FIRST_SHRINK, _SHRINK = 8, 4
_WORTH_CHECKING = 8  # Fewer examples do not repay the fixed cost of a check.


class Candidate(NamedTuple):
    check: Check
    side: Array  # +1 or -1 for a group at its upper or lower limit, else 0.
    exact: Any = False  # The reduced system gave the point, and it meets the KKT conditions.
    system: ReducedSystem | None = None  # The one that gave it.


def sides(qp: ScaledQP, at_lower: Array, at_upper: Array, y: Array) -> Array:
    """Where both limits apply, as in an equality, the multiplier's sign chooses."""
    side = at_upper.astype(np.int8) - at_lower
    both = np.flatnonzero((at_lower & at_upper) | qp.equality)
    side.put(both, np.where(y.take(both) < 0, -1, 1))
    return side


def sides_by_multiplier(check: Check) -> Array:
    """The default rule: active where the multiplier exceeds the slack, each in its own units."""
    qp, y = check.qp, check.point.y
    pushed = check.activity + y * (check.primal_size / check.dual_size)
    return sides(qp, pushed < qp.lower, pushed > qp.upper, y)


def sides_by_slack(check: Check, margin: Array) -> Array:
    qp, activity = check.qp, check.activity
    return sides(qp, activity - qp.lower <= margin, qp.upper - activity <= margin, check.point.y)


def sides_of_guess(check: Check) -> Array:
    """By its multipliers if it has any, else by its slacks."""
    y = check.point.y
    noise = WEAK * np.minimum(peak(y), check.qp.ceilings.dual)
    side, bare = sides(check.qp, y < -noise, y > noise, y), noise == 0
    if bare.any():
        side = np.where(bare, sides_by_slack(check, AT_LIMIT * check.primal_terms), side)
    return side


def with_allowed_signs(qp: ScaledQP, point: Point, side: Array) -> Point:
    y = point.y.copy()
    y[(side * y < 0) & ~qp.equality] = 0.0
    return Point(point.z, y)


def refine(
    qp: ScaledQP, start: Point, side: Array, factoriser: Factoriser, hasty: bool
) -> Candidate:
    """The best point found by solving the reduced system and correcting its active set.

    Where the system leaves the point undetermined it stays at `start`, which keeps a solver's
    interior choice. The search ends when the corrections grow or stop helping.
    """
    tried: list[Candidate] = []
    allowed_changes = len(side)
    while len(tried) < (_HASTY_ROUNDS if hasty else _ROUNDS):
        system = reduced_system(qp.structure, side != 0, factoriser)
        candidate, corrected = _solve_and_correct(qp, start, side, system, hasty)
        if candidate.exact:
            return candidate
        tried.append(candidate)
        changes = int(np.count_nonzero(corrected != side))
        cycling = any(np.array_equal(corrected, earlier.side) for earlier in tried)
        stuck = _best(tried) < len(tried) - _PATIENCE
        if cycling or stuck or changes > max(_FEW_CHANGES, allowed_changes):
            break
        side, allowed_changes = corrected, min(allowed_changes, _GROWTH * changes)
    return tried[_best(tried)]


def shortcut(
    qp: ScaledQP, point: Point, side: Array, factoriser: Factoriser, hopeful: Any = np.True_
) -> Iterator[tuple[Array, Candidate]]:
    """Cheap corrections of the guessed active set of one example, or of a stack's `hopeful` ones.

    It gives up on an example as soon as its corrections stop shrinking fast: the solver is then
    cheaper. Each candidate comes with its examples, and is exact for some of them.
    """
    examples = np.arange(hopeful.size)
    allowed_changes = np.full(hopeful.shape, len(side) // _FIRST_SHRINK)
    for remaining in reversed(range(_SHORTCUT_ROUNDS)):
        if not hopeful.any():
            return
        if 2 * hopeful.sum() <= hopeful.size:  # The rest of the stack is no longer worth carrying.
            places = np.flatnonzero(hopeful)
            qp, factoriser = qp.of(places), factoriser.of(places)
            state = examples, point, side, allowed_changes, hopeful
            examples, point, side, allowed_changes, hopeful = some_examples(state, places)
        system = reduced_system(qp.structure, side != 0, factoriser)
        point = system.estimate(-qp.q, qp.limits.at(side), point)
        hopeful = hopeful & np.isfinite(peak(point.z))
        _, corrected, _ = _correct(qp, point, side, ROUGH)
        steady = np.count_nonzero(hopeful & (corrected == side).all(axis=0))
        # Checking costs as much as a round, so it waits until it can end the work on many.
        many = min(hopeful.sum(), max(_WORTH_CHECKING, hopeful.size / 2)) if remaining else 1
        if steady >= max(many, 1):
            finish = _solve_and_correct if side.ndim == 1 else _solve_and_correct_stack
            candidate, corrected = finish(qp, point, side, system)
            exact = hopeful & candidate.exact & ~(candidate.check.far_out | candidate.check.fragile)
            if exact.any():
                yield examples, candidate._replace(exact=exact)
            hopeful = hopeful & (corrected != side).any(axis=0)
        changes = np.count_nonzero(corrected != side, axis=0)
        hopeful = hopeful & (changes <= np.maximum(_FEW_CHANGES, allowed_changes))
        side, allowed_changes = np.where(hopeful, corrected, side), changes // _SHRINK


def _best(candidates: list[Candidate]) -> int:
    return int(np.argmin([candidate.check.error for candidate in candidates]))


def _correct(qp: ScaledQP, point: Point, side: Array, noise: float) -> tuple[Check, Array, float]:
    """Adds violated constraints and drops those that pull. Also returns the worst such fault."""
    check = Check(qp, with_allowed_signs(qp, point, side))
    corrected, fault = side.copy(), 0.0
    clipped = np.flatnonzero(point.y != check.point.y)
    if clipped.size:
        pulls = np.abs(point.y.take(clipped)) / check.multiplier_sizes.take(clipped)
        corrected.put(clipped[pulls > noise], 0)
        fault = largest(pulls)
    violated = np.flatnonzero((check.slack < 0) & (side == 0))
    if violated.size:
        excess = -check.slack.take(violated) / check.primal_terms.take(violated)
        violated, excess = violated[excess > noise], excess[excess > noise]
        above = check.activity.take(violated) > qp.upper.take(violated)
        corrected.put(violated, np.where(above, 1, -1))
        fault = max(fault, largest(excess))
    return check, corrected, fault


def _solve_and_correct(
    qp: ScaledQP, start: Point, side: Array, system: ReducedSystem, hasty: bool = False
) -> tuple[Candidate, Array]:
    point, drift = system.solve(-qp.q, qp.limits.at(side), start, hasty)
    check, corrected, fault = _correct(qp, point, side, NOISE)
    if fault <= EXACT:
        # Corrections at the level of rounding could go on for ever.
        allowed = max(EXACT, qp.structure.rounding)
        if check.error <= (allowed if np.array_equal(corrected, side) else HARMLESS):
            return Candidate(check, side, True, system), side
    if drift is not None:
        _follow_drift(check, side, drift, corrected)
    return Candidate(check, side), corrected


def _solve_and_correct_stack(
    qp: ScaledQP, start: Point, side: Array, system: ReducedSystem
) -> tuple[Candidate, Array]:
    """An example whose system is not plainly regular is neither exact nor corrected."""
    point, regular = system.solve_plainly(-qp.q, qp.limits.at(side), start)
    check, corrected, _ = _correct(qp, point, side, NOISE)
    exact = regular & (corrected == side).all(axis=0) & (check.error <= EXACT)
    return Candidate(check, side, exact, system), np.where(regular, corrected, side)


def _follow_drift(check: Check, side: Array, drift: Point, corrected: Array) -> None:
    """Mends an active set whose equations conflict, in place.

    With too few constraints z slides downhill until some stop it. With too many, the multipliers
    slide until some reach zero.
    """
    qp, y = check.qp, check.point.y
    if largest(drift.z) > HARMLESS * check.dual_size:
        speed = qp.structure.activity(drift.z)
        room = np.where(speed > 0, qp.upper, qp.lower) - check.activity
        first = _first_to_arrive(room, speed, side == 0)
        corrected[first] = np.sign(speed[first])
    if largest(drift.y / check.primal_terms) > HARMLESS:
        corrected[_first_to_arrive(-y, drift.y, (side * drift.y < 0) & ~qp.equality)] = 0


def _first_to_arrive(distance: Array, speed: Array, eligible: Array) -> Array:
    moving = np.flatnonzero(eligible & (np.abs(speed) > STILL * largest(speed)))
    time = np.maximum(distance[moving] / speed[moving], 0.0)
    return moving[np.isfinite(time) & (time <= 2 * time.min(initial=np.inf))]


class Settled(NamedTuple):
    candidate: Candidate
    degenerate: bool
    unique: bool  # Any route to the solution would have given the same point.


def settle(candidate: Candidate, factoriser: Factoriser) -> Settled:
    """Takes the choices that a degenerate solution leaves open, so that no solver makes them."""
    check, side, exact, system = candidate
    qp = check.qp
    if exact and ((check.relative_slack <= WEAK) & (side == 0)).any():
        # The paper's active set: every constraint at its limit, with a multiplier or without.
        side = np.where(side != 0, side, sides_by_slack(check, WEAK * check.primal_terms))
    corner = check
    check, side = relative_interior(check, side, factoriser)
    if system is None or not np.array_equal(system.held, side != 0):
        system = reduced_system(qp.structure, side != 0, factoriser)
    unique = check is corner and bool(margin_of(check, side) > WEAK)
    null = system.null_direction() if unique and exact else None
    # Along a faint curvature, even a residual at rounding leaves the point far from the solution.
    faint = unique and exact and null is None and system.loose_direction() is not None
    if faint or (exact and check.error > NOISE > qp.structure.rounding):
        polished = system.polish(-qp.q, qp.limits.at(side), check.point)
        other = Check(qp, with_allowed_signs(qp, polished, side))
        if other.error <= max(2 * check.error, HARMLESS * faint):
            check = other
        elif faint:
            unique = False

    margin = margin_of(check, side)
    unique &= bool(margin > WEAK)
    if null is not None:
        elsewhere = max(largest(null.z), largest(null.y[~qp.equality]))
        unique &= elsewhere < NULL_PART * largest(null.y)
        if unique:  # Only dependent equalities: give them least-norm multipliers.
            least = system.solve_least_norm(-qp.q, qp.limits.at(side)).y
            other = Check(qp, Point(check.point.z, np.where(qp.equality, least, check.point.y)))
            check = other if other.error <= max(2 * check.error, NOISE) else check
    degenerate = null is not None or not unique or bool(margin <= resolution(qp.structure.rounding))
    degenerate = degenerate or bool(rests_on_rounding(check, system))
    side = sides(qp, side < 0, side > 0, check.point.y)
    return Settled(Candidate(check, side, exact, system), degenerate, unique)


def rests_on_rounding(check: Check, system: ReducedSystem) -> Array:
    """Whether the curvature that a coarse type left in P decides the solution.

    It either fixes some direction alone, or pushes z to a limit.
    """
    structure, (z, y) = check.qp.structure, check.point
    if not structure.curvature_rounding:
        return np.zeros(structure.shape[1:], dtype=bool)
    abs_P, abs_M, _ = structure.magnitudes
    noise = structure.curvature_rounding * (abs_P @ np.abs(z))
    noise = np.concatenate([noise, abs_M @ noise]) / structure.row_sums**2
    pushed = (system.held & ~check.qp.equality & (np.abs(y) < noise)).any(axis=0)
    return pushed | (system.least_curvature < structure.curvature_rounding)


def margin_of(check: Check, side: Array) -> Array:
    """How near the nearest kink is: the least, over inequalities, of slack or multiplier."""
    push = side * check.point.y / check.multiplier_sizes
    margins = np.maximum(push, check.relative_slack)
    margins[check.qp.equality] = np.inf
    return margins.min(axis=0)
