"""Matrices for one example or for a stack of them, behind the same few operations.

A *stack* is some examples of a batch that share a sparsity pattern. Its vectors have one column
for each example, and so do the values of its matrices. The rest of the host is written so that
this last axis may be there or not.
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
    """The sorted CSR pattern of a matrix."""

    shape: tuple[int, int]
    indptr: Array
    indices: Array
    serial: int = field(default_factory=cache.serial)

    @property
    def nbytes(self) -> int:
        """With `rows` and `columns`, each twice as wide as `indices`."""
        return self.indptr.nbytes + 5 * self.indices.nbytes

    @cached_property
    def rows(self) -> Array:
        """The row of each entry."""
        return np.repeat(np.arange(self.shape[0]), np.diff(self.indptr))

    @cached_property
    def columns(self) -> Array:
        """`indices` in the type that NumPy gathers with, which SciPy's is not."""
        return self.indices.astype(np.intp)

    @cached_property
    def _template(self) -> Operator:
        ones = np.ones(len(self.indices), dtype=bool)
        return sp.csr_matrix((ones, self.indices, self.indptr), shape=self.shape)

    @cached_property
    def diagonal(self) -> Array:
        """The entries that lie on the diagonal."""
        return np.flatnonzero(self.rows == self.indices)

    def matrix(self, values: Array) -> Operator:
        if values.ndim > 1:
            return Stacked(self, values)
        return with_values(self._template, values)

    def diagonal_of(self, values: Array) -> Array:
        if len(self.diagonal) == self.shape[0]:
            return values.take(self.diagonal, axis=0)
        diagonal = np.zeros((self.shape[0], *values.shape[1:]))
        diagonal[self.rows[self.diagonal]] = values[self.diagonal]
        return diagonal

    def positions(self, values: Array) -> tuple[Array, Array]:
        """For each of the flattened values, its row and its column in flattened vectors."""
        if values.ndim == 1:
            return self.rows, self.columns
        joined = self.joined(values.shape[1])
        return joined.row.astype(np.intp), joined.col.astype(np.intp)

    def joined(self, count: int, transposed: bool = False) -> Operator:
        """The pattern of a stack's matrices as one COO matrix, which acts on flattened vectors."""

        def join() -> _Joined:
            places = tuple(spread(x, (count,)).ravel() for x in (self.rows, self.indices))
            shape = self.shape[0] * count, self.shape[1] * count
            joined = sp.coo_matrix((np.ones(len(places[0]), bool), places), shape=shape)
            return _Joined(joined.T if transposed else joined)

        return cache.cached((Stacked, self.serial, count, transposed), [], join).matrix


@dataclass(frozen=True)
class _Joined:
    matrix: Operator

    @property
    def nbytes(self) -> int:
        return self.matrix.data.nbytes + self.matrix.row.nbytes + self.matrix.col.nbytes


def sparsity_of(rows: Array, columns: Array, shape: tuple[int, int]) -> tuple[Sparsity, Array]:
    """The pattern of some entries, which may repeat, and the place of each one in it."""
    keys, place = np.unique(rows.astype(np.int64) * shape[1] + columns, return_inverse=True)
    rows, columns = np.divmod(keys, shape[1])
    indptr = np.searchsorted(rows, np.arange(shape[0] + 1))
    return Sparsity(shape, indptr.astype(np.int32), columns.astype(np.int32)), place


def spread(index: Array, examples: tuple[int, ...]) -> Array:
    """An index into one example's vector, as one into the flattened vectors of a stack."""
    if not examples:
        return index
    return index[:, None] * examples[0] + np.arange(examples[0], dtype=index.dtype)


@dataclass(frozen=True, eq=False)
class Stacked:
    """One matrix for each example of a stack; `@` multiplies each by its own column."""

    sparsity: Sparsity
    data: Array
    transposed: bool = False

    @property
    def shape(self) -> tuple[int, int]:
        rows, columns = self.sparsity.shape
        return (columns, rows) if self.transposed else (rows, columns)

    @cached_property
    def T(self) -> "Stacked":
        return Stacked(self.sparsity, self.data, not self.transposed)

    @cached_property
    def joined(self) -> Operator:
        pattern = self.sparsity.joined(self.data.shape[1], self.transposed)
        return with_values(pattern, self.data.ravel())

    def __matmul__(self, vectors: Array) -> Array:
        return (self.joined @ vectors.ravel()).reshape(self.shape[0], self.data.shape[1])


def some_examples(part: Any, examples: Array) -> Any:
    """Those columns of each array and stacked matrix in nested tuples. Numbers are shared."""
    if isinstance(part, tuple):
        parts = [some_examples(item, examples) for item in part]
        return type(part)(*parts) if hasattr(part, "_fields") else tuple(parts)
    if isinstance(part, Stacked):
        return Stacked(part.sparsity, part.data.take(examples, axis=1))
    return part.take(examples, axis=-1) if np.ndim(part) else part


def is_dense(matrix: Operator) -> bool:
    return isinstance(matrix, np.ndarray)


def with_values(matrix: Operator, values: Array) -> Operator:
    """A sparse or stacked matrix with the same pattern, which SciPy need not check again."""
    if isinstance(matrix, Stacked):
        return Stacked(matrix.sparsity, values)
    matrix = copy.copy(matrix)
    matrix.data = values
    return matrix


def add_to_entries(values: Array, entries: Array, amounts: Array) -> None:
    """In place. Each form is the quicker one for its shape."""
    if values.ndim == 1:
        np.add.at(values, entries, amounts)
    else:
        values[entries] += amounts


def absolute(matrix: Operator) -> Operator:
    """`abs`, without SciPy's pass over the pattern."""
    return np.abs(matrix) if is_dense(matrix) else with_values(matrix, np.abs(matrix.data))


def scaled(matrix: Operator, left: Array, right: Array, known: Sparsity | None = None) -> Operator:
    """`diag(left) @ matrix @ diag(right)`, with the same pattern, which may be `known`."""
    if is_dense(matrix):
        return left[:, None] * matrix * right
    if isinstance(matrix, Stacked):
        known = matrix.sparsity
    pattern = known or Sparsity(matrix.shape, matrix.indptr, matrix.indices)
    values = left.take(pattern.rows, axis=0)
    values *= matrix.data
    values *= right.take(pattern.columns, axis=0)
    return with_values(matrix, values)


def entry_rows(matrix: Operator) -> Array:
    """The row of each entry of a CSR matrix."""
    return np.repeat(np.arange(len(matrix.indptr) - 1), np.diff(matrix.indptr))


def row_maxima(matrix: Operator) -> Array:
    """Of a matrix with no negative entry."""
    if is_dense(matrix):
        return matrix.max(axis=1)
    stacked = isinstance(matrix, Stacked)
    rows = matrix.sparsity.positions(matrix.data)[0] if stacked else entry_rows(matrix)
    maxima = np.zeros((matrix.shape[0], *matrix.data.shape[1:]))
    np.maximum.at(maxima.ravel(), rows, matrix.data.ravel())
    return maxima
