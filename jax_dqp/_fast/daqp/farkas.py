"""Multipliers that prove a problem infeasible. DAQP reports the fact, and not the proof."""

import numpy as np

from jax_dqp._core.problem import Array
from jax_dqp._fast.tolerances import OPEN


def multipliers(M: Array, upper: Array, lower: Array, hard: Array) -> Array:
    """The y that comes nearest to adding the hard constraints up to 0 ≤ -1. Bounds come first."""
    from scipy.optimize import nnls  # Slow to import, and most programs never need it.

    count, n = len(upper), M.shape[1]
    limits = np.empty((2 * count, n + 1))
    limits[:count, :n] = M if len(M) == count else np.concatenate([np.eye(n), M])
    limits[count:, :n] = -limits[:count, :n]
    limits[:count, n], limits[count:, n] = upper, -lower
    usable = (limits[:, n] < OPEN) & np.concatenate([hard, hard])
    target, y = np.zeros(n + 1), np.zeros(2 * count)
    target[n] = -1.0
    if usable.any():
        try:
            y[usable] = nnls(limits[usable].T, target)[0]
        except (RuntimeError, ValueError, np.linalg.LinAlgError):  # Zero proves nothing.
            return y[:count]
    return y[:count] - y[count:]
