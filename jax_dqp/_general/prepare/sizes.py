"""How large the data say that a solution is, and which limits are too far out to say anything.

Arrays hold one example, or have a last axis of examples. Absent sizes are infinite.
"""

from typing import NamedTuple

import numpy as np

from jax_dqp._core.problem import Array
from jax_dqp._core.tolerances import FAR, ORDINARY, SMALL_LIMITS, STAND_IN, STAND_IN_LEAD

_SAMPLE = 512  # Enough for an order of magnitude.


class Sizes(NamedTuple):
    """Of the nonzero limits."""

    smallest: Array  # Far ones aside.
    typical: Array  # Likewise.
    forced: Array  # No feasible z is smaller than this.
    nearest: Array  # The smallest, far or not.


def magnitudes(values: Array, above: Array | float = 0.0) -> Array:
    sizes = np.abs(values)
    sizes[sizes <= above] = np.inf
    return sizes


def largest_size(sizes: Array) -> Array:
    """0 if there is none."""
    return sizes.max(axis=0, initial=0.0, where=sizes < np.inf)


def quantile(sizes: Array, share: float = 0.5) -> Array:
    if sizes.ndim == 1:
        sizes = sizes[sizes < np.inf]
        sizes = sizes[:: len(sizes) // _SAMPLE | 1]
    if not len(sizes):
        return np.full(sizes.shape[1:], np.inf)
    place = (np.maximum((sizes < np.inf).sum(axis=0) - 1, 0) * share).astype(np.intp)
    return np.take_along_axis(np.sort(sizes, axis=0), place[None], axis=0)[0]


def stand_ins(lower: Array, upper: Array) -> tuple[Array, Array]:
    """Which of the caller's finite limits look like a large number written for "no limit"."""
    below = (lower <= -STAND_IN) & (lower > -np.inf)
    above = (upper >= STAND_IN) & (upper < np.inf)
    if not (below.any() or above.any()):
        return below, above
    others = magnitudes(np.concatenate([np.where(below, 0.0, lower), np.where(above, 0.0, upper)]))
    top = np.minimum(largest_size(others), ORDINARY * quantile(others))
    least = STAND_IN_LEAD * np.maximum(top, np.maximum(lower, -upper))
    return below & (-lower > least), above & (upper > least)


def out_of_scale(lower: Array, upper: Array, sizes: Array, forced: Array) -> tuple[Array, Array]:
    """Which finite limits, in equilibrated units, dwarf both the small ones and the forced size."""
    reach = FAR * np.maximum(forced, quantile(sizes, SMALL_LIMITS))
    reach = np.maximum(reach, STAND_IN_LEAD * np.maximum(lower, -upper))
    return (lower < -reach) & (lower > -np.inf), (upper > reach) & (upper < np.inf)
