"""Predicts what the sparse LDL' factorisation of a symmetric matrix will cost, from its pattern.

The *fill* is the entries that L has beyond those of the matrix. If column j of L has cⱼ entries, L
takes Σ cⱼ of memory and about Σ cⱼ² operations. Their ratio, the typical length of a column,
decides which solver runs (`choice.py`) and how the reduced system is factorised (`factor.py`,
`kkt.py`). The operations set the budget for iterating, and the memory may rule a factorisation out.

A cheap upper bound on the cⱼ comes first. Only if that is large are they counted exactly, for the
approximate minimum-degree ordering that the solvers use. Nothing here factorises.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse import csgraph

from jax_dqp._core.problem import Array, Operator
from jax_dqp._core.runtime import cache
from jax_dqp._core.runtime.settings import FACTOR_SETTING, factor_limit
from jax_dqp._general.operators import Sparsity
from jax_dqp._general.result import SolveError
from jax_dqp._status import Status

# Two lengths of a factor's typical column. A wrong value for either costs time, never accuracy.
# Below this, a factorisation costs only a few solves, so no choice depends on the exact length.
THIN = 80
# Above this, working by dense blocks is quicker than going entry by entry. Below, it is slower.
THICK = 350
# By dense blocks, an operation then takes about this fraction of the time.
_BY_BLOCKS = 1 / 3
# A row is dense if it has more entries than this times √size, as in the solvers' own ordering.
_DENSE_ROW = 10
# SuperLU, which needs the most, stores a value and an index in each of L and U.
_BYTES_PER_ENTRY = 24
# Beside its product, an iteration costs as much as this many entries in each row.
_VECTOR_WORK = 6
# `many_products` is the larger of the first, and the second times √size. Conjugate gradients take
# about 3√size steps for eight digits on a square mesh, the slowest kind that we mean to serve.
_MANY_PRODUCTS, _PRODUCTS_PER_SIDE = 2000, 5
# A budget may be this many times that, if it visits no more entries than take half a minute.
_MOST_TIMES, _MOST_WORK = 5, 2e10
# Ordering a graph takes time and memory that grow with its fill. So a larger one than this is
# ordered in ever larger parts, and no further once a part's factors are past the limit.
_FIRST_PART = 25_000
# In a random graph, a part's fill grows as this power of its size. The next part is chosen so that
# its fill would then be twice the limit, which makes it at least a fifth larger.
_STEEPEST = 4


class Fill(NamedTuple):
    """The cost of the triangular factor L."""

    entries: float  # Σ cⱼ.
    operations: float  # Σ cⱼ².
    size: int  # The rows of the matrix.
    stored: int  # Its entries.
    limit: int  # The most bytes that the factors may take.

    @property
    def column_length(self) -> float:
        """The mean length of the column that an entry is in, which is the work for each entry."""
        return self.operations / self.entries

    @property
    def products(self) -> float:
        """How many steps of an iterative method take as long as one factorisation."""
        work = self.operations * (1.0 if self.column_length < THICK else _BY_BLOCKS)
        return work / self._step_work

    @property
    def most_products(self) -> int:
        """The budget of an iterative method that has no factorisation to compete with."""
        many = many_products(self.size)
        return int(min(max(_MOST_WORK / self._step_work, many), _MOST_TIMES * many))

    @property
    def _step_work(self) -> int:
        return self.stored + _VECTOR_WORK * self.size

    @property
    def factor_bytes(self) -> float:
        return _BYTES_PER_ENTRY * self.entries

    @property
    def suits_qdldl(self) -> bool:
        return self.column_length < THICK and self.fits()

    def fits(self, growth: float = 1.0) -> bool:
        """Whether the factors, if pivoting makes them this much larger, are within the limit."""
        return growth * self.factor_bytes <= self.limit

    def budget(self, factorisations: float) -> int:
        """The products that are worth this many factorisations. It is 0 where those are cheap."""
        if not self.fits():
            return self.most_products
        if self.column_length < THIN:
            return 0
        return int(min(factorisations * self.products, self.most_products))


class TooLarge(SolveError):
    """The next step needs a factorisation that is past the limit."""

    def __init__(self, fill: Fill, growth: float = 1.0) -> None:
        megabytes = growth * fill.factor_bytes / 1e6
        super().__init__(
            Status.SOLVER_ERROR,
            f"it needs a factorisation of {fill.size:,} rows, which would take {megabytes:,.0f} MB "
            f"or more. The limit is {fill.limit / 1e6:,.0f} MB, and {FACTOR_SETTING} raises "
            "it. solver='auto' needs none if iterations converge, as a larger diagonal in P or "
            "fewer rows of A and C help them to",
        )


def many_products(size: int) -> int:
    """An iterative method that has got nowhere in this many steps is given up."""
    return int(max(_MANY_PRODUCTS, _PRODUCTS_PER_SIDE * np.sqrt(size)))


def dense_fill(size: int) -> Fill:
    entries = size * (size + 1) / 2
    return Fill(entries, entries * (2 * size + 1) / 3, size, size**2, factor_limit())


def fill_of(K: Operator) -> Fill:
    """For a symmetric CSR array with sorted indices and its whole diagonal. It is cached."""

    def predict() -> Array:  # The cache asks its values for their size, which an array knows.
        return np.array(predict_fill(Sparsity(K.shape, K.indptr, K.indices)), dtype=object)

    return Fill(*cache.cached((Fill, factor_limit()), [K.indptr, K.indices], predict))


def predict_fill(K: Sparsity) -> Fill:
    """For a symmetric pattern with its whole diagonal.

    Below THIN it is only an upper bound, and if it does not fit only a lower one.
    """
    size, limit = K.shape[0], factor_limit()
    # Every ordering puts dense rows last, where each adds at most one entry to a column.
    sparse_rows = np.flatnonzero(np.diff(K.indptr) <= _DENSE_ROW * np.sqrt(size))
    if size <= THIN or not sparse_rows.size:
        return dense_fill(size)
    whole = K.matrix(np.ones(len(K.indices), dtype=np.int8))
    dense_rows = size - len(sparse_rows)
    graph = whole[sparse_rows][:, sparse_rows] if dense_rows else whole

    def with_dense_rows(counts: Array) -> Fill:
        counts = np.append(counts + dense_rows, np.arange(dense_rows) + 1.0)
        return Fill(float(counts.sum()), float((counts**2).sum()), size, len(K.indices), limit)

    order = csgraph.reverse_cuthill_mckee(graph, symmetric_mode=True)
    bound = with_dense_rows(_envelope(graph, order))
    if bound.column_length < THIN and bound.fits():
        return bound
    part = _FIRST_PART
    while part < len(order):
        nodes = np.sort(order[-part:])  # The search began with these, so they hang together.
        least = with_dense_rows(_column_counts(graph[nodes][:, nodes]))
        if not least.fits():
            return least
        part = int(part * (2 * limit / least.factor_bytes) ** (1 / _STEEPEST))
    return with_dense_rows(_column_counts(graph))


def _envelope(graph: Operator, order: Array) -> Array:
    """Upper bounds on the column counts, in an order that keeps the entries near the diagonal.

    A row of L has nothing to the left of the matrix's first entry in that row. So column j has at
    most the rows that have begun by j, less the j rows that have ended.
    """
    place = np.argsort(order)
    first = np.minimum.reduceat(place[graph.indices], graph.indptr[:-1])
    return np.bincount(first, minlength=len(place)).cumsum() - np.arange(len(place), dtype=float)


def _column_counts(graph: Operator) -> Array:
    """The number of entries in each column of L. SciPy and QDLDL give none without the factors."""
    import feral

    # Without a dominant diagonal, it would pair up rows as pivots, and predict more fill.
    lower = feral.from_scipy(sp.tril(graph) + sp.diags_array(np.diff(graph.indptr) * 2.0))
    return np.array(feral.analyze(lower, ordering="amd").col_counts, dtype=float)
