"""The rules by which a polish changes an active set, on NumPy's arrays or on JAX's.

A side is ±1 for a constraint held at that limit, ±2 for a violated soft one, and otherwise 0.
"""

from typing import Any, NamedTuple

from jax_dqp._core.outcome import VIOLATED
from jax_dqp._core.tolerances import HARMLESS
from jax_dqp._fast.tolerances import DUST, FINE_DUST, OPEN


class Limits(NamedTuple):
    lower: Any
    upper: Any
    penalty: Any  # None if no row is soft.


def sides_of(limits: Limits, y: Any, always: Any) -> Any:
    """The active set that these multipliers tell of, with the constraints that are `always` in."""
    xp = y.__array_namespace__()
    side = xp.where(y < 0, -1.0, xp.where((y > 0) | always, 1.0, 0.0))
    if limits.penalty is None:
        return side
    return xp.where(abs(y) >= (1 - DUST) * limits.penalty, VIOLATED * side, side)


def multipliers(limits: Limits, side: Any, y: Any) -> Any:
    """y for the held constraints, and what its side dictates for any other."""
    xp = y.__array_namespace__()
    others = 0.0 if limits.penalty is None else side / VIOLATED * xp.minimum(limits.penalty, OPEN)
    return xp.where(abs(side) == 1, y, others)


def without_pull(limits: Limits, side: Any, y: Any) -> Any:
    return y * ((side * y > 0) | (limits.lower == limits.upper))


def room(limits: Limits, side: Any, y: Any, activity: Any) -> Any:
    """How far each constraint is from having to change its side."""
    xp, above, below = y.__array_namespace__(), limits.upper - activity, activity - limits.lower
    held = xp.where(limits.lower == limits.upper, OPEN, side * y)
    free = xp.minimum(above, below)
    if limits.penalty is not None:
        held = xp.minimum(held, limits.penalty - abs(y))
        free = xp.where(side == 0, free, -xp.where(side > 0, above, below))
    return xp.where(abs(side) == 1, held, free)


def is_wrong(side: Any, room: Any, terms: Any) -> Any:
    return room < -HARMLESS * terms * (abs(side) != 1) - FINE_DUST


def changed(limits: Limits, side: Any, y: Any, activity: Any) -> Any:
    """The side that each constraint takes if it has no room."""
    xp = y.__array_namespace__()
    held = 0.0
    if limits.penalty is not None:
        letting_go = (2 * side * y < limits.penalty) & (limits.lower < limits.upper)
        held = xp.where(letting_go, 0.0, VIOLATED * xp.sign(y))
    nearer = xp.where(limits.upper - activity < activity - limits.lower, 1.0, -1.0)
    free = xp.where(side == 0, nearer, xp.sign(side))
    return xp.where(abs(side) == 1, held, free)
