"""Chooses a few products of a sparse matrix from which all its entries can be read.

Columns get *colours*, and the matrix is multiplied by the sum of each colour's unit vectors. Entry
(i, j) can be read from row i of that product if no other column in row i has j's colour (Curtis,
Powell and Reid, 1974). A row therefore needs a colour for each entry, so a long row is read from
the other side: through the transpose of a Jacobian, or from the mirror image in a Hessian.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from jax_dqp._core.problem import Array

# A row up to this length is never read through the transpose, which is a second program to compile.
_SHORT_ROW = 32


class Reading(NamedTuple):
    """Some entries of a matrix, and the colours that show them."""

    rows: Array
    columns: Array
    colours: Array  # For each column. It is -1 if none of its entries is read.

    @property
    def products(self) -> int:
        return int(self.colours.max(initial=-1)) + 1


def of_jacobian(pattern: sp.csr_array) -> tuple[Reading, Reading]:
    """What is read from the matrix, and the rest, as entries of its transpose."""
    entries = pattern.tocoo()
    rows, columns = entries.row, entries.col
    forward = np.bincount(rows)[rows] <= np.maximum(np.bincount(columns)[columns], _SHORT_ROW)
    return (
        _reading(rows, columns, forward, pattern.shape),
        _reading(columns, rows, ~forward, pattern.shape[::-1]),
    )


def of_hessian(pattern: sp.csr_array) -> Reading:
    """The diagonal, and one of each pair of mirror images: that in the shorter row."""
    entries = pattern.multiply(pattern.T).tocoo()  # An entry without its image is surely zero.
    rows, columns = entries.row, entries.col
    lengths = np.bincount(rows)
    excess = lengths[columns] - lengths[rows]
    return _reading(
        rows, columns, (excess > 0) | ((excess == 0) & (columns >= rows)), pattern.shape
    )


def _reading(rows: Array, columns: Array, read: Array, shape: tuple[int, int]) -> Reading:
    """Colours for the entries that are marked as `read`."""
    in_use = np.bincount(columns[read], minlength=shape[1]) > 0
    # Only an entry in a row that is read, and in a column that has a colour, can be in the way.
    matters = in_use[columns] & (np.bincount(rows[read], minlength=shape[0]) > 0)[rows]
    signs = np.where(read[matters], np.int8(1), np.int8(-1))
    by_column = sp.csr_array((signs, (columns[matters], rows[matters])), shape=shape[::-1])
    colours = _by_blocks(by_column)
    if colours.max(initial=0) >= np.bincount(rows[read]).max(initial=1):
        colours = _greedily(by_column)
    return Reading(rows[read], columns[read], np.where(in_use, colours, -1).astype(np.int32))


def _by_blocks(by_column: sp.csr_array) -> Array:
    """Numbers the columns within each independent block. For full blocks, nothing is better."""
    count, rows = by_column.shape
    pointers = np.pad(by_column.indptr, (0, rows), mode="edge")
    graph = sp.csr_array((by_column.data, by_column.indices + count, pointers), (count + rows,) * 2)
    block = connected_components(graph, directed=False)[1][:count]
    order, colours = np.argsort(block, kind="stable"), np.empty(count, int)
    colours[order] = np.arange(count) - np.searchsorted(block[order], block[order])
    return colours


def _greedily(by_column: sp.csr_array) -> Array:
    """Gives each column in turn the first colour that it may have.

    An entry is 1 if it is read, and otherwise -1. A set of colours is the bits of an integer.
    """
    count, height = by_column.shape
    present, claimed, colours = [0] * height, [0] * height, []
    read, unread = by_column > 0, by_column < 0
    read_ends, unread_ends = read.indptr.tolist(), unread.indptr.tolist()
    for column in range(count):
        own = read.indices[read_ends[column] : read_ends[column + 1]].tolist()
        others = unread.indices[unread_ends[column] : unread_ends[column + 1]].tolist()
        taken = 0
        for row in own:
            taken |= present[row]
        for row in others:
            taken |= claimed[row]
        free = ~taken & (taken + 1)  # Its lowest bit that is not set.
        for row in own:
            present[row] |= free
            claimed[row] |= free
        for row in others:
            present[row] |= free
        colours.append(free.bit_length() - 1)
    return np.array(colours, int)
