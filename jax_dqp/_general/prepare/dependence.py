"""Rows that follow from the equalities. Solvers reject them, or take their rounding errors for
constraints."""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from jax_dqp._core.problem import Array, to_dense
from jax_dqp._core.rounding import FLOAT32_ROUNDING, resolution
from jax_dqp._core.runtime import cache
from jax_dqp._general.prepare.structure import Structure

_SPARSE_ENTRIES = 40_000  # A dense QR factorisation of this many takes milliseconds.
# A unit row this close to the span of others is in it. The same holds in float64, where solvers
# cannot tell such rows apart; the check still covers a row that they were spared.
_DEPENDENT = resolution(FLOAT32_ROUNDING)


class _Span(NamedTuple):
    groups: Array  # Independent equality rows.
    basis: Array  # Orthonormal columns that span them, over the variables that are not fixed.


def can_analyse(structure: Structure, equality: Array) -> bool:
    """Whether a dense QR factorisation of the equalities is cheap beside the solve."""
    if equality.ndim > 1:  # An example with dependent rows leaves its stack anyway.
        return False
    entries = np.count_nonzero(equality[structure.n :]) * structure.n
    return structure.dense or bool(entries <= _SPARSE_ENTRIES)


def independent_equalities(structure: Structure, equality: Array) -> Array:
    """The equality rows that do not follow from the others and the fixed variables."""
    return _span(structure, equality).groups


def constant_rows(
    structure: Structure, equality: Array, limit: Array
) -> tuple[Array, Array, Array]:
    """The inequality rows that the equalities hold constant: groups, values, and terms' size."""
    n, (independent, basis) = structure.n, _span(structure, equality)
    free = ~equality[:n]
    padded = np.zeros((n, basis.shape[1]))
    padded[free] = basis
    squares = structure.M**2 if structure.dense else structure.M.power(2)
    outside = squares @ free - ((structure.M @ padded) ** 2).sum(axis=1)
    rows = np.flatnonzero((outside <= _DEPENDENT**2 * (squares @ np.ones(n))) & ~equality[n:])
    z = np.where(free, 0.0, limit[:n])
    if rows.size and independent.size:
        A = structure.M[independent - n]
        z += padded @ np.linalg.solve(A @ padded, limit[independent] - A @ z)
    size = structure.row_sums[n + rows] * np.abs(z).max()
    return n + rows, structure.M[rows] @ z, size


def _span(structure: Structure, equality: Array) -> _Span:
    def factorise() -> _Span:
        n = structure.n
        groups = n + np.flatnonzero(equality[n:])
        rows = to_dense(structure.M[groups - n])
        rows = (rows / np.linalg.norm(rows, axis=1, keepdims=True))[:, ~equality[:n]]
        if not rows.size:
            return _Span(groups[:0], np.zeros((rows.shape[1], 0)))
        Q, R, order = scipy.linalg.qr(rows.T, mode="economic", pivoting=True)
        rank = np.count_nonzero(np.abs(R.diagonal()) > _DEPENDENT)
        return _Span(groups[np.sort(order[:rank])], Q[:, :rank])

    return cache.cached((_Span, structure.serial), [equality], factorise)
