"""A problem as both paths get it, and the small NumPy helpers that both use to read it.

    minimise ½ z'Pz + q'z   subject to   lower ≤ Gz ≤ upper

The constraints are one list. G has the rows of A, the rows of C and, if the caller gave bounds, the
identity. `lower`, `upper`, multipliers and sides all follow that order. An equality's limits agree.
"""

from typing import Any, NamedTuple, TypeAlias

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Operator: TypeAlias = Any  # A NumPy or SciPy sparse matrix; they share no type.
Shape: TypeAlias = tuple[int, ...]

# A limit of this magnitude or more is infinite: it is no limit on its own side, and no point meets
# it on the other. It is just under the 1e20 that the manual states, so that 1e20 still counts after
# it is rounded to float32 or shifted.
NO_LIMIT = 1e20 * (1 - 1e-6)
# A penalty of this or more, infinity included, keeps its row hard. It is finite in float32, so that
# a hard row can be written under `jax.debug_infs`.
HARD = 1e30
# A matrix with more than this share of non-zero entries is better stored dense. Below it, dense
# products mostly multiply zeros. Above it, sparse factors fill in, and indexing only adds work.
FILLED = 0.15
# The most variables that DAQP gets unless it is named. It changes one constraint an iteration, each
# at a cost of n², so beyond this an interior-point solver is the safer choice.
MAX_DENSE_VARIABLES = 5000
# Up to this many entries in P, A and C together, a dense problem costs less than the bookkeeping of
# a sparse one. That is a P of 128 variables.
_SMALL_ENTRIES = 16_384


class Layout(NamedTuple):
    """The sizes of a problem."""

    n: int  # Variables.
    p: int  # Rows of A.
    m: int  # Rows of C.
    boxed: bool  # Whether the caller gave `lb` or `ub`.

    @property
    def constraints(self) -> int:
        """The number of rows of G."""
        return self.p + self.m + self.n * self.boxed

    @property
    def dense_entries(self) -> int:
        """The number of entries in P, A and C, if they are written out."""
        return self.n * (self.n + self.p + self.m)


def is_small(layout: Layout) -> bool:
    """Whether dense storage is as cheap as sparse, whatever the pattern."""
    return layout.dense_entries <= _SMALL_ENTRIES


class Matrix(NamedTuple):
    """Dense values, or sparse values with their (row, column) pairs."""

    values: Any  # (rows, n) if dense, and (entries,) if sparse.
    indices: Any = None  # (entries, 2). They may be unsorted, repeated, or out of range as padding.


class Matrices(NamedTuple):
    P: Matrix
    A: Matrix
    C: Matrix


class Problem(NamedTuple):
    """One QP, or a batch whose arrays have leading axes that broadcast."""

    matrices: Matrices
    q: Any  # (n,)
    lower: Any  # (constraints,)
    upper: Any  # (constraints,)
    smoothing: Any = None  # The scalar κ.
    # (p + m,). The penalty ρ of each row of A and C, which is `HARD` or more for a hard row. Once
    # the general path has added slack variables and put their penalties in q, it keeps only the
    # least penalty here, to check that it is valid.
    elastic: Any = None


class Guess(NamedTuple):
    """A warm start."""

    z: Any  # (n,). With `elastic`, Az and Cz follow it.
    y: Any = None  # (constraints,). The multipliers, if the caller gave a whole `Solution`.


def is_smoothed(problem: Problem) -> bool:
    """Whether κ > 0, for one problem on the host."""
    return problem.smoothing is not None and bool(problem.smoothing > 0)


def entries_within(indices: Array, shape: tuple[int, int]) -> tuple[Array, Array, Array]:
    """The rows and columns of sparse entries, and a mask of those that are not padding.

    A negative index counts from the end, as it does in JAX.
    """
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
    """Limits with every 'no limit' written as an infinity. NaN and impossible limits stay."""
    return np.where(lower <= -NO_LIMIT, -np.inf, lower), np.where(upper >= NO_LIMIT, np.inf, upper)


def is_impossible(lower: Any, upper: Any) -> Any:
    """Marks the constraints with a limit that is infinite on the wrong side, in NumPy or JAX."""
    return (lower >= NO_LIMIT) | (upper <= -NO_LIMIT)


def impossible_limit(lower: Array, upper: Array, layout: Layout) -> str | None:
    """Names the first impossible limit of an inequality as a failure's cause, if there is one.

    It makes a soft row infeasible too, since that row's penalty is infinite at every point.
    """
    _, p, m, _ = layout
    places = np.argwhere(is_impossible(lower[p:], upper[p:]))
    if not len(places):
        return None
    index, *in_bundle = places[0]
    place = (p + index, *in_bundle)
    names, entry = (("d_lower", "d"), index) if index < m else (("lb", "ub"), index - m)
    is_lower = lower[place] >= NO_LIMIT
    name, value = (names[0], lower[place]) if is_lower else (names[1], upper[place])
    return (
        f"{name}[{entry}] is {value:g}, which no point can meet, even at a penalty "
        f"(for no limit, write {'-inf' if is_lower else 'inf'})"
    )


def peak(values: Array) -> Array:
    """The infinity norm along the first axis, which is one number for each example."""
    return np.abs(values).max(axis=0, initial=0.0)


def largest(values: Array) -> float:
    """The infinity norm, 0 for an empty array."""
    return float(max(values.max(), -values.min())) if values.size else 0.0
