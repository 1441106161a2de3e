"""The few matrix operations that the general path needs, and all that they know of bundles.

A *bundle* is some examples of a batch that share a sparsity pattern. Its vectors have the shape
(length, *examples), and the values of its matrices (entries, *examples). `examples` is () in a
bundle of one, so NumPy's broadcasting lets the same line serve one example or many.

An `Operator` is a NumPy array, a SciPy CSR array or a `BundledMatrix`. A bundle's vector is
*flattened* in C order, so that entry i of example e is at i × examples + e. One sparse product on
flattened vectors then multiplies every example by its own matrix.
"""

import math
from dataclasses import dataclass, field

import numpy as np
import scipy.sparse as sp

from jax_dqp._core.problem import Array, Operator, Shape
from jax_dqp._core.runtime import cache
from jax_dqp._core.runtime.lazy import cached_property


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
    def used_columns(self) -> Array:
        return np.flatnonzero(np.bincount(self.indices))

    @cached_property
    def template(self) -> Operator:
        """A matrix with this pattern. SciPy checks it once, and `matrix` only swaps its values."""
        ones = np.ones(len(self.indices), dtype=bool)
        return sp.csr_array((ones, self.indices, self.indptr), shape=self.shape)

    @cached_property
    def transposed_template(self) -> Operator:
        return self.template.T

    @cached_property
    def diagonal(self) -> Array:
        """The numbers of the entries that lie on the diagonal."""
        return np.flatnonzero(entry_rows(self, np.int32) == self.indices)

    def matrix(self, values: Array, transposed: bool = False) -> Operator:
        """The matrix with these values. A transposed one serves only for products."""
        spread = self.spread(values.shape[1:])
        template = spread.transposed_template if transposed else spread.template
        return with_values(template, values)

    def diagonal_of(self, values: Array) -> Array:
        """The diagonal of `matrix(values)`, with zeros where the pattern has no entry."""
        if len(self.diagonal) == self.shape[0]:
            return values.take(self.diagonal, axis=0)
        diagonal = np.zeros((self.shape[0], *values.shape[1:]))
        diagonal[self.indices[self.diagonal]] = values[self.diagonal]
        return diagonal

    def spread(self, examples: Shape) -> "Sparsity | _Spread":
        """Its `rows`, `columns` and templates for the flattened vectors of a bundle."""
        if not examples:
            return self
        return cache.cached((_Spread, self.serial, examples), [], lambda: _Spread(self, examples))


class _Spread:
    """One copy of a pattern for each example, interleaved."""

    def __init__(self, pattern: Sparsity, examples: Shape) -> None:
        self.rows, self.columns = (
            flat_index(x, examples).ravel() for x in (pattern.rows, pattern.columns)
        )
        entries = np.ones(len(self.rows), bool), (np.int32(self.rows), np.int32(self.columns))
        joined = sp.coo_array(entries, shape=np.multiply(pattern.shape, examples))
        self.template, self.transposed_template = (
            BundledMatrix(x, pattern.indptr, pattern.indices, x.data) for x in (joined, joined.T)
        )
        self.nbytes = 3 * self.rows.nbytes


@dataclass(eq=False)
class BundledMatrix:
    """One matrix for each example, with the attributes of a CSR array that we read."""

    template: Operator  # The pattern of all the matrices, as a COO array for flattened vectors.
    indptr: Array
    indices: Array
    data: Array  # (entries, examples).

    @property
    def shape(self) -> Shape:
        return tuple(size // self.data.shape[1] for size in self.template.shape)

    def __matmul__(self, vectors: Array) -> Array:
        return (joined(self) @ vectors.ravel()).reshape(-1, self.data.shape[1])


@dataclass(frozen=True, eq=False)
class Blocks:
    """[[P, M'], [M, 0]] for products, where writing it out would copy dense matrices."""

    P: Array
    M: Array

    def __matmul__(self, x: Array) -> Array:
        z, y = x[: len(self.P)], x[len(self.P) :]
        return np.concatenate([self.P @ z + self.M.T @ y, self.M @ z])


def joined(matrix: Operator) -> Operator:
    """The matrices of all the examples as one, for flattened vectors."""
    if isinstance(matrix, BundledMatrix):
        return with_values(matrix.template, matrix.data.ravel())
    return matrix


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


def flat_index(index: Array, examples: Shape) -> Array:
    """Turns indices of one example's vector into those of each example in a flattened one."""
    count = math.prod(examples)
    return np.add.outer(index * count, np.arange(count).reshape(examples))


def as_columns(vectors: Array) -> Array:
    """A view with one column for each example, even if there is only one."""
    return vectors[:, None] if vectors.ndim == 1 else vectors


def is_dense(matrix: Operator) -> bool:
    return isinstance(matrix, np.ndarray)


def with_values(matrix: Operator, values: Array) -> Operator:
    """A sparse or bundled matrix with new values. It shares the pattern, which is not rechecked."""
    duplicate = object.__new__(type(matrix))  # `copy.copy` takes as long as a product does.
    vars(duplicate).update(vars(matrix), data=values)
    return duplicate


def numbered(matrix: Operator) -> Operator:
    """With the values 1, 2, 3 and so on. Slicing or converting it shows where each value goes."""
    return with_values(matrix, np.arange(1, len(matrix.indices) + 1))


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
    values = right.take(matrix.indices, axis=0)
    values *= matrix.data
    values *= left.repeat(matrix.indptr[1:] - matrix.indptr[:-1], axis=0)
    return with_values(matrix, values)


def entry_rows(matrix: Operator, dtype: type = np.intp) -> Array:
    """The row of each entry of a CSR array or a `Sparsity`."""
    return np.repeat(np.arange(len(matrix.indptr) - 1, dtype=dtype), np.diff(matrix.indptr))


def row_maxima(matrix: Operator) -> Array:
    """The largest entry in each row of a matrix that has no negative entry."""
    if is_dense(matrix):
        return matrix.max(axis=1)
    examples = matrix.data.shape[1:]
    maxima = np.zeros((matrix.shape[0], *examples))
    rows = flat_index(entry_rows(matrix), examples)
    np.maximum.at(maxima.ravel(), rows.ravel(), matrix.data.ravel())
    return maxima
