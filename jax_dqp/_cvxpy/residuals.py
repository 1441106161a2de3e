"""Substitutes the variables that CVXPY adds for what is squared.

CVXPY writes |Mz + c|² as |t|² with t = Mz + c. That can double a problem, and leaves P singular.
But M'M has the square of M's condition number, so it is formed only where that is known to be low.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from jax_dqp._core.problem import Array
from jax_dqp._cvxpy.model import Coefficients, Entries, Model, constants, is_zero, placed, scaled

_FILL = 4  # A dense block may hold this many times the entries that it replaces.
# Of M'M with a unit diagonal. Forming it then costs at most six of float64's sixteen digits.
_LEAST_EIGENVALUE = 1e-6
_TALL = 2  # With this many rows for each column, a block is worth shortening to a triangle.


class Pairs(NamedTuple):
    """Terms ½ w (m₀ z[i₀] + c₀) (m₁ z[i₁] + c₁), each beside its mirror image."""

    w: Coefficients
    i: tuple[Array, Array]
    m: tuple[Coefficients, Coefficients]
    c: Coefficients  # c₁. The mirror image has c₀.


class Blocks(NamedTuple):
    """Terms ½ Σ w (M z[i] + c)², for dense matrices M of one shape."""

    w: Coefficients  # Blocks by rows, flattened, as is c.
    i: Array  # Blocks by columns.
    M: Coefficients
    c: Coefficients
    t: Array  # Blocks by rows: the variables that the rows define.

    def where(self, keep: Array) -> "Blocks":
        w, M, c = (x[np.repeat(keep, x.shape[0] // len(keep))] for x in (self.w, self.M, self.c))
        return Blocks(w, self.i[keep], M, c, self.t[keep])


class Residuals(NamedTuple):
    pairs: Pairs
    products: list[Blocks]  # To be multiplied out.
    triangles: list[Blocks]  # To be shortened to one residual for each column.
    rows: Array  # What the terms above replace.
    variables: Array
    M: Entries  # With c, the definition of every such variable, substituted or not.
    c: Coefficients


def find_residuals(model: Model, in_float64: bool) -> Residuals:
    """Float32 has no digits to spare, so it substitutes only rows of one entry."""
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
    in_blocks = _fill_little(M.where(((length > 1) & is_uncoupled)[M.row] & in_float64), n)
    diagonal = P.where(P.row == P.column)
    w = placed(diagonal.values, diagonal.row, n)
    blocks = _blocks(w, M, c, in_blocks)

    # The curvature that each variable has whatever the parameters, shared among its blocks.
    weights, single = constants(w) * is_uncoupled, M.where(in_pairs[M.row])
    through_pairs = weights[single.row] * constants(single.values) ** 2
    users = np.bincount(np.concatenate([t[:0], *(x.i.ravel() for x in blocks)]), minlength=n)
    ridge = (weights + np.bincount(single.column, through_pairs, n)) / np.maximum(users, 1)
    products, triangles = [], []
    for block in blocks:
        is_safe = _is_well_conditioned(block, ridge)
        if is_safe.any():
            products.append(block.where(is_safe))
        if not is_safe.all() and block.t.shape[1] >= _TALL * block.i.shape[1]:
            triangles.append(block.where(~is_safe))
    variables = np.concatenate(
        [np.flatnonzero(in_pairs), *(x.t.ravel() for x in products + triangles)]
    )
    pairs = _pairs(P.where(in_pairs[P.row]), single, c, model)
    return Residuals(pairs, products, triangles, row_of[variables], variables, M, c)


def _is_well_conditioned(blocks: Blocks, ridge: Array) -> Array:
    """For each block, whether M'WM with the ridge is so for every value of the parameters."""
    (count, width), height = blocks.i.shape, blocks.t.shape[1]
    w, M = constants(blocks.w), constants(blocks.M)
    fixed_w, fixed_M = (
        (is_zero(x) | (value != 0)).reshape(count, -1).all(axis=1)
        for x, value in [(blocks.w, w), (blocks.M, M)]
    )
    # One weight on a whole block changes nothing but how much a ridge counts beside it.
    firsts = np.repeat(np.arange(count) * height, height)
    one_weight = is_zero(blocks.w - blocks.w[firsts]).reshape(count, -1).all(axis=1)
    w = np.where(fixed_w[:, None], w.reshape(count, height), 1)
    M = M.reshape(count, height, width)
    with np.errstate(all="ignore"):
        gram = (w[:, :, None] * M).swapaxes(1, 2) @ M
        gram += (ridge[blocks.i] * fixed_w[:, None])[:, :, None] * np.eye(width)
        root = np.sqrt(gram.diagonal(axis1=1, axis2=2))
        gram = gram / root[:, :, None] / root[:, None, :]
    is_safe = fixed_M & (fixed_w | one_weight) & np.isfinite(gram).all(axis=(1, 2))
    is_safe[is_safe] = np.linalg.eigvalsh(gram[is_safe])[:, 0] >= _LEAST_EIGENVALUE
    return is_safe


def _components(first: Array, second: Array, size: int) -> Array:
    graph = sp.csr_array((np.ones(len(first)), (first, second)), (size, size))
    return connected_components(graph, directed=False)[1].astype(np.int64)


def _pairs(W: Entries, M: Entries, c: Coefficients, model: Model) -> Pairs:
    n = c.shape[0]
    # A constant residual has m = 0, on any variable that stays.
    i = np.full(n, np.argmin(model.is_auxiliary))
    i[M.row] = M.column
    m = placed(M.values, M.row, n)
    return Pairs(W.values, (i[W.row], i[W.column]), (m[W.row], m[W.column]), c[W.column])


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
        t, i = rows % n, (columns % n).reshape(-1, s)
        result.append(Blocks(w[t], i, dense, c[t], t.reshape(-1, r)))
    return result
