"""Which variables each entry of an array depends on, and the ways in which such sets are joined."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from jax_dqp._core.problem import Array, Shape

# Joining sets may read this many times as many entries as it may write. That takes a few seconds.
_READS_FOR_ENTRY = 20


class TooDense(Exception):
    """A pattern would have more entries than it is allowed."""


class Dependence(NamedTuple):
    """Entries share their sets, so a broadcast or a dense product costs no more than its result."""

    sets: sp.csr_array  # A row of booleans for each set. Row 0 is empty.
    of: Array  # In the array's shape: the row of each entry's set.

    def as_matrix(self, limit: int) -> sp.csr_array:
        """A row for each entry."""
        require(np.diff(self.sets.indptr)[self.of].sum(dtype=np.int64), limit)
        return self.sets[self.of.ravel()]


def require(entries: float, limit: int) -> None:
    if entries > limit:
        raise TooDense


def of_matrix(matrix: sp.csr_array, shape: Shape) -> Dependence:
    """From a row for each entry."""
    count, columns = matrix.shape
    arrays = matrix.data, matrix.indices, np.concatenate([matrix.indptr[:1], matrix.indptr])
    rows = np.arange(1, count + 1, dtype=np.int32).reshape(shape)
    return Dependence(sp.csr_array(arrays, shape=(count + 1, columns)), rows)


def independent(shapes: Sequence[Shape]) -> list[Dependence]:
    """Arrays whose entries are each a variable of their own, in order."""
    edges = np.cumsum([0, *(np.prod(shape, dtype=int) for shape in shapes)])
    sets, rows = of_matrix(sp.eye_array(edges[-1], dtype=bool, format="csr"), (edges[-1],))
    parts = np.split(rows, edges[1:-1])
    return [
        Dependence(sets, part.reshape(shape)) for part, shape in zip(parts, shapes, strict=False)
    ]


def pooled(arrays: Sequence[Dependence]) -> tuple[sp.csr_array, list[Array]]:
    """One list of sets for several arrays, and each array's rows in it."""
    distinct = {id(x.sets): x.sets for x in arrays}
    if len(distinct) == 1:
        return arrays[0].sets, [x.of for x in arrays]
    starts = np.cumsum([0, *(sets.shape[0] for sets in distinct.values())], dtype=np.int32)
    start = dict(zip(distinct, starts, strict=False))
    sets = sp.vstack(list(distinct.values()), format="csr")
    return sets, [x.of + start[id(x.sets)] * (x.of > 0) for x in arrays]


def united(sets: sp.csr_array, targets: Array, rows: Array, shape: Shape, limit: int) -> Dependence:
    """An array of this shape, whose entry `targets[k]` depends on all of `sets[rows[k]]`.

    The targets are flat indices, and the two arrays broadcast. A negative target is dropped.
    """
    targets, rows = np.broadcast_arrays(targets, rows)
    kept = (targets >= 0) & (rows > 0)
    size = int(np.prod(shape)), sets.shape[0]
    choice = sp.csr_array((np.ones(kept.sum(), bool), (targets[kept], rows[kept])), shape=size)
    reads = choice @ np.diff(sets.indptr).astype(float)
    require(reads.sum() / _READS_FOR_ENTRY, limit)
    # Sets may overlap, so only making them tells their size. Each block is within the limit.
    most = np.minimum(reads, sets.shape[1]).cumsum()
    edges = [0, *np.flatnonzero(np.diff(most // limit)) + 1, size[0]]
    blocks = []
    for start, stop in itertools.pairwise(edges):
        blocks.append(choice[start:stop] @ sets)
        require(sum(block.nnz for block in blocks), limit)
    return of_matrix(sp.vstack(blocks, format="csr"), shape)


def mixed(array: Dependence, axes: Sequence[int], limit: int) -> Dependence:
    """Joins the sets along some axes, which are left with length one."""
    shape = tuple(1 if axis in axes else size for axis, size in enumerate(array.of.shape))
    return united(array.sets, numbered(shape), array.of, shape, limit)


def numbered(shape: Shape) -> Array:
    return np.arange(np.prod(shape, dtype=int), dtype=np.int32).reshape(shape)
