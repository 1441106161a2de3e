"""Equilibration: scales the variables, the rows and the objective so that entries are about 1.

`structure.py` applies it once the rows are merged, and every later step works in the scaled units.
Each factor is a power of two, so scaling adds no rounding error.
"""

from typing import NamedTuple

import numpy as np

from jax_dqp._core.problem import Array
from jax_dqp._general.operators import Sparsity

# The most passes of Ruiz's iteration. Each takes the square root of the imbalance, so these cover
# the range of float64. Fewer would leave extreme data unbalanced, and more would never be used.
_PASSES = 12
# The iteration ends once every row's and column's largest entry lies between these. A narrower
# range would be undone by rounding the factors to powers of two, and a wider one stops too early.
_LEAST_NORM, _MOST_NORM = 0.6, 1.7


class Scaling(NamedTuple):
    """For D = diag(column) and E = diag(row), the scaled matrices are cost · DPD and EMD."""

    column: Array
    row: Array
    cost: Array


def nearest_power_of_two(values: Array | float) -> Array:
    """2^round(log₂ value), for positive values."""
    return np.ldexp(0.5, np.frexp(np.sqrt(2) * values)[1])


def equilibrate(P_diagonal: Array, M: Sparsity, values: Array) -> Scaling:
    """Ruiz's iteration on [[P, M'], [M, 0]], for one example or for each of a bundle.

    A pass divides each row and column by the square root of its largest entry. The diagonal stands
    for all of P, since |Pᵢⱼ| ≤ √(PᵢᵢPⱼⱼ) if P is semidefinite. The start has unit rows and a unit
    typical curvature, so the result does not depend on how the caller scaled rows or objective.
    """
    curvature, magnitudes = np.abs(P_diagonal), np.abs(values).ravel()
    rows, columns = M.flat_positions(values)
    given_row_norm = np.zeros((M.shape[0], *values.shape[1:]))
    np.maximum.at(given_row_norm.ravel(), rows, magnitudes)
    row, column = 1 / _or_one(given_row_norm), np.ones(curvature.shape)
    first_cost = _inverse_typical_curvature(curvature, M)
    for _ in range(_PASSES):
        entries = magnitudes * row.take(rows) * column.take(columns)
        column_norm, row_norm = first_cost * curvature * column**2, np.zeros(row.shape)
        np.maximum.at(column_norm.ravel(), columns, entries)
        np.maximum.at(row_norm.ravel(), rows, entries)
        column_norm, row_norm = _or_one(column_norm), _or_one(row_norm)
        # An example that is balanced stops, so that it gets the scaling that it would get alone.
        uneven = _is_uneven(column_norm) | _is_uneven(row_norm)
        if not uneven.any():
            break
        column /= np.where(uneven, np.sqrt(column_norm), 1.0)
        row /= np.where(uneven, np.sqrt(row_norm), 1.0)
    column = nearest_power_of_two(column)
    largest_curvature = (curvature * column**2).max(axis=0)
    cost = nearest_power_of_two(1 / _or_one(largest_curvature))
    return Scaling(column, nearest_power_of_two(row), cost)


def _inverse_typical_curvature(curvature: Array, M: Sparsity) -> Array:
    """1 over the geometric mean of the nonzero curvatures of the variables that are in some row.

    The other variables say nothing about how the objective compares with the rows.
    """
    in_a_row = np.zeros(curvature.shape)
    in_a_row[M.columns] = 1.0
    counted = curvature * in_a_row
    return np.exp(-np.log(_or_one(counted)).sum(axis=0) / _or_one((counted > 0).sum(axis=0)))


def _is_uneven(norms: Array) -> Array:
    """For each example, whether some norm is outside the range that counts as balanced."""
    return np.asarray(((norms <= _LEAST_NORM) | (norms >= _MOST_NORM)).any(axis=0))


def _or_one(values: Array) -> Array:
    """Replaces each 0 by 1."""
    return values + (values == 0)
