"""A QP whose numbers are affine in the parameters, as SciPy arrays."""

from collections.abc import Mapping
from typing import NamedTuple, TypeAlias

import numpy as np
import scipy.sparse as sp

from jax_dqp._core.problem import Array

# One row for each number. Its columns weigh the parameters' stored entries, and a last 1.
Coefficients: TypeAlias = sp.csr_array


class Entries(NamedTuple):
    """A sparse matrix, in row-major order. No position is repeated."""

    row: Array
    column: Array
    values: Coefficients

    def where(self, keep: Array) -> "Entries":
        if keep.all():
            return self
        return Entries(self.row[keep], self.column[keep], self.values[keep])


class Parameter(NamedTuple):
    name: str
    shape: tuple[int, ...]
    signs: tuple[int, ...]  # 1 if declared nonnegative, -1 if nonpositive.
    symmetric: bool
    pattern: tuple[Array, ...] | None  # The stored positions, in row-major order; None is all.

    @property
    def stored(self) -> int:
        return int(np.prod(self.shape)) if self.pattern is None else len(self.pattern[0])


class Constraint(NamedTuple):
    rows: Array  # In the constraint's shape.
    is_equality: bool


class Output(NamedTuple):
    place: Array  # In the output's shape: rows for a dual, or variables with -1 for a fixed zero.
    is_dual: bool


class Model(NamedTuple):
    """Minimise ½ z'Pz + q'z + offset, where each row of Gz equals h or is at most h."""

    parameters: tuple[Parameter, ...]
    P: Entries
    q: Coefficients
    offset: Coefficients
    G: Entries
    h: Coefficients
    is_equality: Array
    is_auxiliary: Array  # The variables that CVXPY added.
    written: Mapping[int, Constraint]  # The user's constraints in their order, by CVXPY's id.
    outputs: tuple[Output, ...]
    maximise: bool
    norm: Coefficients | None  # If given, a and b: the user's objective is a √(the above) + b.


def summed(row: Array, column: Array, values: Coefficients) -> Entries:
    """In row-major order, with repeats added and with zeros left out."""
    width = column.max(initial=0) + 1
    positions, slot = np.unique(row.astype(np.int64) * width + column, return_inverse=True)
    values = placed(values, slot, len(positions))
    return Entries(positions // width, positions % width, values).where(~is_zero(values))


def placed(values: Coefficients, index: Array, size: int) -> Coefficients:
    """`size` numbers, with each of `values` added at its index."""
    terms = values.tocoo()
    result = sp.csr_array((terms.data, (index[terms.row], terms.col)), (size, values.shape[1]))
    result.eliminate_zeros()  # Zero times an infinite limit would be NaN.
    return result


def scaled(values: Coefficients, factors: Array) -> Coefficients:
    data = values.data * np.repeat(factors, np.diff(values.indptr))
    return sp.csr_array((data, values.indices, values.indptr), values.shape)


def is_zero(values: Coefficients) -> Array:
    return np.diff(values.indptr) == 0


def constants(values: Coefficients) -> Array:
    """Each number, or zero where it depends on a parameter."""
    last = values[:, [-1]]
    return np.where(np.diff(values.indptr) == np.diff(last.indptr), last.toarray()[:, 0], 0.0)
