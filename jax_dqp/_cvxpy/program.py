"""Lays a `Model` out as a `Program`: the recipe that a call follows to build its QP.

This is the front end's second step. It runs in NumPy and SciPy, once for each floating type with
and without `elastic`, and needs no value of any parameter. `lay_out`

1. turns rows into bounds (`bounds.py`) and substitutes residual variables (`residuals.py`),
2. numbers the variables and rows that remain, as z and the rows of A and C,
3. fixes the sparsity patterns of P, A and C, and
4. records where each coefficient goes in them, and where each output comes from.

A "slot" is an index into the flat vector of a matrix's stored values.
"""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from jax_dqp._core.problem import NO_LIMIT, Array
from jax_dqp._cvxpy.affine import AffineMap, affine_map
from jax_dqp._cvxpy.bounds import LOWER, UPPER, Bounds, find_bounds, fix_epigraphs
from jax_dqp._cvxpy.model import Coefficients, Entries, Model, Output, scatter
from jax_dqp._cvxpy.residuals import Blocks, Substitution, plan_substitution
from jax_dqp._cvxpy.weights import Weights, find_weights

# P, A and C are all dense if together they then have at most _SMALL_ENTRIES entries, which is the
# fast path's limit, or at most _MAX_FILL times those that they would store as sparse matrices.
# Indices save nothing in a small or full matrix.
_SMALL_ENTRIES = 16_384
_MAX_FILL = 4


class QPData(NamedTuple):
    """One item for each array that a layer passes to `solve_qp`, or None if the QP lacks it."""

    P: Any
    q: Any
    A: Any
    b: Any
    C: Any
    d: Any
    lb: Any
    ub: Any


class Pattern(NamedTuple):
    """The positions that a matrix stores."""

    shape: tuple[int, int]
    positions: Array | None  # Sorted, each as row·width + column. None means a dense matrix.

    @property
    def size(self) -> int:
        return self.shape[0] * self.shape[1] if self.positions is None else len(self.positions)

    def slots(self, row: Array, column: Array) -> Array:
        """The slots of these stored positions, flattened. `row` and `column` broadcast."""
        flat = (row * self.shape[1] + column).ravel()
        return flat if self.positions is None else np.searchsorted(self.positions, flat)


class Patterns(NamedTuple):
    P: Pattern
    A: Pattern
    C: Pattern


class Rows(NamedTuple):
    """The model's rows that become the rows of A and of C, in increasing order."""

    A: Array
    C: Array


class PairTerms(NamedTuple):
    """`residuals.Pairs`, which add w·m0·m1 to the slots `in_P`, and w·m0·c1 to q[in_q]."""

    w: AffineMap
    m0: AffineMap
    m1: AffineMap
    c1: AffineMap
    in_P: Array
    in_q: Array


class BlockTerms(NamedTuple):
    """`residuals.Blocks`, which add M'WM to the slots `in_P`, and M'Wc to q[in_q]."""

    w: AffineMap
    M: AffineMap
    c: AffineMap
    in_P: Array  # Flattened from (blocks, width, width).
    in_q: Array  # (blocks, width)


class TriangleTerms(NamedTuple):
    """Blocks that become new residuals t = Rz + e. R goes in the slots `in_A`, -e in b[in_b]."""

    blocks: BlockTerms
    in_A: Array
    in_b: Array


class SparseMap(NamedTuple):
    """A sparse matrix whose values are affine in the parameters."""

    values: AffineMap
    indices: Array  # (entries, 2): rows and columns.


class Objective(NamedTuple):
    """The model's objective ½ x'Px + q'x + offset before substitution, for `objective.py`.

    x has all of the model's variables. Those that were substituted are Mx + c.
    """

    P: SparseMap
    q: AffineMap
    offset: AffineMap
    M: SparseMap
    c: AffineMap
    norm: AffineMap | None  # As `Model.norm`.
    solved: Array  # x[solved] are the first entries of z. The rest of z are triangles' residuals.
    is_substituted: Array


class Program(NamedTuple):
    """All that a call needs to build the QP from the parameters, and to read its solution."""

    # An `AffineMap` for each array; for a matrix, that of its stored values. The three kinds of
    # terms below are not affine in the parameters, and a call adds them to these.
    affine_parts: QPData
    pairs: PairTerms
    products: list[BlockTerms]
    triangles: list[TriangleTerms]
    patterns: Patterns
    rows: Rows
    objective: Objective
    outputs: tuple[Output, ...]  # The indices are into z, or for a dual into (lam, mu).
    weights: Weights | None


class _Positions(NamedTuple):
    """Positions in a matrix. The two arrays broadcast."""

    row: Array
    column: Array


class _Numbering(NamedTuple):
    """Where the model's variables and rows are in the QP."""

    is_kept: Array  # For each of the model's variables, whether the QP has it.
    variable: Array  # The index in z of each kept variable, then a -1, so that -1 maps to -1.
    multiplier: Array  # The index in (lam, mu) of each kept row.
    rows: Rows


def lay_out(model: Model, elastic: bool, in_float64: bool) -> Program:
    """The program of a model. `elastic` says whether the user's constraints may be made soft."""
    starts = np.cumsum([0, *(parameter.stored_count for parameter in model.parameters)])

    def maps(*vectors: Coefficients | None) -> list[Any]:
        return [None if vector is None else affine_map(vector, starts) for vector in vectors]

    # 1. Simplify.
    removable = _removable_rows(model, elastic)
    fixed = fix_epigraphs(model, removable)
    substitution = plan_substitution(fixed.model, in_float64)
    lower, upper = (find_bounds(fixed.model, removable, side) for side in (LOWER, UPPER))
    extended, triangle_rows = _with_triangle_residuals(fixed.model, substitution.triangles)

    # 2. Number what remains.
    defining_rows = substitution.definitions.row[substitution.variables]
    numbering = _number(
        extended,
        removed_variables=np.concatenate([fixed.variables, substitution.variables]),
        removed_rows=np.concatenate([fixed.rows, defining_rows, lower.row, upper.row]),
    )
    variable, rows, n = numbering.variable, numbering.rows, int(numbering.is_kept.sum())
    kept_P = extended.P.where(numbering.is_kept[extended.P.row])
    P = Entries(variable[kept_P.row], variable[kept_P.column], kept_P.values)
    A, C = (_select_rows(extended.G, chosen, variable) for chosen in rows)

    # 3. Fix the patterns, with room for what the pairs and blocks add at each call.
    def square_of(blocks: Blocks) -> _Positions:
        return _Positions(variable[blocks.i][:, :, None], variable[blocks.i][:, None, :])

    pairs = substitution.pairs
    pairs_in_P = _Positions(variable[pairs.i0], variable[pairs.i1])
    blocks_in_P = map(square_of, substitution.products + substitution.triangles)
    triangles_in_A = [
        _Positions(np.searchsorted(rows.A, new)[:, :, None], square_of(blocks).column)
        for blocks, new in zip(substitution.triangles, triangle_rows, strict=True)
    ]
    patterns = _patterns([P, pairs_in_P, *blocks_in_P], [A, *triangles_in_A], [C], rows, n)

    # 4. Record where everything goes.
    def block_terms(blocks: Blocks) -> BlockTerms:
        w, M, c = maps(blocks.w, blocks.M, blocks.c)
        return BlockTerms(w, M, c, patterns.P.slots(*square_of(blocks)), variable[blocks.i])

    coefficients = QPData(
        P=_stored_values(P, patterns.P),
        q=extended.q[numbering.is_kept],
        A=_stored_values(A, patterns.A) if len(rows.A) else None,
        b=extended.h[rows.A] if len(rows.A) else None,
        C=_stored_values(C, patterns.C) if len(rows.C) else None,
        d=extended.h[rows.C] if len(rows.C) else None,
        lb=_limits(lower, LOWER, variable, n),
        ub=_limits(upper, UPPER, variable, n),
    )
    w, m0, m1, c1 = maps(pairs.w, pairs.m0, pairs.m1, pairs.c1)
    return Program(
        affine_parts=QPData(*maps(*coefficients)),
        pairs=PairTerms(w, m0, m1, c1, patterns.P.slots(*pairs_in_P), pairs_in_P.row),
        products=[block_terms(blocks) for blocks in substitution.products],
        triangles=[
            TriangleTerms(block_terms(blocks), patterns.A.slots(*in_A), in_A.row.ravel())
            for blocks, in_A in zip(substitution.triangles, triangles_in_A, strict=True)
        ],
        patterns=patterns,
        rows=rows,
        objective=_objective(fixed.model, substitution, fixed.variables, starts),
        outputs=tuple(
            Output(np.asarray((numbering.multiplier if is_dual else variable)[indices]), is_dual)
            for indices, is_dual in model.outputs
        ),
        weights=find_weights(model, starts),
    )


def _removable_rows(model: Model, elastic: bool) -> Array:
    """A mask of the rows that may become bounds.

    A bound shares its multiplier with the opposite bound, so a row whose dual is an output must
    stay a row. So must one that may be made soft, since `solve_qp` keeps every bound hard.
    """
    removable = np.ones(len(model.is_equality), bool)
    for dual in (output for output in model.outputs if output.is_dual):
        removable[dual.indices] = False
    for constraint in model.user_constraints.values() if elastic else ():
        removable[constraint.rows] = False
    return removable


def _with_triangle_residuals(model: Model, triangles: list[Blocks]) -> tuple[Model, list[Array]]:
    """Appends a variable t with the cost ½ t², and a row -t = 0, for each column of each block.

    A call completes those rows to Rz - t = -e. Returns the new model, and for each item of
    `triangles` its new rows, of shape (blocks, width).
    """
    if not triangles:
        return model, []
    counts = [blocks.i.size for blocks in triangles]
    size = sum(counts)
    t, rows = len(model.is_auxiliary) + np.arange(size), len(model.is_equality) + np.arange(size)
    zeros = sp.csr_array((size, model.q.shape[1]))
    ones = _constant_at(np.arange(size), 1.0, zeros.shape)

    def with_new_columns(matrix: Entries, row: Array, values: Coefficients) -> Entries:
        stacked = sp.vstack([matrix.values, values], "csr")
        return Entries(np.append(matrix.row, row), np.append(matrix.column, t), stacked)

    extended = model._replace(
        P=with_new_columns(model.P, t, ones),
        q=sp.vstack([model.q, zeros], "csr"),
        G=with_new_columns(model.G, rows, -ones),
        h=sp.vstack([model.h, zeros], "csr"),
        is_equality=np.append(model.is_equality, np.ones(size, bool)),
        is_auxiliary=np.append(model.is_auxiliary, np.ones(size, bool)),
    )
    parts = zip(np.split(rows, np.cumsum(counts)[:-1]), triangles, strict=True)
    return extended, [own.reshape(blocks.i.shape) for own, blocks in parts]


def _number(model: Model, removed_variables: Array, removed_rows: Array) -> _Numbering:
    """Numbers the other variables and rows in their order, the equalities before the rest."""
    is_kept, has_row = np.ones(len(model.is_auxiliary), bool), np.ones(len(model.is_equality), bool)
    is_kept[removed_variables] = has_row[removed_rows] = False
    rows = Rows(
        A=np.flatnonzero(has_row & model.is_equality),
        C=np.flatnonzero(has_row & ~model.is_equality),
    )
    multiplier = np.full(len(has_row), -1)
    multiplier[np.concatenate(rows)] = np.arange(has_row.sum())
    return _Numbering(is_kept, np.append(np.cumsum(is_kept) - 1, -1), multiplier, rows)


def _select_rows(G: Entries, rows: Array, variable: Array) -> Entries:
    """The matrix G[rows], with its columns numbered as z is."""
    chosen = G.where(np.isin(G.row, rows))
    return Entries(np.searchsorted(rows, chosen.row), variable[chosen.column], chosen.values)


def _patterns(in_P: list[Any], in_A: list[Any], in_C: list[Any], rows: Rows, n: int) -> Patterns:
    """Patterns that hold the listed `Entries` and `_Positions`. All are dense, or all sparse."""

    def union(parts: list[Any]) -> Array:
        return np.unique(np.concatenate([(part.row * n + part.column).ravel() for part in parts]))

    positions, heights = [union(in_P), union(in_A), union(in_C)], [n, len(rows.A), len(rows.C)]
    stored = sum(map(len, positions))
    is_dense = n * sum(heights) <= max(_SMALL_ENTRIES, _MAX_FILL * stored)
    matrices = zip(heights, positions, strict=True)
    return Patterns(*(Pattern((height, n), None if is_dense else own) for height, own in matrices))


def _stored_values(matrix: Entries, pattern: Pattern) -> Coefficients:
    """One coefficient for each slot of the pattern, which is zero where the matrix has none."""
    return scatter(matrix.values, pattern.slots(matrix.row, matrix.column), pattern.size)


def _limits(bounds: Bounds, side: int, variable: Array, n: int) -> Coefficients | None:
    """`lb` or `ub`, with no limit for the other variables, or None if there is no bound at all."""
    if not len(bounds.row):
        return None
    bounded = variable[bounds.variable]
    limits = scatter(bounds.limit, bounded, n)
    unbounded = np.setdiff1d(np.arange(n), bounded)
    return limits + _constant_at(unbounded, side * 2 * NO_LIMIT, limits.shape)


def _constant_at(indices: Array, value: float, shape: tuple[int, int]) -> Coefficients:
    """Coefficients that are the constant `value` at `indices`, and zero elsewhere."""
    last_column = np.full(len(indices), shape[1] - 1)
    return sp.csr_array((np.full(len(indices), value), (indices, last_column)), shape)


def _objective(model: Model, substitution: Substitution, fixed: Array, starts: Array) -> Objective:
    """`fixed` are the epigraph variables that were removed, which the objective does not use."""

    def sparse_map(matrix: Entries) -> SparseMap:
        indices = np.stack([matrix.row, matrix.column], axis=1).astype(np.int32)
        return SparseMap(affine_map(matrix.values, starts), indices)

    variables, M = np.arange(len(model.is_auxiliary)), substitution.definitions.M
    is_substituted = np.isin(variables, substitution.variables)
    # To tell whether a norm is zero takes the magnitude of every residual, substituted or not.
    is_needed = is_substituted | (model.norm is not None)
    return Objective(
        P=sparse_map(model.P),
        q=affine_map(model.q, starts),
        offset=affine_map(model.offset, starts),
        M=sparse_map(M.where(is_needed[M.row])),
        c=affine_map(substitution.definitions.c, starts),
        norm=None if model.norm is None else affine_map(model.norm, starts),
        solved=np.setdiff1d(variables[~is_substituted], fixed),
        is_substituted=is_substituted,
    )
