"""A problem as both paths get it.

The constraints are one list: the rows of A, the rows of C and, if the caller gave bounds, one
per variable. `lower`, `upper`, multipliers and sides all follow that order.
"""

from typing import Any, NamedTuple, TypeAlias

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Operator: TypeAlias = Any  # A NumPy or SciPy sparse matrix; they share no type.
Shape: TypeAlias = tuple[int, ...]


# Just under 1e20, so that a limit of 1e20 is still none after rounding or a shift.
NO_LIMIT = 1e20 * (1 - 1e-6)
# With more than this share of its entries, a matrix is better stored dense.
FILLED = 0.15
MAX_DENSE_VARIABLES = 5000  # For DAQP, whose iterations grow with the active set.
HARD = 1e30  # A penalty of this or more, infinity included, keeps its row hard.
_SMALL_ENTRIES = 16_384


class Layout(NamedTuple):
    """The sizes of a problem."""

    n: int
    p: int
    m: int
    boxed: bool

    @property
    def constraints(self) -> int:
        return self.p + self.m + self.n * self.boxed


def is_small(layout: Layout) -> bool:
    """Whether dense storage is as cheap as sparse, whatever the pattern."""
    return layout.n * (layout.n + layout.p + layout.m) <= _SMALL_ENTRIES


class Matrix(NamedTuple):
    """Dense values, or sparse values with their (row, column) pairs."""

    values: Any
    indices: Any = None


class Matrices(NamedTuple):
    P: Matrix
    A: Matrix
    C: Matrix


class Problem(NamedTuple):
    """One QP, or a batch whose arrays have leading axes that broadcast."""

    matrices: Matrices
    q: Any
    lower: Any
    upper: Any
    smoothing: Any = None
    elastic: Any = None  # Only for validation: the problem already has its slack variables.


class Guess(NamedTuple):
    """A warm start."""

    z: Any
    y: Any = None


def is_smoothed(problem: Problem) -> bool:
    """For one problem on the host."""
    return problem.smoothing is not None and bool(problem.smoothing > 0)


def entries_within(indices: Array, shape: tuple[int, int]) -> tuple[Array, Array, Array]:
    """The rows and columns of sparse entries, and which of them are not padding."""
    rows, columns = (np.where(i < 0, i + n, i) for i, n in zip(indices.T, shape, strict=True))
    return rows, columns, (rows >= 0) & (rows < shape[0]) & (columns >= 0) & (columns < shape[1])


def to_operator(matrix: Matrix, shape: tuple[int, int]) -> Operator:
    """A NumPy or CSR array in float64. Sparse entries are summed, and padding and zeros dropped."""
    values = np.asarray(matrix.values, dtype=np.float64)
    if matrix.indices is None:
        return values
    rows, columns, real = entries_within(matrix.indices, shape)
    operator = sp.csr_array((values[real], (rows[real], columns[real])), shape=shape)
    operator.eliminate_zeros()
    return operator


def to_dense(operator: Operator) -> Array:
    return operator.toarray() if sp.issparse(operator) else operator


def has_cholesky_factor(matrices: Array) -> bool:
    """Whether a dense symmetric matrix, or each along a first axis, is positive definite."""
    try:
        np.linalg.cholesky(matrices)
    except np.linalg.LinAlgError:
        return False
    return True


def open_limits(lower: Array, upper: Array) -> tuple[Array, Array]:
    """Limits with every 'no limit' written as an infinity of the right sign. NaN stays."""
    return (
        np.where(np.abs(lower) >= NO_LIMIT, -np.inf, lower),
        np.where(np.abs(upper) >= NO_LIMIT, np.inf, upper),
    )


def peak(values: Array) -> Array:
    """The infinity norm along the first axis, which is one number for each example."""
    return np.abs(values).max(axis=0, initial=0.0)


def largest(values: Array) -> float:
    """The infinity norm, 0 for an empty array."""
    return float(max(values.max(), -values.min())) if values.size else 0.0
