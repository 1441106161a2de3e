"""Equilibration. Every factor is a power of two, so scaling adds no rounding error."""

from typing import NamedTuple

import numpy as np

from jax_dqp._core.problem import Array
from jax_dqp._general.operators import Sparsity

_PASSES = 12  # Each takes the root of the imbalance, so these cover the range of float64.
_EVEN = 0.6, 1.7  # Norms that rounding the factors to powers of two could not improve.


class Scaling(NamedTuple):
    """The scaled matrices are `cost * column P column` and `row M column`."""

    column: Array
    row: Array
    cost: Array


def nearest_power_of_two(values: Array | float) -> Array:
    return np.ldexp(0.5, np.frexp(np.sqrt(2) * values)[1])


def equilibrate(curvature: Array, M: Sparsity, values: Array) -> Scaling:
    """Ruiz's iteration on the KKT matrix.

    It starts from unit rows and a unit typical curvature, so the result does not depend on how
    the caller scaled the rows or the objective. A semidefinite P has no entry above its
    diagonal's, so `curvature`, the diagonal, stands for it.
    """
    curvature, magnitudes = np.abs(curvature), np.abs(values).ravel()
    rows, columns = M.positions(values)
    row, column = np.zeros((M.shape[0], *values.shape[1:])), np.zeros(curvature.shape)
    np.maximum.at(row.ravel(), rows, magnitudes)
    row, column[M.columns] = 1 / _or_one(row), 1.0
    # A variable in no row has no say in how the objective compares with the rows.
    telling = curvature * column
    cost = np.exp(-np.log(_or_one(telling)).sum(axis=0) / _or_one((telling > 0).sum(axis=0)))
    column[:] = 1.0
    for _ in range(_PASSES):
        entries = magnitudes * row.take(rows) * column.take(columns)
        column_norm, row_norm = cost * curvature * column**2, np.zeros(row.shape)
        np.maximum.at(column_norm.ravel(), columns, entries)
        np.maximum.at(row_norm.ravel(), rows, entries)
        column_norm, row_norm = _or_one(column_norm), _or_one(row_norm)
        uneven = _is_uneven(column_norm) | _is_uneven(row_norm)
        if not uneven.any():
            break
        column /= np.where(uneven, np.sqrt(column_norm), 1.0)
        row /= np.where(uneven, np.sqrt(row_norm), 1.0)
    column = nearest_power_of_two(column)
    cost = nearest_power_of_two(1 / _or_one((curvature * column**2).max(axis=0)))
    return Scaling(column, nearest_power_of_two(row), cost)


def _is_uneven(norms: Array) -> Array:
    return np.asarray(((norms <= _EVEN[0]) | (norms >= _EVEN[1])).any(axis=0))


def _or_one(norms: Array) -> Array:
    return norms + (norms == 0)
