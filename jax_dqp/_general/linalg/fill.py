"""Predicts what a sparse factorisation will cost, from the pattern alone."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse import csgraph
from scipy.sparse.linalg import spilu

from jax_dqp._core.problem import Array, Operator
from jax_dqp._general.operators import Sparsity

# Lengths of a factor's columns, which decide the solver and the factorisation.
THIN = 80  # Below this a factorisation costs a few solves, and no choice depends on it.
THICK = 350  # Above this, working by dense blocks pays for its overhead.
_DENSE_ROW = 10  # Times the root of the size, as in the minimum-degree ordering that solvers use.


class Fill(NamedTuple):
    """Of the triangular factor."""

    entries: float
    operations: float

    @property
    def column_length(self) -> float:
        """The typical one, which is also the work for each entry."""
        return self.operations / self.entries


def predict_fill(K: Sparsity) -> Fill:
    """For a symmetric pattern with its whole diagonal. A thin factor's is only an upper bound."""
    size = K.shape[0]
    # Every ordering puts dense rows last, where each adds at most one entry to a column.
    sparse = np.flatnonzero(np.diff(K.indptr) <= _DENSE_ROW * np.sqrt(size))
    if size <= THIN or not sparse.size:
        return _fill(np.arange(size) + 1.0)
    graph = K.matrix(np.ones(len(K.indices), dtype=np.int8))
    graph = graph if len(sparse) == size else graph[sparse][:, sparse]
    last = np.arange(size - len(sparse)) + 1.0
    fill = _fill(np.append(_envelope(graph) + len(last), last))
    if fill.column_length < THIN:
        return fill
    return _fill(np.append(_column_counts(_by_minimum_degree(graph)) + len(last), last))


def _fill(counts: Array) -> Fill:
    return Fill(float(counts.sum()), float(counts @ counts))


def _envelope(graph: Operator) -> Array:
    """Bounds on the column counts, in an order that keeps the entries near the diagonal."""
    place = np.argsort(csgraph.reverse_cuthill_mckee(graph, symmetric_mode=True))
    first = np.minimum.reduceat(place[graph.indices], graph.indptr[:-1])
    return np.bincount(first, minlength=len(place)).cumsum() - np.arange(len(place), dtype=float)


def _by_minimum_degree(graph: Operator) -> Operator:
    """SuperLU gives its ordering only with factors, so ask for ones that drop every entry."""
    nearly_diagonal = sp.csc_matrix(1e-30 * graph + sp.identity(graph.shape[0]))
    symmetric = {"diag_pivot_thresh": 0.0, "options": {"SymmetricMode": True}}
    factors = spilu(nearly_diagonal, 0.5, 1.0, permc_spec="MMD_AT_PLUS_A", **symmetric)
    order = np.argsort(factors.perm_c)
    return graph[order][:, order]


def _column_counts(graph: Operator) -> Array:
    """Row i of the factor is the union of the paths up the elimination tree from its entries to i.

    Weights of +1 at the entries, and -1 where two paths meet and above i, add up over the subtree
    of j to whether j is on one of them (Gilbert, Ng and Peyton, 1994).
    """
    size, lower = graph.shape[0], sp.tril(graph, format="coo")
    parent = _elimination_tree(sp.tril(graph, -1, format="coo"))
    tree = sp.csr_matrix((np.ones(size), (parent[:-1], np.arange(size))), shape=(size + 1,) * 2)
    visit = np.argsort(csgraph.depth_first_order(tree, size, return_predecessors=False))
    order = np.lexsort((visit[lower.col], lower.row))
    rows, columns = lower.row[order], lower.col[order]
    same_row = rows[1:] == rows[:-1]
    meetings = _common_ancestors(parent, visit, columns[:-1][same_row], columns[1:][same_row])
    ends = np.append(meetings, parent[:-1])
    counts = (np.bincount(columns, minlength=size + 1) - np.bincount(ends)).tolist()
    for node, above in enumerate(parent[:-1].tolist()):
        counts[above] += counts[node]
    return np.array(counts[:-1], dtype=float)


def _elimination_tree(lower: Operator) -> Array:
    """Each node's parent. One more node stands above the roots."""
    size = lower.shape[0]
    # The edges that first join two components, in the order of their later ends, are enough.
    weighted = sp.csr_matrix((lower.row + 1.0, (lower.row, lower.col)), shape=lower.shape)
    edges = csgraph.minimum_spanning_tree(weighted).tocoo()
    later, earlier = np.maximum(edges.row, edges.col), np.minimum(edges.row, edges.col)
    order = np.argsort(later, kind="stable")
    parent, root = [size] * (size + 1), list(range(size))
    for row, node in zip(later[order].tolist(), earlier[order].tolist(), strict=True):
        while root[node] != node:
            root[node], node = row, root[node]
        root[node] = parent[node] = row
    return np.array(parent)


def _common_ancestors(parent: Array, visit: Array, first: Array, second: Array) -> Array:
    """The lowest ones. A depth-first search visits each of `first` before its partner."""
    jumps = [parent]
    while (jumps[-1] != len(parent) - 1).any():
        jumps.append(jumps[-1][jumps[-1]])
    for jump in reversed(jumps):
        higher = jump[second]
        second = np.where(visit[higher] > visit[first], higher, second)
    return parent[second]
