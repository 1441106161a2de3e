"""Checks a proposed point, and where it fails, solves on its active set and corrects that set."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jax_dqp._core.outcome import VIOLATED
from jax_dqp._core.plan import Plan
from jax_dqp._core.tolerances import TOUCHING
from jax_dqp._fast import check, curvature, degeneracy, linear, refinement
from jax_dqp._fast.control import loop, only_if
from jax_dqp._fast.products import largest, spread, where
from jax_dqp._fast.refinement import Vectors
from jax_dqp._fast.scaling import Posed, Scaled
from jax_dqp._fast.stacks import in_smaller_chunks
from jax_dqp._fast.tolerances import DUST, FINE_DUST, OPEN, TINY

_LEAP = 1e-3  # Of a step: a constraint that blocks it this early is all that it tells of.
_TIED = 2.0  # Constraints that block a step within this factor of the first one change with it.


class Proposal(NamedTuple):
    """A proposer's point. z is NaN where it has none."""

    z: jax.Array
    y: jax.Array
    shift: jax.Array  # What was added to dependent equalities' limits to make them agree.
    dependent: jax.Array  # Some of the rows that push depend on each other.


class Polished(NamedTuple):
    point: Vectors  # As it was checked.
    certified: jax.Array
    rounds: jax.Array  # How many each example took.


class _State(NamedTuple):
    started: jax.Array
    going: jax.Array
    stalled: jax.Array
    point: Vectors
    side: jax.Array  # As in `Outcome`.
    found: Polished


def sides_of(posed: Posed, y: jax.Array) -> jax.Array:
    """The active set that these multipliers tell of."""
    side = where(y < 0, -1.0, where((y > 0) | posed.hard_A, 1.0, 0.0))
    if posed.penalty is None:
        return side
    return where(jnp.abs(y) >= (1 - DUST) * posed.penalty, VIOLATED * side, side)


def polish(
    scaled: Scaled,
    posed: Posed,
    pivot: jax.Array,
    start: tuple[jax.Array, jax.Array, jax.Array, jax.Array],
    most_rounds: jax.Array | int,
    plan: Plan,
    check_first: bool,
) -> Polished:
    """`start` is z, y, the active set and the shift. With `check_first` it may pass as it is."""
    (z, y, side, shift), (n, p, m, _) = start, plan.options.layout
    correct = partial(_corrected, equalities=plan.hard_rows)

    if scaled.ridge is not None:
        doubted = (scaled.ridge > 0).any(axis=-1, keepdims=True)
        doubted |= curvature.has_run_far(scaled, posed, z, plan.options)
        firm = degeneracy.firmly_held(scaled, posed, (z, y), plan.options) & (jnp.abs(side) == 1)
        unique = doubted & ~degeneracy.is_not_unique(scaled, firm, plan, doubted)
        # Only a z that is not unique needs the ridge. Centred on any other, it has no effect.
        posed = posed._replace(q=posed.q - where(unique, scaled.ridge * z, 0.0))

    def advance(state: _State) -> _State:
        started, going, stalled, point, side, found = state
        # A solve that stalled is repeated with less regularisation, which takes rows at a smaller
        # angle but hides slight curvature. Examples may share factors, so the others wait.
        stiff = (going & stalled).any()
        moving = going & (stalled == stiff)
        rounds = found.rounds + (moving & started)
        thorough = rounds + check_first > 1

        def corrected() -> tuple[Vectors, jax.Array, jax.Array]:
            usual = linear.regularisation_for(scaled, pivot)
            matrices = scaled, where(stiff, linear.LEAST_REGULARISATION, usual)
            vectors = posed, shift, point, side, moving, thorough
            return in_smaller_chunks(correct, matrices, vectors, n * (n + p + m), plan)

        new = (
            only_if(started, corrected, lambda: (point, side, going))
            if check_first
            else corrected()
        )
        (z, y), side, converged = new
        y = where((side * y > 0) | (posed.lower == posed.upper), y, 0.0)
        z, y = check.tidied(scaled, posed, z, y, where(thorough, FINE_DUST, DUST))
        slacks = check.slacks_at(scaled, posed, z)
        faulty = largest(*check.faults(scaled, posed, (z, y), slacks, shift, plan.options))
        checked = Polished((z, y), ~(faulty[0] | faulty[1]), rounds)
        found = jax.tree.map(partial(where, moving), checked, found)
        going &= ~found.certified & (rounds < most_rounds)
        stalled = where(moving, ~converged & ~stiff, stalled)
        return _State(jnp.bool_(True), going, stalled, new[0], side, found)

    going = ~jnp.isnan(z[..., :1]) & (check_first | (most_rounds > 0))
    no = jnp.zeros_like(going)
    nothing = Polished((z, y), no, no.astype(np.int32))
    first = _State(jnp.bool_(not check_first), going, no, (z, y), spread(side, y.shape), nothing)
    found = loop(lambda state: state.going.any(), advance, first).found
    if scaled.ridge is None:
        return found
    sound = unique | ~curvature.has_run_far(scaled, posed, found.point[0], plan.options)
    return found._replace(certified=found.certified & sound)


def _corrected(
    matrices: tuple[Scaled, jax.Array],
    vectors: tuple[Posed, jax.Array, Vectors, jax.Array, jax.Array, jax.Array],
    equalities: int,
) -> tuple[Vectors, jax.Array, jax.Array]:
    """Solves on the active set, and changes the constraints that the solution shows to be wrong.

    If the equations conflict or the point leaps, it stops at the first, and changes only those.
    """
    (scaled, regularisation), (posed, shift, (z, y), side, going, thorough) = matrices, vectors
    held = jnp.abs(side) == 1
    y = where(held, y, 0.0 if posed.penalty is None else _penalties(posed, side))
    weights = linear.weights_for(scaled, held, 0.0, regularisation, equalities)
    solve, _ = linear.factorise(scaled, weights, damped=True)
    limits = where(held, where(side > 0, posed.upper, posed.lower) + shift, 0.0)
    system = refinement.System(scaled, weights, solve, 0.0, (-posed.q, limits), thorough)
    (new_z, new_y), error = refinement.refine(system, (z, y), going)

    slacks = check.slacks_at(scaled, posed, new_z)
    room, changed = _room(posed, side, new_y, slacks), _changed(posed, side, new_y, slacks)
    wrong = (room < -where(held, 0.0, TOUCHING * slacks.terms) - FINE_DUST) & (scaled.length > 0)
    before = jnp.maximum(_room(posed, side, y, check.slacks_at(scaled, posed, z)), 0.0)
    time = where(wrong, before / (before - room + TINY), 1.0)
    first = time.min(axis=-1, keepdims=True, initial=1.0)
    first = where((error <= 1) & ((first > _LEAP) | (first == 0)), 1.0, first)
    moved = going & (error < np.inf)

    def partway(old: jax.Array, new: jax.Array) -> jax.Array:
        return where(moved, where(first < 1, old + first * (new - old), new), old)

    side = where(moved & wrong & (time <= _TIED * first), changed, side)
    return (partway(z, new_z), partway(y, new_y)), side, error <= 1


def _penalties(posed: Posed, side: jax.Array) -> jax.Array:
    """The multipliers of the rows that are not held."""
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
