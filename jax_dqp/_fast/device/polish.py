"""Solves on a proposed active set in XLA, and corrects that set until the check passes."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jax_dqp._core.plan import Plan
from jax_dqp._core.tolerances import TINY
from jax_dqp._fast.certify import active_set, check, degeneracy
from jax_dqp._fast.linalg import factor, refinement
from jax_dqp._fast.linalg.ops import (
    any_entry,
    any_example,
    broadcast,
    loop,
    where,
)
from jax_dqp._fast.prepare.scaling import PrimalDual, ScaledMatrices, ScaledVectors
from jax_dqp._fast.tolerances import ABSENT, POLISHED_ZERO, ZERO

_LEAP = 1e-3  # Of a step: a constraint that blocks it this early is all that it tells of.
_TIED = (
    1 + 1e-12  # Constraints that block a step within this factor of the first one change with it.
)


class Polished(NamedTuple):
    point: PrimalDual  # As it was checked.
    certified: jax.Array
    rounds: jax.Array  # How many each example took.


class _State(NamedTuple):
    going: jax.Array
    stalled: jax.Array
    point: PrimalDual
    side: jax.Array  # As in `Outcome`.
    found: Polished


def polish(
    matrices: ScaledMatrices,
    vectors: ScaledVectors,
    pivot: jax.Array,
    start: tuple[PrimalDual, jax.Array],
    most_rounds: jax.Array,
    plan: Plan,
) -> Polished:
    """`start` is a point and its active set."""
    (z, y), side = start
    correct = partial(_corrected, matrices, plan.hard_rows)

    doubted = (matrices.ridge > 0).any(axis=-1, keepdims=True)
    doubted |= check.is_far_for_P(matrices, vectors, z, plan.options)
    firm = degeneracy.strongly_active_at(matrices, vectors, PrimalDual(z, y), plan.options) & (
        jnp.abs(side) == 1
    )
    unique = doubted & ~degeneracy.is_not_unique(matrices, firm, plan, doubted)
    # Only a z that is not unique needs the ridge. Centred on any other, it has no effect.
    vectors = vectors._replace(q=vectors.q - where(unique, matrices.ridge * z, 0.0))

    def advance(state: _State) -> _State:
        going, stalled, point, side, found = state
        # A solve that stalled is repeated with less regularisation, which takes rows at a smaller
        # angle but hides slight curvature. Examples may share factors, so the others wait.
        stiff = any_example(going & stalled)
        moving = going & (stalled == stiff)
        usual, thorough = factor.regularisation_for(matrices, pivot), found.rounds > 0
        regularisation = where(stiff, factor.LEAST_REGULARISATION, usual)
        point, side, stuck = correct(regularisation, vectors, point, side, moving, thorough)
        y, rounds = (
            active_set.with_allowed_signs(active_set.limits_of(vectors), side, point[1]),
            found.rounds + moving,
        )
        tidy = check.snapped(
            matrices, vectors, PrimalDual(point[0], y), where(thorough, POLISHED_ZERO, ZERO)
        )
        checked = Polished(tidy, check.passes(matrices, vectors, tidy, 0.0, plan.options), rounds)
        taken = moving & (checked.certified | ~found.certified)
        found = jax.tree.map(partial(where, taken), checked, found._replace(rounds=rounds))
        # A point that passed before its solve converged gets one more, for its multipliers' sake.
        stalled = where(moving, stuck & ~stiff, stalled)
        going &= (~found.certified | stalled & (rounds == 1)) & (rounds < most_rounds)
        return _State(going, stalled, point, side, found)

    no = jnp.zeros(most_rounds.shape, bool)
    nothing = Polished(PrimalDual(z, y), no, no.astype(np.int32))
    first = _State(most_rounds > 0, no, PrimalDual(z, y), broadcast(side, y.shape), nothing)
    found = loop(lambda state: any_example(state.going), advance, first).found
    sound = unique | ~check.is_far_for_P(matrices, vectors, found.point[0], plan.options)
    return found._replace(certified=found.certified & sound)


def _corrected(
    matrices: ScaledMatrices,
    equalities: int,
    regularisation: jax.Array,
    vectors: ScaledVectors,
    point: PrimalDual,
    side: jax.Array,
    going: jax.Array,
    thorough: jax.Array,
) -> tuple[PrimalDual, jax.Array, jax.Array]:
    """Solves on the active set, and changes the constraints that the solution shows to be wrong.

    If the equations conflict or the point leaps, it stops at the first, and changes only those.
    Also tells where another round like this one would not help.
    """
    z, y = point[0], active_set.multipliers_for(active_set.limits_of(vectors), side, point[1])
    system = refinement.on_active_set(matrices, vectors, side, 0.0, regularisation, equalities)
    (new_z, new_y), error = refinement.refine(system, PrimalDual(z, y), going, thorough)

    activity, terms = matrices.product(new_z)
    room = active_set.margins(active_set.limits_of(vectors), side, new_y, activity)
    wrong = active_set.is_wrong(side, room, terms) & (matrices.row_norm > 0)
    start = matrices.product(z)[0]
    before = jnp.maximum(active_set.margins(active_set.limits_of(vectors), side, y, start), 0.0)
    # A repeated solve that still does not converge only drifts, and may have far to go.
    drifting = thorough & ~(error <= 1) & ~any_entry(wrong)
    wrong |= drifting & (room < before) & (before < ABSENT / 2) & (matrices.row_norm > 0)
    time = where(wrong, before / (before - room + TINY), np.inf)
    first = time.min(axis=-1, keepdims=True, initial=np.inf)
    whole = (first == np.inf) | (error <= 1) & ((first > _LEAP) | (first == 0))
    first = where(whole, 1.0, first)
    moved = going & (error < np.inf)

    def partway(old: jax.Array, new: jax.Array) -> jax.Array:
        return where(moved, where(whole, new, old + first * (new - old)), old)

    changed = active_set.next_sides(
        active_set.limits_of(vectors), side, partway(y, new_y), partway(start, activity)
    )
    wrong &= moved & (time <= _TIED * first)
    stalled = ~(error <= 1) | thorough & ~any_entry(wrong)
    return PrimalDual(partway(z, new_z), partway(y, new_y)), where(wrong, changed, side), stalled
