"""Solves on a proposed active set in XLA, and corrects that set until the check passes."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jax_dqp._core.plan import Plan
from jax_dqp._core.tolerances import TINY
from jax_dqp._fast.certify import active_set, check, degeneracy
from jax_dqp._fast.linalg import linear, refinement
from jax_dqp._fast.linalg.control import at_all, loop
from jax_dqp._fast.linalg.products import anywhere, spread, where
from jax_dqp._fast.linalg.refinement import Vectors
from jax_dqp._fast.prepare import curvature
from jax_dqp._fast.prepare.scaling import Posed, Scaled
from jax_dqp._fast.tolerances import DUST, FINE_DUST, OPEN

_LEAP = 1e-3  # Of a step: a constraint that blocks it this early is all that it tells of.
_TIED = (
    1 + 1e-12  # Constraints that block a step within this factor of the first one change with it.
)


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
    going: jax.Array
    stalled: jax.Array
    point: Vectors
    side: jax.Array  # As in `Outcome`.
    found: Polished


def polish(
    scaled: Scaled,
    posed: Posed,
    pivot: jax.Array,
    start: tuple[Vectors, jax.Array],
    most_rounds: jax.Array,
    plan: Plan,
) -> Polished:
    """`start` is a point and its active set."""
    (z, y), side = start
    correct = partial(_corrected, scaled, plan.hard_rows)

    doubted = (scaled.ridge > 0).any(axis=-1, keepdims=True)
    doubted |= curvature.has_run_far(scaled, posed, z, plan.options)
    firm = degeneracy.firmly_held(scaled, posed, (z, y), plan.options) & (jnp.abs(side) == 1)
    unique = doubted & ~degeneracy.is_not_unique(scaled, firm, plan, doubted)
    # Only a z that is not unique needs the ridge. Centred on any other, it has no effect.
    posed = posed._replace(q=posed.q - where(unique, scaled.ridge * z, 0.0))

    def advance(state: _State) -> _State:
        going, stalled, point, side, found = state
        # A solve that stalled is repeated with less regularisation, which takes rows at a smaller
        # angle but hides slight curvature. Examples may share factors, so the others wait.
        stiff = at_all(going & stalled)
        moving = going & (stalled == stiff)
        usual, thorough = linear.regularisation_for(scaled, pivot), found.rounds > 0
        regularisation = where(stiff, linear.LEAST_REGULARISATION, usual)
        point, side, stuck = correct(regularisation, posed, point, side, moving, thorough)
        y, rounds = active_set.without_pull(posed.limits, side, point[1]), found.rounds + moving
        tidy = check.tidied(scaled, posed, point[0], y, where(thorough, FINE_DUST, DUST))
        checked = Polished(tidy, check.passes(scaled, posed, tidy, 0.0, plan.options), rounds)
        taken = moving & (checked.certified | ~found.certified)
        found = jax.tree.map(partial(where, taken), checked, found._replace(rounds=rounds))
        # A point that passed before its solve converged gets one more, for its multipliers' sake.
        stalled = where(moving, stuck & ~stiff, stalled)
        going &= (~found.certified | stalled & (rounds == 1)) & (rounds < most_rounds)
        return _State(going, stalled, point, side, found)

    no = jnp.zeros(most_rounds.shape, bool)
    nothing = Polished((z, y), no, no.astype(np.int32))
    first = _State(most_rounds > 0, no, (z, y), spread(side, y.shape), nothing)
    found = loop(lambda state: at_all(state.going), advance, first).found
    sound = unique | ~curvature.has_run_far(scaled, posed, found.point[0], plan.options)
    return found._replace(certified=found.certified & sound)


def one_step(scaled: Scaled, vectors: tuple[Posed, Proposal], equalities: int) -> Vectors:
    """One Newton step on the active set of a point that is nearly exact."""
    posed, (z, y, shift, _) = vectors
    side = active_set.sides_of(posed.limits, y, posed.hard_A)
    system = _system(scaled, posed, side, shift, linear.REGULARISATION, equalities)
    dz, dy = system.solve(*refinement.residuals_at(system, (z, y))[0])
    return z + dz, active_set.without_pull(posed.limits, side, y + dy)


def _system(
    scaled: Scaled,
    posed: Posed,
    side: jax.Array,
    shift: jax.Array | float,
    regularisation: jax.Array | float,
    equalities: int,
) -> refinement.System:
    held = jnp.abs(side) == 1
    weights = linear.weights_for(scaled, held, 0.0, regularisation, equalities)
    solve, _ = linear.factorise(scaled, weights, damped=True)
    limits = where(held, where(side > 0, posed.upper, posed.lower) + shift, 0.0)
    return refinement.System(scaled, weights, solve, 0.0, (-posed.q, limits))


def _corrected(
    scaled: Scaled,
    equalities: int,
    regularisation: jax.Array,
    posed: Posed,
    point: Vectors,
    side: jax.Array,
    going: jax.Array,
    thorough: jax.Array,
) -> tuple[Vectors, jax.Array, jax.Array]:
    """Solves on the active set, and changes the constraints that the solution shows to be wrong.

    If the equations conflict or the point leaps, it stops at the first, and changes only those.
    Also tells where another round like this one would not help.
    """
    z, y = point[0], active_set.multipliers(posed.limits, side, point[1])
    system = _system(scaled, posed, side, 0.0, regularisation, equalities)
    (new_z, new_y), error = refinement.refine(system, (z, y), going, thorough)

    activity, terms = scaled.activity(new_z)
    room = active_set.room(posed.limits, side, new_y, activity)
    wrong = active_set.is_wrong(side, room, terms) & (scaled.length > 0)
    start = scaled.activity(z)[0]
    before = jnp.maximum(active_set.room(posed.limits, side, y, start), 0.0)
    # A repeated solve that still does not converge only drifts, and may have far to go.
    drifting = thorough & ~(error <= 1) & ~anywhere(wrong)
    wrong |= drifting & (room < before) & (before < OPEN / 2) & (scaled.length > 0)
    time = where(wrong, before / (before - room + TINY), np.inf)
    first = time.min(axis=-1, keepdims=True, initial=np.inf)
    whole = (first == np.inf) | (error <= 1) & ((first > _LEAP) | (first == 0))
    first = where(whole, 1.0, first)
    moved = going & (error < np.inf)

    def partway(old: jax.Array, new: jax.Array) -> jax.Array:
        return where(moved, where(whole, new, old + first * (new - old)), old)

    changed = active_set.changed(posed.limits, side, partway(y, new_y), partway(start, activity))
    wrong &= moved & (time <= _TIED * first)
    stalled = ~(error <= 1) | thorough & ~anywhere(wrong)
    return (partway(z, new_z), partway(y, new_y)), where(wrong, changed, side), stalled
