"""Dependent equalities, on the host: least-squares limits, and multipliers of least norm."""

import numpy as np

from jax_dqp._core.problem import Array


def times(matrices: Array, vectors: Array) -> Array:
    if len(matrices) == 1:
        return vectors @ matrices[0].T
    return (matrices @ vectors[..., None])[..., 0]


def projector(A: Array, hard: Array, tolerance: float) -> tuple[Array, Array]:
    """The projector onto the range of the hard rows, and whether those are dependent.

    It leaves the other rows alone. Rows count at unit length, so that parallel ones share equally.
    """
    length = np.abs(A).max(axis=2, keepdims=True)
    counted = hard[..., None] & np.isfinite(length)
    length = np.where(counted, length, 1.0)
    basis, sizes, _ = np.linalg.svd(np.where(counted, A / length, 0.0), full_matrices=False)
    kept = sizes > tolerance * sizes[:, :1]
    dependent = kept.sum(axis=1) < counted.sum(axis=(1, 2))
    onto_range = (basis * kept[:, None] * length) @ (basis / length).mT
    changed = dependent[:, None, None] & counted & counted.mT
    return np.where(changed, onto_range, np.eye(A.shape[1])), dependent


def redundant(projector: Array) -> Array:
    """Rows that the others imply: one for each null vector, found by pivoting."""
    count, p, _ = projector.shape
    null, found, each = np.eye(p) - projector, np.zeros((count, p), bool), np.arange(count)
    missing = np.rint(np.trace(null, axis1=1, axis2=2))
    for step in range(int(missing.max())):
        row, more = null.diagonal(axis1=1, axis2=2).argmax(axis=1), step < missing
        found[each, row] |= more
        pivot = np.where(more, null[each, row, row], np.inf)[:, None]
        null = null - (null[each, :, row] / pivot)[:, :, None] * null[each, row][:, None]
    return found


def is_rounding(
    shift: Array, projector: Array, A: Array, b: Array, z: Array, tolerance: float
) -> Array:
    """Whether the rounding in the rows that depend on each other explains each shift of b."""
    terms = np.abs(b) + times(np.abs(A), np.abs(z))
    reach = np.abs(np.eye(b.shape[1]) - projector) + 1e-8
    return np.asarray((np.abs(shift) <= tolerance / 4 * times(reach, terms)).all(axis=1))
