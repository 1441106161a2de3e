"""Equalities that depend on each other, such as all the node equations of a flow.

In floating point their limits b need not quite agree, and their multipliers are not unique. The
projector Π onto the range of A mends both: Πb are the nearest limits that agree, and Π'y are the
multipliers of least norm. Both proposers use this, on NumPy's arrays or on JAX's.

A is (examples, p, n), and vectors are (examples, length).
"""

from typing import Any, NamedTuple

import numpy as np

from jax_dqp._core.plan import Options
from jax_dqp._core.problem import Array
from jax_dqp._core.rounding import FLOAT64_ROUNDING
from jax_dqp._core.tolerances import NOISE
from jax_dqp._crossing.types import Xp
from jax_dqp._fast.linalg.least_squares import row_space
from jax_dqp._fast.tolerances import CLEAR_RANK

# Π's own rounding, relative to a row's scale. It reaches even the rows that depend on no others.
_PROJECTOR_NOISE = 1e-8


class Projector(NamedTuple):
    matrix: Any  # Π, as (examples, p, p). It is the identity on soft rows.
    dependent: Any  # (examples,): whether it is anything else on the hard ones.


def apply(matrices: Xp, vectors: Xp) -> Xp:
    """Each matrix, or a shared one, times its vector."""
    if len(matrices) == 1:
        return vectors @ matrices[0].T
    return (matrices @ vectors[..., None])[..., 0]


def gram_less_margin(A: Xp, hard: Xp) -> Xp:
    """AA' of the hard rows, less a margin. It is definite if they are clearly independent."""
    hard_rows = A * hard[..., None]
    return hard_rows @ hard_rows.mT + np.eye(A.shape[1]) * (~hard[..., None] - CLEAR_RANK**2)


def projector(options: Options, A: Xp, hard: Xp, column_scale: Xp) -> Projector:
    """Rows count at unit length, so that parallel ones share their multiplier equally."""
    xp = A.__array_namespace__()
    norm = abs(A).max(axis=2, keepdims=True)
    counted = hard[..., None] & xp.isfinite(norm)
    unit = xp.where(counted, norm, 1.0)
    basis, independent, _ = row_space(options, xp.where(counted, A / unit, 0.0), column_scale)
    dependent = independent.sum(axis=(1, 2)) < counted.sum(axis=(1, 2))
    onto_range = (basis * unit) @ (basis / unit).mT
    changed = dependent[:, None, None] & counted & counted.mT
    return Projector(xp.where(changed, onto_range, xp.eye(A.shape[1])), dependent)


def consistent_rows(projector: Xp, A: Xp) -> Xp:
    """ΠA, whose rows depend on each other exactly. Rows that do so already keep their zeros."""
    change = projector @ A - A
    return A + change * (abs(change) > NOISE)


def agreeing_shift(projector: Xp, b: Xp) -> Xp:
    """A small change of b that brings it into the range of A, and keeps its zeros if it can.

    Πb - b would spread the conflict over all the rows. In a network that puts a tiny demand on
    every node, and no solver finds those flows. So each row takes a part in proportion to |b|, as
    rounding would have. That is exact if no row is in two dependences, and otherwise Πb - b serves.
    """
    xp, noise = b.__array_namespace__(), FLOAT64_ROUNDING * abs(b).max(axis=1, keepdims=True)

    def lacking(limits: Xp) -> Xp:
        return apply(projector, limits) - limits

    even = lacking(b)
    even = even * (abs(even) > noise)
    weighted = abs(b) * even
    achieved = -lacking(weighted)
    shift = weighted * even / xp.where(achieved != 0, achieved, 1.0)
    exact = (abs(lacking(b + shift)) <= noise).all(axis=1, keepdims=True)
    return xp.where(exact, shift, even)


def redundant_rows(projector: Array) -> Array:
    """Marks rows that the others imply: one for each null vector, by elimination on I - Π."""
    count, p, _ = projector.shape
    null, found, each = np.eye(p) - projector, np.zeros((count, p), bool), np.arange(count)
    nullity = np.rint(np.trace(null, axis1=1, axis2=2))
    for step in range(int(nullity.max())):
        row, more = null.diagonal(axis1=1, axis2=2).argmax(axis=1), step < nullity
        found[each, row] |= more
        pivot = np.where(more, null[each, row, row], np.inf)[:, None]
        null = null - (null[each, :, row] / pivot)[:, :, None] * null[each, row][:, None]
    return found


def is_rounding(shift: Xp, projector: Xp, A: Xp, b: Xp, z: Xp, tolerance: float) -> Xp:
    """Whether each shift of b is within the rounding of the rows that its row depends on.

    That is |shift| ≤ rounding × |I - Π| (|b| + |A||z|), where `tolerance` is four roundings.
    """
    scale = abs(b) + apply(abs(A), abs(z))
    dependence: Any = abs(np.eye(b.shape[1]) - projector) + _PROJECTOR_NOISE
    return shift.__array_namespace__().all(
        abs(shift) <= tolerance / 4 * apply(dependence, scale), 1
    )
