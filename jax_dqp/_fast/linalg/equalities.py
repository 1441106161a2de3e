"""Dependent equalities: least-squares limits, and multipliers of least norm.

Both proposers use these, on NumPy's arrays or on JAX's.
"""

from typing import Any

import numpy as np

from jax_dqp._core.problem import Array

_INDEPENDENT = 1e-8  # The square of an angle between rows that needs no SVD to tell.
_PROJECTOR_NOISE = 1e-8  # Its rounding reaches even the rows that depend on no others.


def times(matrices: Any, vectors: Any) -> Any:
    if len(matrices) == 1:
        return vectors @ matrices[0].T
    return (matrices @ vectors[..., None])[..., 0]


def gram(A: Any, hard: Any) -> Any:
    """Of the hard rows, less a margin. It is definite if they are clearly independent."""
    A = A * hard[..., None]
    return A @ A.mT + np.eye(A.shape[1]) * (~hard[..., None] - _INDEPENDENT)


def projector(A: Any, hard: Any, tolerance: float) -> tuple[Any, Any]:
    """The projector onto the range of the hard rows, and whether those are dependent.

    It leaves the other rows alone. Rows count at unit length, so that parallel ones share equally.
    """
    xp = A.__array_namespace__()
    length = abs(A).max(axis=2, keepdims=True)
    counted = hard[..., None] & xp.isfinite(length)
    length = xp.where(counted, length, 1.0)
    basis, sizes, _ = xp.linalg.svd(xp.where(counted, A / length, 0.0), full_matrices=False)
    kept = sizes > tolerance * sizes[:, :1]
    dependent = kept.sum(axis=1) < counted.sum(axis=(1, 2))
    onto_range = (basis * kept[:, None] * length) @ (basis / length).mT
    changed = dependent[:, None, None] & counted & counted.mT
    return xp.where(changed, onto_range, xp.eye(A.shape[1])), dependent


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


def is_rounding(shift: Any, projector: Any, A: Any, b: Any, z: Any, tolerance: float) -> Any:
    """Whether the rounding in the rows that depend on each other explains each shift of b."""
    terms = abs(b) + times(abs(A), abs(z))
    reach = abs(np.eye(b.shape[1]) - projector) + _PROJECTOR_NOISE
    return (abs(shift) <= tolerance / 4 * times(reach, terms)).all(axis=1)
