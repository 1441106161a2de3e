"""The few matrix operations that the general path needs, for one example or for a bundle.

An `Operator` is a NumPy array, a SciPy CSR array or a `BundledMatrix`. A *bundle* is some examples
of a batch that share a sparsity pattern. Its vectors have shape (length, examples), and the values
of its matrices (entries, examples). Most of the general path is written so that this last axis may
be there or not.

A bundle's vector is *flattened* in C order, so that entry i of example e is at i × examples + e.
One sparse product on flattened vectors then multiplies every example by its own matrix.
"""

import copy
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse as sp

from jax_dqp._core.problem import Array, Operator
from jax_dqp._core.runtime import cache


@dataclass(frozen=True, eq=False)
class Sparsity:
    """Where a matrix has entries, in CSR form with sorted 32-bit indices."""

    shape: tuple[int, int]
    indptr: Array
    indices: Array
    serial: int = field(default_factory=cache.serial)  # Its identity in the cache's tags.

    @property
    def nbytes(self) -> int:
        """Counts `rows` and `columns` too, each twice as wide as `indices`."""
        return self.indptr.nbytes + 5 * self.indices.nbytes

    @cached_property
    def rows(self) -> Array:
        """The row of each entry."""
        return entry_rows(self)

    @cached_property
    def columns(self) -> Array:
        """The column of each entry, in the integer type that NumPy indexes with without a copy."""
        return self.indices.astype(np.intp)

    @cached_property
    def _template(self) -> Operator:
        """A matrix with this pattern. SciPy checks it once, and `matrix` only swaps its values."""
        ones = np.ones(len(self.indices), dtype=bool)
        return sp.csr_array((ones, self.indices, self.indptr), shape=self.shape)

    @cached_property
    def diagonal(self) -> Array:
        """The numbers of the entries that lie on the diagonal."""
        return np.flatnonzero(entry_rows(self, np.int32) == self.indices)

    def matrix(self, values: Array) -> Operator:
        """The matrix with these values, of shape (entries,) or (entries, examples)."""
        if values.ndim > 1:
            return BundledMatrix(self, values)
        return with_values(self._template, values)

    def diagonal_of(self, values: Array) -> Array:
        """The diagonal of `matrix(values)`, with zeros where the pattern has no entry."""
        if len(self.diagonal) == self.shape[0]:
            return values.take(self.diagonal, axis=0)
        diagonal = np.zeros((self.shape[0], *values.shape[1:]))
        diagonal[self.indices[self.diagonal]] = values[self.diagonal]
        return diagonal

    def flat_positions(self, values: Array) -> tuple[Array, Array]:
        """The row and the column of each of `values.ravel()`, as indices of flattened vectors."""
        if values.ndim == 1:
            return self.rows, self.columns
        joined = self.joined(values.shape[1])
        return joined.row.astype(np.intp), joined.col.astype(np.intp)

    def joined(self, count: int, transposed: bool = False) -> Operator:
        """The pattern of `count` such matrices as one COO array, for flattened vectors."""

        def join() -> _JoinedPattern:
            rows = flat_index(self.rows, (count,)).ravel().astype(np.int32)
            columns = flat_index(self.indices, (count,)).ravel()
            shape = self.shape[0] * count, self.shape[1] * count
            joined = sp.coo_array((np.ones(len(rows), bool), (rows, columns)), shape=shape)
            return _JoinedPattern(joined.T if transposed else joined)

        return cache.cached((_JoinedPattern, self.serial, count, transposed), [], join).matrix


@dataclass(frozen=True)
class _JoinedPattern:
    """A COO array that can tell the cache its size."""

    matrix: Operator

    @property
    def nbytes(self) -> int:
        return self.matrix.data.nbytes + self.matrix.row.nbytes + self.matrix.col.nbytes


def sparsity_of(rows: Array, columns: Array, shape: tuple[int, int]) -> tuple[Sparsity, Array]:
    """The pattern of some entries, which may repeat, and the number of each one in that pattern."""
    keys = rows.astype(np.int64) * shape[1] + columns
    if (keys[1:] > keys[:-1]).all():
        place: Array = np.arange(len(keys), dtype=np.int32)
    else:
        keys, place = np.unique(keys, return_inverse=True)
    indptr = np.searchsorted(keys, np.arange(shape[0] + 1) * shape[1])
    return Sparsity(shape, indptr.astype(np.int32), (keys % shape[1]).astype(np.int32)), place


def sparsity_of_mask(mask: Array) -> Sparsity:
    """The pattern of the true entries of a dense matrix."""
    columns = np.broadcast_to(np.arange(mask.shape[1], dtype=np.int32), mask.shape)
    indptr = np.append(0, np.count_nonzero(mask, axis=1).cumsum()).astype(np.int32)
    return Sparsity(mask.shape, indptr, columns[mask])


def csr_from_entries(
    values: Array, rows: Array, columns: Array, shape: tuple[int, int]
) -> Operator:
    """A CSR array in which repeated entries are summed.

    A sparse array keeps the type of the indices that it is given. Ours are always 32 bits wide,
    since SuperLU and SciPy's graph routines may refuse wider ones.
    """
    return sp.csr_array((values, (np.int32(rows), np.int32(columns))), shape=shape)


def flat_index(index: Array, examples: tuple[int, ...]) -> Array:
    """Turns indices of one example's vector into indices of a bundle's flattened vector.

    `examples` is the shape of the last axis, and the result gains that axis. For () it is `index`.
    """
    if not examples:
        return index
    return index[:, None] * examples[0] + np.arange(examples[0], dtype=index.dtype)


@dataclass(frozen=True, eq=False)
class BundledMatrix:
    """One matrix for each example of a bundle. `@` multiplies each by its own column."""

    sparsity: Sparsity
    data: Array  # (entries, examples).
    transposed: bool = False

    @property
    def shape(self) -> tuple[int, int]:
        rows, columns = self.sparsity.shape
        return (columns, rows) if self.transposed else (rows, columns)

    @cached_property
    def T(self) -> "BundledMatrix":
        return BundledMatrix(self.sparsity, self.data, not self.transposed)

    @cached_property
    def joined(self) -> Operator:
        """All the matrices as one COO array, for flattened vectors."""
        pattern = self.sparsity.joined(self.data.shape[1], self.transposed)
        return with_values(pattern, self.data.ravel())

    def __matmul__(self, vectors: Array) -> Array:
        return (self.joined @ vectors.ravel()).reshape(self.shape[0], self.data.shape[1])


def some_examples(part: Any, examples: Array) -> Any:
    """Keeps these examples of each array and `BundledMatrix` in nested tuples. Scalars stay."""
    if isinstance(part, tuple):
        parts = [some_examples(item, examples) for item in part]
        return type(part)(*parts) if hasattr(part, "_fields") else tuple(parts)
    if isinstance(part, BundledMatrix):
        return BundledMatrix(part.sparsity, part.data.take(examples, axis=1))
    return part.take(examples, axis=-1) if np.ndim(part) else part


def is_dense(matrix: Operator) -> bool:
    return isinstance(matrix, np.ndarray)


def with_values(matrix: Operator, values: Array) -> Operator:
    """A sparse or bundled matrix with new values. It shares the pattern, which is not rechecked."""
    if isinstance(matrix, BundledMatrix):
        return BundledMatrix(matrix.sparsity, values)
    duplicate = copy.copy(matrix)
    duplicate.data = values
    return duplicate


def add_to_entries(values: Array, entries: Array, amounts: Array) -> None:
    """`values[entries] += amounts` for distinct entries, in the quicker form for each shape."""
    if values.ndim == 1:
        np.add.at(values, entries, amounts)
    else:
        values[entries] += amounts


def plus_diagonal(matrix: Operator, diagonal: Array) -> Operator:
    """matrix + diag(diagonal), as a new NumPy or CSR array."""
    if not is_dense(matrix):
        return sp.csr_array(matrix + sp.diags_array(diagonal))
    total = matrix.copy()
    total[np.diag_indices_from(total)] += diagonal
    return total


def absolute(matrix: Operator) -> Operator:
    """|matrix|, entry by entry. SciPy's `abs` would first search the pattern for repeats."""
    return np.abs(matrix) if is_dense(matrix) else with_values(matrix, np.abs(matrix.data))


def scaled(matrix: Operator, left: Array, right: Array) -> Operator:
    """diag(left) · matrix · diag(right)."""
    if is_dense(matrix):
        product = left[:, None] * matrix
        return np.multiply(product, right, out=product)
    pattern = matrix.sparsity if isinstance(matrix, BundledMatrix) else matrix
    values = right.take(pattern.indices, axis=0)
    values *= matrix.data
    values *= left.repeat(np.diff(pattern.indptr), axis=0)
    return with_values(matrix, values)


def entry_rows(matrix: Operator, dtype: type = np.intp) -> Array:
    """The row of each entry of a CSR array or a `Sparsity`."""
    return np.repeat(np.arange(len(matrix.indptr) - 1, dtype=dtype), np.diff(matrix.indptr))


def row_maxima(matrix: Operator) -> Array:
    """The largest entry in each row of a matrix that has no negative entry."""
    if is_dense(matrix):
        return matrix.max(axis=1)
    bundled = isinstance(matrix, BundledMatrix)
    rows = matrix.sparsity.flat_positions(matrix.data)[0] if bundled else entry_rows(matrix)
    maxima = np.zeros((matrix.shape[0], *matrix.data.shape[1:]))
    np.maximum.at(maxima.ravel(), rows, matrix.data.ravel())
    return maxima
