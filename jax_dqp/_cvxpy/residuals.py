"""Substitutes the variables that CVXPY adds for what is squared.

CVXPY writes |Mz + c|² as |t|² with t = Mz + c. That can double a problem, and leaves P singular.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from jax_dqp._core.problem import Array
from jax_dqp._cvxpy.model import Coefficients, Entries, Model, constants, is_zero, placed, scaled

_FILL = 4  # A dense block may hold this many times the entries that it replaces.


class Pairs(NamedTuple):
    """Terms ½ w (m₀ z[i₀] + c₀) (m₁ z[i₁] + c₁), each beside its mirror image."""

    w: Coefficients
    i: tuple[Array, Array]
    m: tuple[Coefficients, Coefficients]
    c: tuple[Coefficients, Coefficients]


class Blocks(NamedTuple):
    """Terms ½ Σ w (M z[i] + c)², for dense matrices M of one shape."""

    w: Coefficients  # Blocks by rows, flattened, as is c.
    i: Array  # Blocks by columns.
    M: Coefficients
    c: Coefficients


class Residuals(NamedTuple):
    pairs: Pairs
    blocks: list[Blocks]
    rows: Array  # What the terms above replace.
    variables: Array


def find_residuals(model: Model, multiply_out: bool) -> Residuals:
    """`multiply_out` allows M'M for rows of several entries, which squares M's condition number."""
    G, P, n = model.G, model.P, len(model.is_auxiliary)
    is_added = np.ones(len(model.is_equality), bool)
    for constraint in model.written.values():
        is_added[constraint.rows] = False
    is_squared = np.bincount(P.row, minlength=n) > 0
    is_used_once = is_zero(model.q) & (np.bincount(G.column, minlength=n) == 1)
    pivots = G.where(
        (model.is_auxiliary & is_squared & is_used_once)[G.column]
        & (is_added & model.is_equality)[G.row]
        & (constants(G.values) != 0)
    )
    rows, first = np.unique(pivots.row, return_index=True)
    t, pivot = pivots.column[first], constants(pivots.values)[first]

    # From here on, a row of M and c has the number of the variable that it defines.
    defined, row_of = np.full(len(is_added), -1), np.full(n, -1)
    defined[rows], row_of[t] = t, rows
    inverse = np.zeros(len(is_added))
    inverse[rows] = 1 / pivot
    M = G.where((defined[G.row] >= 0) & (defined[G.row] != G.column))
    M = Entries(defined[M.row], M.column, scaled(M.values, -inverse[M.row]))
    c = placed(scaled(model.h[rows], 1 / pivot), t, n)

    length = np.bincount(M.row, minlength=n)
    coupled = _components(P.row, P.column, n)
    is_short = (row_of >= 0) & (length <= 1)
    in_pairs = ~np.isin(coupled, coupled[~is_short])
    is_uncoupled = np.bincount(coupled)[coupled] == 1
    in_blocks = _fill_little(M.where(((length > 1) & is_uncoupled)[M.row] & multiply_out), n)
    variables = np.flatnonzero(in_pairs | (in_blocks >= 0))
    diagonal = P.where(P.row == P.column)
    return Residuals(
        _pairs(P.where(in_pairs[P.row]), M.where(in_pairs[M.row]), c, model),
        _blocks(placed(diagonal.values, diagonal.row, n), M, c, in_blocks),
        row_of[variables],
        variables,
    )


def _components(first: Array, second: Array, size: int) -> Array:
    graph = sp.csr_array((np.ones(len(first)), (first, second)), (size, size))
    return connected_components(graph, directed=False)[1].astype(np.int64)


def _pairs(W: Entries, M: Entries, c: Coefficients, model: Model) -> Pairs:
    n = c.shape[0]
    # A constant residual has m = 0, on any variable that stays.
    i = np.full(n, np.argmin(model.is_auxiliary))
    i[M.row] = M.column
    m = placed(M.values, M.row, n)
    return Pairs(
        W.values, (i[W.row], i[W.column]), (m[W.row], m[W.column]), (c[W.row], c[W.column])
    )


def _fill_little(M: Entries, n: int) -> Array:
    """The block of each row, or -1: rows linked by their columns, or else a short row alone."""
    linked = _components(M.row, n + M.column, 2 * n)
    height, width, stored = (
        np.bincount(linked[nodes], minlength=2 * n)
        for nodes in (np.unique(M.row), n + np.unique(M.column), M.row)
    )
    is_dense = (width * np.maximum(height, width) <= _FILL * stored) & (stored > 0)
    length = np.bincount(M.row, minlength=n)
    alone = np.where((length > 0) & (length <= _FILL), 2 * n + np.arange(n), -1)
    return np.where(is_dense[linked[:n]], linked[:n], alone)


def _blocks(w: Coefficients, M: Entries, c: Coefficients, block_of: Array) -> list[Blocks]:
    n = len(block_of)
    M = M.where(block_of[M.row] >= 0)
    _, block = np.unique(block_of[M.row], return_inverse=True)
    height, width = (np.bincount(np.unique(block * n + x) // n) for x in (M.row, M.column))
    result = []
    for r, s in np.unique(np.stack([height, width], axis=1), axis=0):
        chosen = ((height == r) & (width == s))[block]
        part = M.where(chosen)
        rows, row = np.unique(block[chosen] * n + part.row, return_inverse=True)
        columns, column = np.unique(block[chosen] * n + part.column, return_inverse=True)
        dense = placed(part.values, row * s + column % s, len(rows) * s)
        result.append(Blocks(w[rows % n], (columns % n).reshape(-1, s), dense, c[rows % n]))
    return result
