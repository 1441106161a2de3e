"""Finds the rows that are linear combinations of the equalities, by a pivoted QR factorisation.

Some solvers reject dependent equalities, so `handoff.py` gives them only independent ones. An
inequality that depends on the equalities has the same value at every feasible z, and `limits.py`
drops its limit if that is the value. Everything here is for one example, in scaled units, and
`equality` is a mask over the groups. A variable whose own group is an equality is *fixed*.
"""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from jax_dqp._core.problem import Array, to_dense
from jax_dqp._core.rounding import FLOAT32_ROUNDING, resolution
from jax_dqp._core.runtime import cache
from jax_dqp._general.prepare.structure import Structure

# The equalities of a sparse problem are analysed if, made dense, they have at most this many
# entries. That takes milliseconds. Above it, the analysis could cost more than the solve.
SPARSE_ENTRIES = 40_000
# A row of unit length that is this close to the span of others counts as in it, even in float64.
# Solvers cannot tell closer rows apart, and our own check covers every row.
_DEPENDENT = resolution(FLOAT32_ROUNDING)


class ConstantRows(NamedTuple):
    """The inequality rows whose value the equalities determine."""

    groups: Array
    values: Array
    scale: Array  # A bound on |row|'|z|, which the rounding in a value is relative to.


class _Span(NamedTuple):
    """The row space of the equalities, over the variables that are not fixed."""

    groups: Array  # Independent equality rows that span it.
    basis: Array  # Orthonormal columns that span it.


def can_analyse(structure: Structure, equality: Array) -> bool:
    """Whether a dense QR factorisation of the equalities is cheap beside the solve."""
    entries = np.count_nonzero(equality[structure.n :]) * structure.n
    return structure.dense or bool(entries <= SPARSE_ENTRIES)


def independent_equalities(structure: Structure, equality: Array) -> Array:
    """The groups of the equality rows that do not follow from others and the fixed variables."""
    return _span(structure, equality).groups


def constant_rows(structure: Structure, equality: Array, limit: Array) -> ConstantRows:
    """The inequality rows that lie in the equalities' span. `limit` has each equality's value.

    For an orthonormal basis Q of that span, a row r is at a squared distance ‖r‖² - ‖Q'r‖² from it.
    The values are taken at the z of least norm that satisfies the equalities.
    """
    n, span = structure.n, _span(structure, equality)
    free = ~equality[:n]
    Q = np.zeros((n, span.basis.shape[1]))
    Q[free] = span.basis
    squares = structure.M**2
    squared_distance = squares @ free - ((structure.M @ Q) ** 2).sum(axis=1)
    in_span = squared_distance <= _DEPENDENT**2 * (squares @ np.ones(n))
    rows = np.flatnonzero(in_span & ~equality[n:])
    z = np.where(free, 0.0, limit[:n])
    if rows.size and span.groups.size:
        A = structure.M[span.groups - n]
        z += Q @ np.linalg.solve(A @ Q, limit[span.groups] - A @ z)
    scale = structure.one_norms[n + rows] * np.abs(z).max()
    return ConstantRows(n + rows, structure.M[rows] @ z, scale)


def _span(structure: Structure, equality: Array) -> _Span:
    """The factorisation, which is cached for each structure and set of equalities."""

    def factorise() -> _Span:
        n = structure.n
        groups = n + np.flatnonzero(equality[n:])
        rows = to_dense(structure.M[groups - n])
        unit_rows = rows / np.linalg.norm(rows, axis=1, keepdims=True)
        on_free = unit_rows[:, ~equality[:n]]
        if not on_free.size:
            return _Span(groups[:0], np.zeros((on_free.shape[1], 0)))
        Q, R, order = scipy.linalg.qr(on_free.T, mode="economic", pivoting=True)
        rank = np.count_nonzero(np.abs(R.diagonal()) > _DEPENDENT)
        return _Span(groups[np.sort(order[:rank])], Q[:, :rank])

    return cache.cached((_Span, structure.serial), [equality], factorise, of_values=True)
