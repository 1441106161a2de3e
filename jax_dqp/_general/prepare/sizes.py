"""Estimates from the data how large a solution is, and which limits are too far out to say.

People write 1e6 or 1e12 for "no limit". Taken at its word, such a limit would set the units of the
whole problem, and ruin a solver's accuracy. `limits.py` uses the two rules here to mark it as
*far*, and `scaled_qp.py` turns the sizes of the other limits into units.

In an array of *sizes*, each entry is a magnitude, or infinity if it is to be ignored. The first
axis runs over the data. *Outward* limits are one array of -lower and upper, on a further axis
before that, so that one rule serves both sides: larger is looser, and infinity is no limit.
"""

from typing import NamedTuple

import numpy as np

from jax_dqp._core.problem import Array
from jax_dqp._core.tolerances import FAR, ORDINARY, SMALL_LIMITS, STAND_IN, STAND_IN_LEAD


class LimitPair(NamedTuple):
    """Something about the lower limits, and the same about the upper ones."""

    lower: Array
    upper: Array

    def any(self) -> bool:
        """For masks: whether either marks anything."""
        return bool(self.lower.any() or self.upper.any())


class LimitSizes(NamedTuple):
    """The magnitudes of the nonzero limits, in scaled units: one number for each example."""

    smallest: Array  # The least, among those that are not far.
    forced: Array  # Limits that exclude zero make ‖z‖∞ at least this.
    nearest: Array  # The least, far or not.
    near: Array  # The sizes of all those that are not far.
    cap: float = np.inf

    @property
    def typical(self) -> Array:
        return np.minimum(quantile(self.near), self.cap)


def sizes_of(values: Array, above: Array | float = 0.0) -> Array:
    """|values| as sizes, which ignore the magnitudes that do not exceed `above`."""
    sizes = np.abs(values)
    sizes[sizes <= above] = np.inf
    return sizes


def largest_size(sizes: Array) -> Array:
    """The largest finite size, or 0 if there is none."""
    return np.where(sizes < np.inf, sizes, 0.0).max(axis=0, initial=0.0)


def quantile(sizes: Array, share: float = 0.5) -> Array:
    """The size that this share of the finite ones lie below, or infinity if there is none."""
    if not len(sizes):
        return np.full(sizes.shape[1:], np.inf)
    # With no finite size the place is 0 or -1, and either is infinite.
    place = np.intp(((sizes < np.inf).sum(axis=0) - 1) * share)
    return np.sort(sizes, axis=0)[(place, *map(np.arange, place.shape))]


def stand_ins(outward: Array) -> Array:
    """Marks the finite limits, in the caller's units, that look like a stand-in for "no limit".

    Such a limit is large in absolute terms, and also far beyond both the problem's ordinary limits
    and the distance from zero to its own constraint's interval.
    """
    large = (outward >= STAND_IN) & (outward < np.inf)
    if not np.count_nonzero(large):
        return large
    others = sizes_of(np.concatenate(np.where(large, 0.0, outward)))
    largest_ordinary = np.minimum(largest_size(others), ORDINARY * quantile(others))
    return large & (outward > STAND_IN_LEAD * np.maximum(largest_ordinary, -outward.min(axis=0)))


def out_of_scale(outward: Array, sizes: Array, forced: Array) -> Array:
    """Marks the finite limits, in scaled units, that dwarf what the data ask of z.

    The data ask for the size of the small limits among `sizes`, or for `forced` if that is more.
    """
    asked = np.maximum(forced, quantile(sizes, SMALL_LIMITS))
    least = np.maximum(FAR * asked, STAND_IN_LEAD * -outward.min(axis=0))
    return (outward > least) & (outward < np.inf)
