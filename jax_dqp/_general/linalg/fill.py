"""Predicts what the sparse LDL' factorisation of a KKT matrix will cost, from its pattern alone.

The *fill* is the entries that L has beyond those of the matrix. If column j of L has cⱼ entries, L
takes Σ cⱼ of memory and about Σ cⱼ² operations. Their ratio, the typical length of a column,
decides which solver runs (`choice.py`) and how the reduced system is factorised (`factor.py`,
`kkt.py`).

A cheap upper bound on the cⱼ comes first. Only if that is large are they counted exactly, for a
minimum-degree ordering like the one that the solvers use.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse import csgraph
from scipy.sparse.linalg import spilu

from jax_dqp._core.problem import Array, Operator
from jax_dqp._general.operators import Sparsity, csr_from_entries

# Two lengths of a factor's typical column. A wrong value for either costs time, never accuracy.
# Below this, a factorisation costs only a few solves, so no choice depends on the exact length.
THIN = 80
# Above this, working by dense blocks is quicker than going entry by entry. Below, it is slower.
THICK = 350
# A row is dense if it has more entries than this times √size. That is the rule of the solvers' own
# ordering, so any other value would predict for an ordering that they do not use.
_DENSE_ROW = 10
# The off-diagonal entries of the matrix that SuperLU orders, beside a unit diagonal. They must not
# be zero, or the pattern is lost, and must be so small that its incomplete factors drop them all.
_DROPPED = 1e-30


class Fill(NamedTuple):
    """The cost of the triangular factor L."""

    entries: float  # Σ cⱼ.
    operations: float  # Σ cⱼ².

    @property
    def column_length(self) -> float:
        """The mean length of the column that an entry is in, which is the work for each entry."""
        return self.operations / self.entries


def predict_fill(K: Sparsity) -> Fill:
    """For a symmetric pattern with its whole diagonal. Below THIN it is only an upper bound."""
    size = K.shape[0]
    # Every ordering puts dense rows last, where each adds at most one entry to a column.
    sparse_rows = np.flatnonzero(np.diff(K.indptr) <= _DENSE_ROW * np.sqrt(size))
    if size <= THIN or not sparse_rows.size:
        return _fill(np.arange(size) + 1.0)  # That of a dense matrix.
    whole = K.matrix(np.ones(len(K.indices), dtype=np.int8))
    dense_rows = size - len(sparse_rows)
    graph = whole[sparse_rows][:, sparse_rows] if dense_rows else whole
    dense_corner = np.arange(dense_rows) + 1.0
    bound = _fill(np.append(_envelope(graph) + dense_rows, dense_corner))
    if bound.column_length < THIN:
        return bound
    counts = _column_counts(_by_minimum_degree(graph))
    return _fill(np.append(counts + dense_rows, dense_corner))


def _fill(counts: Array) -> Fill:
    """The cost of a factor whose columns have these numbers of entries."""
    return Fill(float(counts.sum()), float(counts @ counts))


def _envelope(graph: Operator) -> Array:
    """Upper bounds on the column counts, in an order that keeps the entries near the diagonal.

    A row of L has nothing to the left of the matrix's first entry in that row. So column j has at
    most the rows that have begun by j, less the j rows that have ended.
    """
    place = np.argsort(csgraph.reverse_cuthill_mckee(graph, symmetric_mode=True))
    first = np.minimum.reduceat(place[graph.indices], graph.indptr[:-1])
    return np.bincount(first, minlength=len(place)).cumsum() - np.arange(len(place), dtype=float)


def _by_minimum_degree(graph: Operator) -> Operator:
    """The graph with its nodes in a minimum-degree order.

    SuperLU gives its ordering only with factors, so this asks for ones that drop every entry.
    """
    nearly_diagonal = sp.csc_array(_DROPPED * graph + sp.eye_array(graph.shape[0]))
    symmetric = {"diag_pivot_thresh": 0.0, "options": {"SymmetricMode": True}}
    factors = spilu(
        nearly_diagonal, drop_tol=0.5, fill_factor=1.0, permc_spec="MMD_AT_PLUS_A", **symmetric
    )
    order = np.argsort(factors.perm_c)
    return graph[order][:, order]


def _column_counts(graph: Operator) -> Array:
    """The number of entries in each column of L, without forming L (Gilbert, Ng and Peyton, 1994).

    Row i of L is the union of the paths up the elimination tree from the row's entries to i. Put a
    weight of +1 at each entry, and of -1 where two of these paths meet and at the parent of i. The
    weights in the subtree of j then add up to 1 if j is on a path, and to 0 if not. Summed over all
    the rows, they count column j.
    """
    size, lower = graph.shape[0], sp.tril(graph, format="coo")
    parent = _elimination_tree(sp.tril(graph, -1, format="coo"))
    tree = csr_from_entries(np.ones(size), parent[:-1], np.arange(size), (size + 1, size + 1))
    visit = np.argsort(csgraph.depth_first_order(tree, size, return_predecessors=False))
    # With each row's entries in depth-first order, only neighbours' paths need be compared.
    order = np.lexsort((visit[lower.col], lower.row))
    rows, columns = lower.row[order], lower.col[order]
    same_row = rows[1:] == rows[:-1]
    meetings = _common_ancestors(parent, visit, columns[:-1][same_row], columns[1:][same_row])
    weights = np.bincount(columns, minlength=size + 1) - np.bincount(
        np.append(meetings, parent[:-1])
    )
    counts = weights.tolist()
    for node, above in enumerate(parent[:-1].tolist()):  # A child comes before its parent.
        counts[above] += counts[node]
    return np.array(counts[:-1], dtype=float)


def _elimination_tree(lower: Operator) -> Array:
    """Each node's parent, which is the first row below the diagonal in its column of L.

    `lower` is the strict lower triangle in COO form. One more node stands above all the roots.
    """
    size = lower.shape[0]
    # The edges that first join two components, in the order of their later ends, are enough.
    weighted = csr_from_entries(lower.row + 1.0, lower.row, lower.col, lower.shape)
    edges = csgraph.minimum_spanning_tree(weighted).tocoo()
    later, earlier = np.maximum(edges.row, edges.col), np.minimum(edges.row, edges.col)
    order = np.argsort(later, kind="stable")
    parent, root = [size] * (size + 1), list(range(size))
    for row, node in zip(later[order].tolist(), earlier[order].tolist(), strict=True):
        while root[node] != node:  # Climb to the root so far, and shorten the path on the way.
            root[node], node = row, root[node]
        root[node] = parent[node] = row
    return np.array(parent)


def _common_ancestors(parent: Array, visit: Array, first: Array, second: Array) -> Array:
    """The lowest common ancestor of each pair of nodes, by jumps of 2ᵏ generations.

    `visit` has each node's place in a depth-first order, in which `first` comes before `second`.
    The ancestors of `second` that are not common are then just those that come after `first`.
    """
    jumps = [parent]
    while (jumps[-1] != len(parent) - 1).any():
        jumps.append(jumps[-1][jumps[-1]])
    for jump in reversed(jumps):
        higher = jump[second]
        second = np.where(visit[higher] > visit[first], higher, second)
    return parent[second]
