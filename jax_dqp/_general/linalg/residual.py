"""Computes b - Kx with 26 more bits than float64 has, on any processor.

Refinement magnifies the rounding in its residual by K's condition number. NumPy's long double has
only 11 more bits, and none on Windows or Apple's processors. So K and x are each split into a
leading half and a rest. The products of the leading halves are exact, and so is their sum once they
are cut to a common unit (Rump, Ogita and Oishi, 2008). The rest is small, and so is its error.
"""

import numpy as np
import scipy.sparse as sp

from jax_dqp._core.problem import Array, Operator
from jax_dqp._general.operators import with_values

_SPLITTER = 2.0**27 + 1  # Veltkamp's constant, for a leading half of 26 bits.
# The work takes eight arrays of K's size, so a K with more entries is taken in blocks of rows.
_BLOCK_ENTRIES = 2_000_000


class PreciseResidual:
    """A function of b and x, which have the shape (size, columns)."""

    def __init__(self, K: Operator) -> None:
        self._K, self._rows = K, max(1, _BLOCK_ENTRIES * K.shape[0] // max(K.size, 1))
        self._whole = _Block(K) if self._rows >= K.shape[0] else None

    def __call__(self, b: Array, x: Array) -> Array:
        leading_x = _leading_half(x)
        if self._whole is not None:
            return self._whole(b, x, leading_x)
        blocks = (slice(start, start + self._rows) for start in range(0, len(b), self._rows))
        return np.concatenate([_Block(self._K[rows])(b[rows], x, leading_x) for rows in blocks])


class _Block:
    """The same for some rows of K."""

    def __init__(self, K: Operator) -> None:
        K = sp.csr_array(K)
        self._leading = with_values(K, _leading_half(K.data))
        self._rest = with_values(K, K.data - self._leading.data)
        self._lengths = np.diff(K.indptr)
        entries = np.arange(K.nnz, dtype=K.indptr.dtype)
        self._row_sums = sp.csr_array((np.ones(K.nnz), entries, K.indptr), (K.shape[0], K.nnz))

    def __call__(self, b: Array, x: Array, leading_x: Array) -> Array:
        small = self._leading @ (x - leading_x) + self._rest @ x
        for column, own in enumerate(leading_x.T):
            products = self._leading.data * own.take(self._leading.indices)
            # Adding and subtracting a power of two above a row's sums cuts its terms to one unit.
            above = np.ldexp(2.0, np.frexp(self._row_sums @ np.abs(products))[1])
            above = above.repeat(self._lengths)
            cut = (products + above) - above
            small[:, column] += self._row_sums @ (products - cut)
            small[:, column] -= b[:, column] - self._row_sums @ cut
        return -small


def _leading_half(values: Array) -> Array:
    shifted = values * _SPLITTER
    return shifted - (shifted - values)
