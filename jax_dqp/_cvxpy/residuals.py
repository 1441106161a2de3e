"""Decides which residual variables of a model to substitute, for `program.py`.

CVXPY writes ‖Mz + c‖² as ‖t‖² with the equality t = Mz + c. We call the auxiliary variables t
residuals. They can double the size of a problem, and they leave P singular. Substituting them puts
M'M into P, but M'M has the square of M's condition number, and may be far denser than M. So each
residual is treated in one of four ways:

- Pairs. A residual of at most one variable, t = m·z[i] + c, is substituted, which loses nothing.
- Products. A dense block of M that is known to be well conditioned is multiplied out as M'WM, where
  W is the diagonal of P for those residuals.
- Triangles. Any other dense block that is tall is replaced by the square factor R of its QR
  decomposition, which needs only one residual for each column.
- The rest stay as variables.

Nothing is multiplied here, since a product of coefficients is not affine in the parameters. This
file only collects the factors, and `evaluation.py` multiplies them at each call.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from jax_dqp._core.problem import Array
from jax_dqp._cvxpy.model import (
    Coefficients,
    Entries,
    Model,
    constant_or_zero,
    is_zero,
    scale,
    scatter,
)

# The most entries that a dense block of M, or its M'M, may have, over those that M stores there.
# A larger value fills a sparse P, and a smaller one keeps residuals that are cheap to remove.
_MAX_FILL = 4
# The least eigenvalue that M'WM may have once it is scaled to a unit diagonal. Forming it then
# costs about six of float64's sixteen digits at most. A smaller value loses accuracy in z, and a
# larger one keeps more residuals, which only costs time.
_MIN_EIGENVALUE = 1e-6
# The least ratio of rows to columns at which a block becomes a triangle. With a smaller one, a QR
# decomposition at each call removes few residuals. With a larger one, the QP keeps many of them.
_MIN_ROWS_PER_COLUMN = 2


class Pairs(NamedTuple):
    """The terms ½ w (m0·z[i0] + c0)(m1·z[i1] + c1), one for each entry w of P between residuals.

    Every field has one element for each term. A term adds w·m0·m1 to P[i0, i1], and w·m0·c1 to
    q[i0]. P is symmetric, so the term of the transposed entry adds the rest, and c0 is not needed.
    """

    w: Coefficients
    i0: Array
    i1: Array
    m0: Coefficients
    m1: Coefficients
    c1: Coefficients


class Blocks(NamedTuple):
    """The terms ½ (M z[i] + c)' diag(w) (M z[i] + c), for several dense matrices M of one shape.

    The coefficients are flattened, in row-major order, from the shapes given here.
    """

    w: Coefficients  # (blocks, height)
    M: Coefficients  # (blocks, height, width)
    c: Coefficients  # (blocks, height)
    i: Array  # (blocks, width): the variable of each column.
    t: Array  # (blocks, height): the residual of each row.

    def where(self, keep: Array) -> "Blocks":
        """The blocks that the boolean mask `keep` selects."""
        w, M, c = (x[np.repeat(keep, x.shape[0] // len(keep))] for x in (self.w, self.M, self.c))
        return Blocks(w, M, c, self.i[keep], self.t[keep])


class Definitions(NamedTuple):
    """t = Mz + c for every residual. M and c have a row for each of the model's n variables.

    The row of a variable that is not a residual is empty.
    """

    M: Entries  # (n, n)
    c: Coefficients  # (n,)
    row: Array  # (n,): the row of G that defines each variable, or -1 if it is not a residual.


class Substitution(NamedTuple):
    """The terms of the objective that take the place of some residuals."""

    pairs: Pairs
    products: list[Blocks]  # One item for each shape of block.
    triangles: list[Blocks]
    variables: Array  # The residuals that they replace.
    definitions: Definitions  # Of all residuals, whether they are replaced or not.


def plan_substitution(model: Model, in_float64: bool) -> Substitution:
    """Sorts the residuals into pairs, products, triangles and those that stay.

    Float32 has no digits to spare, so it gets only pairs.
    """
    P, n = model.P, len(model.is_auxiliary)
    definitions = _find_definitions(model)
    M, c = definitions.M, definitions.c
    row_length = np.bincount(M.row, minlength=n)

    # Variables that P couples, as a quad_form does, are substituted all together or not at all.
    component = _components(P.row, P.column, n)
    is_short = (definitions.row >= 0) & (row_length <= 1)
    in_pairs = ~np.isin(component, component[~is_short])
    M_of_pairs = M.where(in_pairs[M.row])
    pairs = _pairs(P.where(in_pairs[P.row]), M_of_pairs, c, model)

    # A block has a diagonal W, so it takes only residuals that P couples to no other variable.
    is_uncoupled = np.bincount(component)[component] == 1
    may_join_block = (row_length > 1) & is_uncoupled & in_float64
    diagonal = P.where(P.row == P.column)
    w = scatter(diagonal.values, diagonal.row, n)
    block_of_row = _group_rows(M.where(may_join_block[M.row]), n)
    by_shape = _dense_blocks(w, M, c, block_of_row)

    ridge = _ridge(constant_or_zero(w) * is_uncoupled, M_of_pairs, by_shape)
    products, triangles = [], []
    for blocks in by_shape:
        is_safe = _is_well_conditioned(blocks, ridge)
        is_tall = blocks.t.shape[1] >= _MIN_ROWS_PER_COLUMN * blocks.i.shape[1]
        if is_safe.any():
            products.append(blocks.where(is_safe))
        if is_tall and not is_safe.all():
            triangles.append(blocks.where(~is_safe))
    replaced = [np.flatnonzero(in_pairs), *(blocks.t.ravel() for blocks in products + triangles)]
    return Substitution(pairs, products, triangles, np.concatenate(replaced), definitions)


def _find_definitions(model: Model) -> Definitions:
    """Finds the residuals, and solves the row g·t + a'z = h of each for t = -a'z/g + h/g.

    A residual is an auxiliary variable that is in P, is not in q, and is in exactly one row. That
    row must be an equality that CVXPY added, and the pivot g must be a constant.
    """
    G, n, row_count = model.G, len(model.is_auxiliary), len(model.is_equality)
    is_added_equality = model.is_equality.copy()
    for constraint in model.user_constraints.values():
        is_added_equality[constraint.rows] = False
    is_only_squared = (np.bincount(model.P.row, minlength=n) > 0) & is_zero(model.q)
    is_candidate = model.is_auxiliary & is_only_squared & (np.bincount(G.column, minlength=n) == 1)
    is_constant = constant_or_zero(G.values) != 0
    pivots = G.where(is_candidate[G.column] & is_added_equality[G.row] & is_constant)
    rows, first = np.unique(pivots.row, return_index=True)  # A row defines only one variable.
    t, g = pivots.column[first], constant_or_zero(pivots.values)[first]

    residual_of_row, row_of_residual = np.full(row_count, -1), np.full(n, -1)
    residual_of_row[rows], row_of_residual[t] = t, rows
    inverse_pivot = np.zeros(row_count)
    inverse_pivot[rows] = 1 / g
    a = G.where((residual_of_row[G.row] >= 0) & (residual_of_row[G.row] != G.column))
    M = Entries(residual_of_row[a.row], a.column, scale(a.values, -inverse_pivot[a.row]))
    return Definitions(M, scatter(scale(model.h[rows], 1 / g), t, n), row_of_residual)


def _pairs(W: Entries, M: Entries, c: Coefficients, model: Model) -> Pairs:
    """The terms of ½ t'Wt for t = Mz + c, where M has at most one entry in each row."""
    n = c.shape[0]
    # A constant residual has m = 0, so any variable that stays will do: the user's first.
    i = np.full(n, np.argmin(model.is_auxiliary))
    i[M.row] = M.column
    m = scatter(M.values, M.row, n)
    return Pairs(W.values, i[W.row], i[W.column], m[W.row], m[W.column], c[W.column])


def _group_rows(M: Entries, n: int) -> Array:
    """A label for the block of each of M's n rows, or -1 for a row that is in no block.

    Rows that are linked by shared columns form one block, if that fills in little. Otherwise each
    of them that is short enough is a block of its own, as the rows of a difference operator are.
    """
    # In this graph, node r is row r and node n + j is column j.
    component = _components(M.row, n + M.column, 2 * n)
    height = np.bincount(component[np.unique(M.row)], minlength=2 * n)
    width = np.bincount(component[n + np.unique(M.column)], minlength=2 * n)
    stored = np.bincount(component[M.row], minlength=2 * n)
    # The dense M has height × width entries, and M'M has width × width.
    fills_little = (width * np.maximum(height, width) <= _MAX_FILL * stored) & (stored > 0)
    # For one row of k entries, the same test is k² ≤ _MAX_FILL·k. Its label is no component's.
    row_length = np.bincount(M.row, minlength=n)
    own_label = np.where((row_length > 0) & (row_length <= _MAX_FILL), 2 * n + np.arange(n), -1)
    return np.where(fills_little[component[:n]], component[:n], own_label)


def _dense_blocks(w: Coefficients, M: Entries, c: Coefficients, label: Array) -> list[Blocks]:
    """Makes a dense block of the rows of M that share a `label`, and stacks those of one shape."""
    n = len(label)
    entries = M.where(label[M.row] >= 0)
    _, block = np.unique(label[entries.row], return_inverse=True)
    # These keys sort the entries by block, and then by row or by column.
    row_key, column_key = block * n + entries.row, block * n + entries.column
    heights, widths = (np.bincount(np.unique(key) // n) for key in (row_key, column_key))
    by_shape = []
    for height, width in np.unique(np.stack([heights, widths], axis=1), axis=0):
        has_shape = ((heights == height) & (widths == width))[block]
        # `row` and `column` count through all the blocks of this shape.
        row_keys, row = np.unique(row_key[has_shape], return_inverse=True)
        column_keys, column = np.unique(column_key[has_shape], return_inverse=True)
        slot = row * width + column % width
        dense = scatter(entries.where(has_shape).values, slot, len(row_keys) * width)
        t, i = row_keys % n, column_keys % n
        by_shape.append(Blocks(w[t], dense, c[t], i.reshape(-1, width), t.reshape(-1, height)))
    return by_shape


def _ridge(weights: Array, M_of_pairs: Entries, by_shape: list[Blocks]) -> Array:
    """The curvature that a block may count on in each variable, whatever the parameters.

    A variable has its own constant entry of P's diagonal, which is in `weights`, and w·m² from each
    constant pair. That is divided equally among the blocks that use it, so that it counts once.
    """
    n = len(weights)
    from_pairs = weights[M_of_pairs.row] * constant_or_zero(M_of_pairs.values) ** 2
    curvature = weights + np.bincount(M_of_pairs.column, from_pairs, n)
    columns = np.concatenate([np.zeros(0, int), *(blocks.i.ravel() for blocks in by_shape)])
    return curvature / np.maximum(np.bincount(columns, minlength=n), 1)


def _is_well_conditioned(blocks: Blocks, ridge: Array) -> Array:
    """For each block, whether M'WM + diag(ridge) is well conditioned whatever the parameters.

    We can know that only if M is constant, and W is constant or a multiple of the identity. Such a
    multiple may be large enough to swamp the ridge, so then M'M is judged alone.
    """
    (count, width), height = blocks.i.shape, blocks.t.shape[1]

    def in_whole_block(holds: Array) -> Any:
        return holds.reshape(count, -1).all(axis=1)

    w_values, M_values = constant_or_zero(blocks.w), constant_or_zero(blocks.M)
    w_is_constant = in_whole_block(is_zero(blocks.w) | (w_values != 0))
    M_is_constant = in_whole_block(is_zero(blocks.M) | (M_values != 0))
    first_row = np.repeat(np.arange(count) * height, height)
    w_is_uniform = in_whole_block(is_zero(blocks.w - blocks.w[first_row]))
    w = np.where(w_is_constant[:, None], w_values.reshape(count, height), 1)
    M = M_values.reshape(count, height, width)
    with np.errstate(all="ignore"):  # An overflow or a zero column makes its block not finite.
        gram = (w[:, :, None] * M).swapaxes(1, 2) @ M
        gram += (ridge[blocks.i] * w_is_constant[:, None])[:, :, None] * np.eye(width)
        root = np.sqrt(gram.diagonal(axis1=1, axis2=2))
        unit_gram = gram / root[:, :, None] / root[:, None, :]
    is_safe = (
        M_is_constant & (w_is_constant | w_is_uniform) & in_whole_block(np.isfinite(unit_gram))
    )
    is_safe[is_safe] = np.linalg.eigvalsh(unit_gram[is_safe])[:, 0] >= _MIN_EIGENVALUE
    return is_safe


def _components(first: Array, second: Array, size: int) -> Array:
    """The connected component of each of `size` nodes, given the edges (first[k], second[k])."""
    graph = sp.csr_array((np.ones(len(first)), (first, second)), (size, size))
    _, labels = connected_components(graph, directed=False)
    return labels.astype(np.int64)
