"""Finds the active sets of a bundle by the primal-dual active-set method, where that is quick.

A *round* solves the reduced system once, without refinement. It then releases the groups whose
multipliers have the wrong sign, and holds those that are violated. It costs about as much as one
step of an interior-point solver, and a few are often enough even from the empty set. But the method
may cycle, so an example is given up once its changes stop shrinking. Nothing is checked here.
"""

from typing import NamedTuple

import numpy as np

from jax_dqp._core.problem import Array, peak
from jax_dqp._core.runtime import journal
from jax_dqp._core.tolerances import EXACT
from jax_dqp._general.certify import active_set
from jax_dqp._general.certify.optimality import Check, allowed_multipliers, within_bounds
from jax_dqp._general.linalg.factor import Factoriser
from jax_dqp._general.linalg.kkt import ReducedSystem, reduced_system
from jax_dqp._general.prepare.scaled_qp import Point, ScaledQP

# The most rounds. A solver's call and the round after it take about as long.
_ROUNDS = 10
# A round makes progress if its changes ≤ _SHRINK × the fewest of any earlier round. For the first,
# the bound is _FIRST_SHARE × the number of groups.
_SHRINK, _FIRST_SHARE = 0.7, 1 / 8
# Where a round changes no more groups than this, one that makes no progress is forgiven twice.
_FEW_CHANGES, _FORGIVEN = 8, 2


class Rounds(NamedTuple):
    """Where the rounds have ended."""

    point: Point
    side: Array
    steady: Array  # Marks the examples whose last round changed nothing.
    system: ReducedSystem | None = None  # That of `side`, if there was any round.


def from_guess(
    qp: ScaledQP, guess: Point | None, factoriser: Factoriser, cold_start: bool = False
) -> Rounds:
    """Rounds from a warm start. With no guess, `cold_start` allows them from the empty set."""
    structure, none = qp.structure, np.zeros(qp.q.shape[1:], dtype=bool)
    if guess is None:
        point = Point(np.zeros(qp.q.shape), np.zeros(structure.shape))
        start = Rounds(point, qp.equality.astype(np.int8), none)
        return _until_steady(qp, start, _has_few_limits_in_play(qp) & cold_start, factoriser)
    point = Point(guess.z, allowed_multipliers(qp, guess.y))
    side = active_set.sides_of_guess(Check(qp, point))
    # More active inequalities than variables leave multipliers open, which no guess may choose.
    independent = ((side != 0) & ~qp.equality).sum(axis=0) <= structure.n
    return _until_steady(qp, Rounds(point, side, none), independent, factoriser)


def _has_few_limits_in_play(qp: ScaledQP) -> Array:
    """Whether the minimiser for P's diagonal alone is finite, and violates few inequalities."""
    z = np.where(qp.q, -qp.q / qp.structure.P_diagonal, 0.0)
    values = qp.structure.product(z)
    violated = (((values < qp.lower) | (values > qp.upper)) & ~qp.equality).sum(axis=0)
    return (violated <= _FIRST_SHARE * len(values)) & (peak(z) < np.inf) & qp.structure.curved


def from_solver(
    qp: ScaledQP, found: Rounds, proposed: Point, running: Array, factoriser: Factoriser
) -> Rounds:
    """`found`, in which the `running` examples have started again from a solver's point."""
    check = within_bounds(qp, proposed)
    point = check.point.where(running, found.point)
    side = np.where(running, active_set.sides_by_multiplier(check), found.side)
    return _until_steady(qp, found._replace(point=point, side=side), running, factoriser)


def _until_steady(qp: ScaledQP, start: Rounds, running: Array, factoriser: Factoriser) -> Rounds:
    point, side, steady, system = start
    top, next_side, calmest, setbacks = -qp.q, side, _FIRST_SHARE * len(side) / _SHRINK, 0
    for _ in range(_ROUNDS):
        if not (count := int(np.count_nonzero(running))):
            break
        journal.record("active-set rounds", "they may need no solver", count)
        side = np.where(running, next_side, side)
        system = reduced_system(qp.structure, side != 0, factoriser)
        point = system.estimate(top, qp.limits.at(side), point, running)
        next_side, size = _corrected(qp, point, side)
        changes = (next_side != side).sum(axis=0)
        running = running & (size < np.inf)
        steady = steady | (running & (changes == 0))
        stalled = changes > _SHRINK * calmest
        setbacks, calmest = setbacks + stalled, np.minimum(calmest, changes)
        running &= ~steady & (setbacks <= _FORGIVEN * (changes <= _FEW_CHANGES))
    return Rounds(point, side, steady, system)


def _corrected(qp: ScaledQP, point: Point, side: Array) -> tuple[Array, Array]:
    """The next active set, and the size of z. It ignores what one solve's noise could explain."""
    values, size = qp.structure.product(point.z), peak(point.z)
    above, below = values - qp.upper > EXACT * size, qp.lower - values > EXACT * size
    holds = (side * point.y >= -EXACT * peak(point.y)) | qp.equality
    return np.where(side, side * holds, above.view(np.int8) - below), size
