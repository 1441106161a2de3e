"""Reads an active set off a point, and has the rules by which a polish corrects one.

An active set is a *side* for each constraint: +1 or -1 if it is active at its upper or lower limit,
±2 if it is a soft row beyond that limit, and otherwise 0. Functions that take `ConstraintLimits`
serve both polishes, on NumPy's arrays or on JAX's.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jax_dqp._core.outcome import VIOLATED
from jax_dqp._core.problem import Guess
from jax_dqp._core.tolerances import HARMLESS, WEAK
from jax_dqp._crossing.types import Xp
from jax_dqp._fast.certify.check import Slacks, slacks_at
from jax_dqp._fast.linalg.ops import max_norms, where
from jax_dqp._fast.prepare.scaling import PrimalDual, ScaledMatrices, ScaledVectors, in_our_units
from jax_dqp._fast.tolerances import ABSENT, POLISHED_ZERO, STABLE, ZERO

# A guess of z has a constraint active if its slack is within this of the row's scale plus ‖z‖∞,
# which is about what other solvers leave. A wrong reading costs corrections, and never the answer.
_GUESSED_SLACK = 1e-4


class ConstraintLimits(NamedTuple):
    lower: Any
    upper: Any
    penalty: Any  # ρ, which is infinite for a hard constraint. None if all are hard.


def limits_of(vectors: ScaledVectors) -> ConstraintLimits:
    return ConstraintLimits(vectors.lower, vectors.upper, vectors.penalty)


def sides_of_solution(vectors: ScaledVectors, y: jax.Array, slacks: Slacks) -> jax.Array:
    """The paper's active set: every constraint at a limit, with a multiplier or without."""
    zero_slack = WEAK * slacks.floored_scale
    touches_upper = (slacks.upper <= zero_slack) | (vectors.lower == vectors.upper)
    at_upper = (y > 0) | (y == 0) & touches_upper
    at_lower = (y < 0) | (slacks.lower <= zero_slack)
    side = where(at_upper, 1, where(at_lower, -1, 0))
    if vectors.penalty is not None:
        violated = (slacks.least < -zero_slack) & (jnp.abs(y) >= vectors.penalty)
        side = where(violated, VIOLATED * side, side)
    return side.astype(np.int8)


def read_guess(matrices: ScaledMatrices, vectors: ScaledVectors, guess: Guess) -> PrimalDual:
    """A warm start in our units, with finite entries and no multiplier on an absent limit.

    A guess of z alone gets tokens for multipliers, from which `sides_of_multipliers` reads its
    active set: a tiny one at a limit, and a huge one for a violated soft row.
    """
    z = in_our_units(matrices, vectors, guess.z[..., : vectors.q.shape[-1]])
    z = where(jnp.isfinite(z), z, 0.0)
    if guess.y is None:
        slacks = slacks_at(matrices, vectors, z)
        margin = _GUESSED_SLACK * (slacks.scale + max_norms(z)[0])
        sign = where(slacks.least > margin, 0.0, where(slacks.upper < slacks.lower, 1.0, -1.0))
        y = sign * where((slacks.least < -margin) & ~vectors.hard, ABSENT, POLISHED_ZERO)
    else:
        y = guess.y / (matrices.row_scale * vectors.dual_unit)
    has_limit = jnp.abs(where(y > 0, vectors.upper, vectors.lower)) < ABSENT
    return PrimalDual(z, where(has_limit & jnp.isfinite(y), y, 0.0))


def sides_of_multipliers(limits: ConstraintLimits, y: Xp, always_active: Xp) -> Xp:
    """The active set by the multipliers' signs. One that has reached ρ marks a violated row."""
    xp = y.__array_namespace__()
    side = xp.where(y < 0, -1.0, xp.where((y > 0) | always_active, 1.0, 0.0))
    if limits.penalty is None:
        return side
    return xp.where(abs(y) >= (1 - ZERO) * limits.penalty, VIOLATED * side, side)


def multipliers_for(limits: ConstraintLimits, side: Xp, y: Xp) -> Xp:
    """y for the active constraints, ±ρ for the violated ones, and zero for the others."""
    xp = y.__array_namespace__()
    others = 0.0 if limits.penalty is None else side / VIOLATED * xp.minimum(limits.penalty, ABSENT)
    return xp.where(abs(side) == 1, y, others)


def with_allowed_signs(limits: ConstraintLimits, side: Xp, y: Xp) -> Xp:
    """y with zero for each inequality whose multiplier has the wrong sign for its side."""
    return y * ((side * y > 0) | (limits.lower == limits.upper))


def margins(limits: ConstraintLimits, side: Xp, y: Xp, values: Xp) -> Xp:
    """How far each constraint is from having to change its side, where `values` is Gz.

    That is the slack of an inactive constraint, the violation of a violated one, and for an active
    one the distance of its multiplier from zero or from ρ. It is negative if the side is wrong.
    """
    xp, above, below = y.__array_namespace__(), limits.upper - values, values - limits.lower
    if_active = xp.where(limits.lower == limits.upper, ABSENT, side * y)
    otherwise = xp.minimum(above, below)
    if limits.penalty is not None:
        if_active = xp.minimum(if_active, limits.penalty - abs(y))
        otherwise = xp.where(side == 0, otherwise, -xp.where(side > 0, above, below))
    return xp.where(abs(side) == 1, if_active, otherwise)


def is_wrong(side: Xp, margin: Xp, scale: Xp) -> Xp:
    """Whether a margin is negative by more than our own rounding of a row with this `scale`."""
    return margin < -HARMLESS * scale * (abs(side) != 1) - POLISHED_ZERO


def is_missed(limits: ConstraintLimits, y: Xp, values: Xp, scale: Xp, size: Xp) -> Xp:
    """Marks the constraints that are further from holding than a stable solve would leave them.

    `values` is Gz, `scale` is |G||z| and `size` is ‖z‖∞. The check allows far more, but that shows
    the point to be near the solution only if the rows have a clear rank.
    """
    xp, above, below = y.__array_namespace__(), values - limits.upper, limits.lower - values
    miss = xp.where(y == 0, xp.maximum(above, below), abs(xp.where(y > 0, above, below)))
    missed = miss > STABLE * (scale + size)
    return missed if limits.penalty is None else missed & (abs(y) < limits.penalty)


def next_sides(limits: ConstraintLimits, side: Xp, y: Xp, values: Xp) -> Xp:
    """The side that each constraint takes if its margin has run out.

    An active one becomes inactive, or violated if its multiplier is nearer ρ than zero. Any other
    becomes active at the limit that it has reached.
    """
    xp = y.__array_namespace__()
    if_active = 0.0
    if limits.penalty is not None:
        released = (2 * side * y < limits.penalty) & (limits.lower < limits.upper)
        if_active = xp.where(released, 0.0, VIOLATED * xp.sign(y))
    nearer_limit = xp.where(limits.upper - values < values - limits.lower, 1.0, -1.0)
    otherwise = xp.where(side == 0, nearer_limit, xp.sign(side))
    return xp.where(abs(side) == 1, if_active, otherwise)
