"""Where z is not unique, a solver may stop in a corner of the set of solutions, on the host.

Constraints that only this corner touches must not be held: they would pin entries of z that are
unique. They are those that some move within the set leaves.
"""

import daqp
import numpy as np

from jax_dqp._core.problem import Array, has_cholesky_factor
from jax_dqp._fast.tolerances import FLAT, OPEN

_LEAVES = 1e-7  # A speed, along a move of about unit length, that is above DAQP's tolerance.
_SETTINGS = {"primal_tol": 1e-10}


def curvature_along(P: Array, held: Array, flat: float) -> Array:
    """A matrix that is definite unless z can move along the held rows with a `flat` curvature."""
    return P + flat / FLAT * held.mT @ held - flat * np.eye(P.shape[-1])


def needless(P: Array, rows: Array, firm: Array, weak: Array, flat: float) -> Array:
    """For a stack of examples, the weak constraints that some solution does not touch.

    `firm` marks the constraints that every solution touches. `weak` is +1 or -1 for one that
    this solution touches at that limit, with no multiplier.
    """
    matrix = curvature_along(P, rows * firm[..., None], flat)
    if has_cholesky_factor(matrix):  # Each z is unique.
        return np.zeros(weak.shape, bool)
    curvature, directions = np.linalg.eigh(matrix)
    free = directions * (curvature <= 0)[:, None]
    speeds = weak[..., None] * (rows @ free)
    speeds[np.abs(speeds).max(axis=2) <= np.sqrt(flat)] = 0.0
    moving = speeds.any(axis=2)
    # Usually one move leaves them all.
    leaving = (speeds @ speeds.sum(axis=1)[..., None])[..., 0] > _LEAVES
    for example in np.flatnonzero((leaving != moving).any(axis=1)):
        own = moving[example]
        leaving[example, own] = _left_by_some_move(speeds[example, own])
    return leaving & moving


def _left_by_some_move(speeds: Array) -> Array:
    """Which of `speeds @ move ≤ 0` can be strict.

    The projection of the others' inward normal on that cone is zero only if none of them can.
    """
    count, n = speeds.shape
    left, limits = np.zeros(count, bool), (np.zeros(count), np.full(count, -OPEN))
    while not left.all():
        move, _, flag, _ = daqp.solve(np.eye(n), ~left @ speeds, speeds, *limits, **_SETTINGS)
        more = (speeds @ move < -_LEAVES) & ~left
        if flag <= 0 or not more.any():
            break
        left |= more
    return left
