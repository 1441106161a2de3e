"""Checks a proposed point, and where it fails, solves on its active set and corrects that set."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jax_dqp._core.outcome import VIOLATED
from jax_dqp._core.plan import Plan
from jax_dqp._core.tolerances import TOUCHING
from jax_dqp._fast import check, linear, refinement
from jax_dqp._fast.control import loop, only_if
from jax_dqp._fast.products import largest, spread, where
from jax_dqp._fast.refinement import Vectors
from jax_dqp._fast.scaling import Posed, Scaled
from jax_dqp._fast.stacks import in_smaller_chunks
from jax_dqp._fast.tolerances import DUST, FINE_DUST, OPEN, TINY

# Every third round takes rows at a smaller angle, at the price of hiding slight curvature.
_CYCLE, _LEAST_REGULARISATION = 3, 2.0**-41
_TIED = 2.0  # Constraints that block a step within this factor of the first one change with it.


class Proposal(NamedTuple):
    """A proposer's point. z is NaN where it has none."""

    z: jax.Array
    y: jax.Array
    shift: jax.Array  # What was added to dependent equalities' limits to make them agree.
    dependent: jax.Array  # Some of the rows that push depend on each other.


class Iterate(NamedTuple):
    point: Vectors
    side: jax.Array  # As in `Outcome`.
    drift: Vectors  # The last step of the solve. If that stalled, it may prove why.


class Polished(NamedTuple):
    point: Vectors  # As it was checked.
    certified: jax.Array
    rounds: jax.Array  # How many each example took.
    last: Iterate


def sides_of(posed: Posed, y: jax.Array) -> jax.Array:
    """The active set that these multipliers tell of."""
    side = where(y < 0, -1.0, where((y > 0) | (posed.lower == posed.upper), 1.0, 0.0))
    if posed.penalty is None:
        return side
    return where(jnp.abs(y) >= (1 - DUST) * posed.penalty, VIOLATED * side, side)


def polish(
    scaled: Scaled,
    posed: Posed,
    pivot: jax.Array,
    start: tuple[Proposal, jax.Array],
    most_rounds: jax.Array | int,
    plan: Plan,
    check_first: bool,
) -> Polished:
    """`start` has an active set beside its point. Unless `check_first`, each gets one round."""
    ((z, y, shift, _), side), (n, p, m, _) = start, plan.options.layout
    correct = partial(_corrected, equalities=plan.hard_rows)

    def advance(state: tuple[jax.Array, jax.Array, Polished]) -> tuple[jax.Array, ...]:
        number, going, (point, certified, rounds, last) = state

        def corrected() -> Iterate:
            regularisation = linear.regularisation_for(scaled, pivot)
            regularisation = where(number % _CYCLE == 0, _LEAST_REGULARISATION, regularisation)
            matrices, vectors = (scaled, regularisation), (posed, shift, last, going)
            return in_smaller_chunks(correct, matrices, vectors, n * (n + p + m), plan)

        new = only_if(number > 0, corrected, lambda: last) if check_first else corrected()
        (z, y), dust = new.point, where(number > 1, FINE_DUST, DUST)
        y = where((new.side * y > 0) | (posed.lower == posed.upper), y, 0.0)
        tidy = check.tidied(scaled, posed, z, y, dust)
        slacks = check.slacks_at(scaled, posed, tidy[0])
        faulty = largest(*check.faults(scaled, posed, tidy, slacks, shift, plan.options))
        point = where(going, tidy[0], point[0]), where(going, tidy[1], point[1])
        certified |= going & ~(faulty[0] | faulty[1])
        rounds = where(going, number, rounds)
        going &= ~certified & (number < most_rounds)
        return number + 1, going, Polished(point, certified, rounds, new)  # type: ignore[return-value]

    going = ~jnp.isnan(z[..., :1]) & (check_first | (most_rounds > 0))
    first = Iterate((z, y), spread(side, y.shape), (jnp.zeros_like(z), jnp.zeros_like(y)))
    nothing = Polished((z, y), jnp.zeros_like(going), jnp.zeros(going.shape, np.int32), first)
    return loop(
        lambda state: state[1].any(), advance, (jnp.int32(not check_first), going, nothing)
    )[2]


def _corrected(
    matrices: tuple[Scaled, jax.Array],
    vectors: tuple[Posed, jax.Array, Iterate, jax.Array],
    equalities: int,
) -> Iterate:
    """Solves on the active set, and changes the constraints that the solution shows to be wrong.

    Where the equations conflict, the point drifts, and only the first to stop it change.
    """
    (scaled, regularisation), (posed, shift, ((z, y), side, drift), going) = matrices, vectors
    held = jnp.abs(side) == 1
    y = where(held, y, 0.0 if posed.penalty is None else where(side == 0, 0.0, _at(posed, side)))
    weights = linear.weights_for(scaled, held, 0.0, regularisation, equalities)
    solve, _ = linear.factorise(scaled, weights, damped=True)
    limits = where(held, where(side > 0, posed.upper, posed.lower) + shift, 0.0)
    system = refinement.System(scaled, weights, solve, 0.0, (-posed.q, limits), driven=True)
    refined = refinement.refine(system, (z, y), going)
    new_z, new_y = refined.point

    slacks = check.slacks_at(scaled, posed, new_z)
    room, changed = _room(posed, side, new_y, slacks), _changed(posed, side, new_y, slacks)
    wrong = room < -where(held, 0.0, TOUCHING * slacks.terms) - FINE_DUST
    wrong &= scaled.length > 0
    before = jnp.maximum(_room(posed, side, y, check.slacks_at(scaled, posed, z)), 0.0)
    time = where(wrong, before / (before - room + TINY), 1.0)
    first = where(refined.converged, 1.0, time.min(axis=-1, keepdims=True, initial=1.0))
    moved = going & (refined.error < np.inf)
    wrong &= moved & (time <= _TIED * first)

    def partway(old: jax.Array, new: jax.Array) -> jax.Array:
        return where(moved, where(first < 1, old + first * (new - old), new), old)

    drift = where(moved, refined.step[0], drift[0]), where(moved, refined.step[1], drift[1])
    return Iterate((partway(z, new_z), partway(y, new_y)), where(wrong, changed, side), drift)


def _at(posed: Posed, side: jax.Array) -> jax.Array:
    """A violated row's multiplier."""
    assert posed.penalty is not None
    return jnp.sign(side) * jnp.minimum(posed.penalty, OPEN)


def _room(posed: Posed, side: jax.Array, y: jax.Array, slacks: check.Slacks) -> jax.Array:
    """How far each constraint is from having to change its side."""
    if_held = where(posed.lower == posed.upper, OPEN, side * y)
    if posed.penalty is not None:
        if_held = jnp.minimum(if_held, posed.penalty - jnp.abs(y))
    if_violated = -where(side > 0, slacks.upper, slacks.lower)
    if_free = jnp.minimum(slacks.upper, slacks.lower)
    return where(side == 0, if_free, where(jnp.abs(side) == 1, if_held, if_violated))


def _changed(posed: Posed, side: jax.Array, y: jax.Array, slacks: check.Slacks) -> jax.Array:
    """The side that each constraint takes if it has no room."""
    pulling = (side * y < 0) & (posed.lower < posed.upper)
    if_held = where(pulling, 0.0, VIOLATED * jnp.sign(y))
    if_free = where(slacks.upper < slacks.lower, 1.0, -1.0)
    return where(side == 0, if_free, where(jnp.abs(side) == 1, if_held, jnp.sign(side)))
