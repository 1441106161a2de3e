"""Whether a symmetric matrix is positive semidefinite up to rounding."""

import numpy as np
import scipy.sparse as sp

from jax_dqp._core.problem import Array, Operator, has_cholesky_factor, largest
from jax_dqp._core.rounding import CONVEXITY, FLOAT64_ROUNDING
from jax_dqp._general.linalg.ldl import LDL
from jax_dqp._general.operators import Sparsity, is_dense

_POWER_STEPS = 8  # An allowance needs only the norm's order of magnitude.


def is_convex(P: Operator, allowance: float = CONVEXITY) -> bool:
    """Each variable is allowed a part of its own curvature, so that a huge one excuses no other."""
    diagonal, magnitudes = P.diagonal(), abs(P)
    if (2 * diagonal >= magnitudes @ np.ones(len(diagonal))).all():
        return True  # Diagonally dominant.
    norm = _norm_estimate(P, np.ones(len(diagonal)))
    scale = np.where(diagonal > 0, diagonal, np.inf) ** -0.5
    own = np.maximum(diagonal, 0.0) * (_norm_estimate(P, scale) if scale.any() else 0.0)
    # An entry near zero may be what is left of a cancellation among numbers of order one.
    shift = allowance * np.minimum(own + 1.0, norm) + FLOAT64_ROUNDING * norm
    return is_definite(P, shift)


def is_definite(P: Operator, shift: Array) -> bool:
    """Whether P + diag(shift) is positive definite."""
    if is_dense(P):
        return has_cholesky_factor(P + np.diag(shift))
    if not (P.diagonal() + shift > 0).all():
        return False
    shifted = sp.csr_matrix(P + sp.diags(shift))
    shifted.sort_indices()
    sparsity = Sparsity(shifted.shape, shifted.indptr, shifted.indices)
    return LDL(sparsity, shifted.data, np.zeros(len(shift)), slots=[None]).is_definite()


def _norm_estimate(P: Operator, scale: Array) -> float:
    """Of diag(scale) P diag(scale)."""
    vector = np.random.default_rng(0).standard_normal(P.shape[0])
    for _ in range(_POWER_STEPS):
        vector = scale * (P @ (scale * vector / largest(vector)))
    return max(largest(vector), largest(P.diagonal() * scale**2))
