"""Equilibration: scales the variables, the rows and the objective so that entries are about 1.

`structure.py` applies it once the rows are merged, and every later step works in the scaled units.
Each factor is a power of two, so scaling adds no rounding error.
"""

from typing import NamedTuple

import numpy as np

from jax_dqp._core.problem import Array
from jax_dqp._general.operators import Sparsity

# The most passes of Ruiz's iteration. Each takes the square root of the imbalance, so these cover
# the range of float64.
_PASSES = 12
# The iteration ends once every row's and column's largest entry lies between these, which is about
# what rounding the factors to powers of two leaves.
_LEAST_NORM, _MOST_NORM = 0.6, 1.7


class Scaling(NamedTuple):
    """For D = diag(column) and E = diag(row), the scaled matrices are cost · DPD and EMD."""

    column: Array
    row: Array
    cost: Array


def nearest_power_of_two(values: Array | float) -> Array:
    """2^round(log₂ value), for positive values."""
    return np.ldexp(0.5, np.frexp(2**0.5 * values)[1])


def equilibrate(P_diagonal: Array, M: Sparsity, values: Array) -> Scaling:
    """Ruiz's iteration on [[P, M'], [M, 0]], for one example or for each of a bundle.

    A pass divides each row and column by the square root of its largest entry. The diagonal stands
    for all of P, since |Pᵢⱼ| ≤ √(PᵢᵢPⱼⱼ) if P is semidefinite. The start has unit rows and a unit
    typical curvature, so the result does not depend on how the caller scaled rows or objective.
    """
    curvature, magnitudes, n = np.abs(P_diagonal), np.abs(values).ravel(), M.shape[1]
    at = M.spread(values.shape[1:])
    # Each of these two has an entry for every column, and then for every row.
    factors, norms = np.ones((2, sum(M.shape), *values.shape[1:]))
    column, row, norms[n:] = factors[:n], factors[n:], 0.0
    np.maximum.at(norms[n:].ravel(), at.rows, magnitudes)
    row /= _or_one(norms[n:])
    first_curvature = _inverse_typical_curvature(curvature, M) * curvature
    for _ in range(_PASSES):
        entries = magnitudes * row.take(at.rows) * column.take(at.columns)
        norms[:n], norms[n:] = first_curvature * column**2, 0.0
        np.maximum.at(norms[:n].ravel(), at.columns, entries)
        np.maximum.at(norms[n:].ravel(), at.rows, entries)
        norms += norms == 0
        # An example that is balanced stops, so that it gets the scaling that it would get alone.
        uneven = (norms.min(axis=0) <= _LEAST_NORM) | (norms.max(axis=0) >= _MOST_NORM)
        if not np.count_nonzero(uneven):
            break
        np.divide(factors, np.sqrt(norms), out=factors, where=uneven)
    factors = nearest_power_of_two(factors)
    largest_curvature = (curvature * factors[:n] ** 2).max(axis=0)
    return Scaling(factors[:n], factors[n:], nearest_power_of_two(1 / _or_one(largest_curvature)))


def _inverse_typical_curvature(curvature: Array, M: Sparsity) -> Array:
    """1 over the geometric mean of the nonzero curvatures of the variables that are in some row.

    The other variables say nothing about how the objective compares with the rows.
    """
    counted = curvature.take(M.used_columns, axis=0)
    return np.exp(-np.log(_or_one(counted)).sum(axis=0) / _or_one((counted > 0).sum(axis=0)))


def _or_one(values: Array) -> Array:
    """Replaces each 0 by 1."""
    return values + (values == 0)
