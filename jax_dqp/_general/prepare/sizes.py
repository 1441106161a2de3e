"""Estimates from the data how large a solution is, and which limits are too far out to say.

People write 1e6 or 1e12 for "no limit". Taken at its word, such a limit would set the units of the
whole problem, and ruin a solver's accuracy. `limits.py` uses the two rules here to mark it as
*far*, and `scaled_qp.py` turns the sizes of the other limits into units.

In an array of *sizes*, each entry is a magnitude, or infinity if it is to be ignored. The first
axis runs over the data, and a bundle has a second one of examples.
"""

from typing import NamedTuple

import numpy as np

from jax_dqp._core.problem import Array
from jax_dqp._core.tolerances import FAR, ORDINARY, SMALL_LIMITS, STAND_IN, STAND_IN_LEAD

# A quantile of one long vector is taken from about this many entries, which gives its order of
# magnitude. Fewer could miss a whole kind of limit, and more only take longer to sort.
_SAMPLE = 512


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
    typical: Array  # The median, among the same.
    forced: Array  # Limits that exclude zero make ‖z‖∞ at least this.
    nearest: Array  # The least, far or not.


def sizes_of(values: Array, above: Array | float = 0.0) -> Array:
    """|values| as sizes, which ignore the magnitudes that do not exceed `above`."""
    sizes = np.abs(values)
    sizes[sizes <= above] = np.inf
    return sizes


def largest_size(sizes: Array) -> Array:
    """The largest finite size, or 0 if there is none."""
    return sizes.max(axis=0, initial=0.0, where=sizes < np.inf)


def quantile(sizes: Array, share: float = 0.5) -> Array:
    """The size that this share of the finite ones lie below, or infinity if there is none."""
    if sizes.ndim == 1:
        finite = sizes[sizes < np.inf]
        sizes = finite[:: len(finite) // _SAMPLE | 1]  # An odd stride sees alternating sizes.
    if not len(sizes):
        return np.full(sizes.shape[1:], np.inf)
    last_finite = np.maximum((sizes < np.inf).sum(axis=0) - 1, 0)
    place = (last_finite * share).astype(np.intp)
    return np.take_along_axis(np.sort(sizes, axis=0), place[None], axis=0)[0]


def stand_ins(lower: Array, upper: Array) -> LimitPair:
    """Marks the finite limits, in the caller's units, that look like a stand-in for "no limit".

    Such a limit is large in absolute terms, and also far beyond both the problem's ordinary limits
    and the distance from zero to its own constraint's interval.
    """
    large = LimitPair(
        (lower <= -STAND_IN) & (lower > -np.inf), (upper >= STAND_IN) & (upper < np.inf)
    )
    if not large.any():
        return large
    other_limits = [np.where(large.lower, 0.0, lower), np.where(large.upper, 0.0, upper)]
    others = sizes_of(np.concatenate(other_limits))
    largest_ordinary = np.minimum(largest_size(others), ORDINARY * quantile(others))
    least = STAND_IN_LEAD * np.maximum(largest_ordinary, np.maximum(lower, -upper))
    return LimitPair(large.lower & (-lower > least), large.upper & (upper > least))


def out_of_scale(lower: Array, upper: Array, sizes: Array, forced: Array) -> LimitPair:
    """Marks the finite limits, in scaled units, that dwarf what the data ask of z.

    The data ask for the size of the small limits among `sizes`, or for `forced` if that is more.
    """
    asked = np.maximum(forced, quantile(sizes, SMALL_LIMITS))
    least = np.maximum(FAR * asked, STAND_IN_LEAD * np.maximum(lower, -upper))
    return LimitPair((lower < -least) & (lower > -np.inf), (upper > least) & (upper < np.inf))
