"""Lays a `Model` out as the arguments of `solve_qp`. The first call in each type does it."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from jax_dqp._core.problem import NO_LIMIT, Array
from jax_dqp._cvxpy.affine import Affine, affine
from jax_dqp._cvxpy.bounds import find_bounds, fix_epigraphs
from jax_dqp._cvxpy.model import Coefficients, Entries, Model, Output, placed
from jax_dqp._cvxpy.residuals import Residuals, find_residuals

# Matrices are dense if all together have this few entries, or this many times the stored ones.
_SMALL = 16_384
_FILL = 4


class Pattern(NamedTuple):
    shape: tuple[int, int]
    positions: Array | None  # Row-major and sorted. None is dense.

    @property
    def size(self) -> int:
        return self.shape[0] * self.shape[1] if self.positions is None else len(self.positions)

    def slots(self, row: Array, column: Array) -> Array:
        flat = (row * self.shape[1] + column).ravel()
        return flat if self.positions is None else np.searchsorted(self.positions, flat)


class Squares(NamedTuple):
    """`Pairs` or `Blocks` of `residuals.py`, and where they add to P and q."""

    factors: tuple[Affine, ...]
    in_P: Array
    in_q: Array


class Triangles(NamedTuple):
    """`Blocks` whose residuals are Rz + d, and where R and d go in A and b."""

    squares: Squares
    in_A: Array
    in_b: Array


class Sparse(NamedTuple):
    values: Affine
    indices: Array


class Cost(NamedTuple):
    """The model's objective in its own variables, of which the substituted ones are Mz + c."""

    P: Sparse
    q: Affine
    offset: Affine
    M: Sparse
    c: Affine
    norm: Affine | None
    solved: Array  # The variable of each of the first entries of z.
    is_substituted: Array


class Program(NamedTuple):
    patterns: dict[str, Pattern]  # Of P, and of A and C if they have rows.
    arguments: dict[str, Affine]
    cost: Cost
    pairs: Squares
    products: list[Squares]
    triangles: list[Triangles]
    rows: dict[str, Array]  # The model's rows in A and in C.
    outputs: tuple[Output, ...]  # A dual's index is into lam followed by mu.


def lay_out(model: Model, elastic: bool, in_float64: bool) -> Program:
    edges = np.cumsum([0, *(x.stored for x in model.parameters)])

    def mapped(*values: Coefficients) -> tuple[Affine, ...]:
        return tuple(affine(x, edges) for x in values)

    # A bound cannot be soft, and shares its multiplier with the opposite one.
    removable = np.ones(len(model.is_equality), bool)
    for dual in (x for x in model.outputs if x.is_dual):
        removable[dual.place] = False
    for constraint in model.written.values() if elastic else ():
        removable[constraint.rows] = False
    model, fixed_rows, fixed = fix_epigraphs(model, removable)
    residuals = find_residuals(model, in_float64)
    bounds = {"ub": find_bounds(model, removable, 1), "lb": find_bounds(model, removable, -1)}
    cost = _cost(model, residuals, fixed, edges)
    model, new_rows = _with_new_residuals(model, [x.i.size for x in residuals.triangles])

    stays, is_row = np.ones(len(model.is_auxiliary), bool), np.ones(len(model.is_equality), bool)
    stays[fixed] = stays[residuals.variables] = False
    for gone in (fixed_rows, residuals.rows, *(x.row for x in bounds.values())):
        is_row[gone] = False
    n, variable = int(stays.sum()), np.append(np.cumsum(stays) - 1, -1)
    kinds = {"A": is_row & model.is_equality, "C": is_row & ~model.is_equality}
    rows = {name: np.flatnonzero(chosen) for name, chosen in kinds.items() if chosen.any()}

    P = model.P.where(stays[model.P.row])
    matrices = {"P": Entries(variable[P.row], variable[P.column], P.values)}
    for name, chosen in rows.items():
        G = model.G.where(np.isin(model.G.row, chosen))
        matrices[name] = Entries(np.searchsorted(chosen, G.row), variable[G.column], G.values)
    pairs = [variable[i] for i in residuals.pairs.i]
    blocks = residuals.products + residuals.triangles
    columns = [variable[block.i] for block in blocks]
    squares = [pairs, *([i[:, :, None], i[:, None, :]] for i in columns)]
    triangles = [
        [np.searchsorted(rows["A"], new).reshape(*x.i.shape, 1), variable[x.i][:, None, :]]
        for x, new in zip(residuals.triangles, new_rows, strict=True)
    ]
    positions = {name: x.row * n + x.column for name, x in matrices.items()}
    for name, parts in {"P": squares, "A": triangles}.items():
        if parts:
            every = [positions[name], *((i * n + j).ravel() for i, j in parts)]
            positions[name] = np.unique(np.concatenate(every))
    patterns = _patterns(positions, {"P": n} | {name: len(x) for name, x in rows.items()}, n)

    arguments = {"q": model.q[stays]}
    for name, (row, column, values) in matrices.items():
        arguments[name] = placed(values, patterns[name].slots(row, column), patterns[name].size)
    for name, chosen in rows.items():
        arguments["b" if name == "A" else "d"] = model.h[chosen]
    for name, found in bounds.items():
        if len(found.row):
            absent = 2 * NO_LIMIT * (1 if name == "ub" else -1)
            arguments[name] = _filled(found.limit, variable[found.variable], n, absent)

    multiplier = np.full(len(is_row), -1)
    multiplier[np.concatenate([fixed[:0], *rows.values()])] = np.arange(is_row.sum())
    w, _, m, c = residuals.pairs
    terms = [
        Squares(mapped(block.w, block.M, block.c), patterns["P"].slots(*square), i)
        for block, square, i in zip(blocks, squares[1:], columns, strict=True)
    ]
    return Program(
        patterns=patterns,
        arguments=dict(zip(arguments, mapped(*arguments.values()), strict=True)),
        cost=cost,
        pairs=Squares(mapped(w, *m, c), patterns["P"].slots(*pairs), pairs[0]),
        products=terms[: len(residuals.products)],
        triangles=[
            Triangles(own, patterns["A"].slots(row, column), row.ravel())
            for own, (row, column) in zip(terms[len(residuals.products) :], triangles, strict=True)
        ],
        rows=rows,
        outputs=tuple(
            Output(np.asarray((multiplier if is_dual else variable)[index]), is_dual)
            for index, is_dual in model.outputs
        ),
    )


def _cost(model: Model, residuals: Residuals, fixed: Array, edges: Array) -> Cost:
    def sparse(x: Entries) -> Sparse:
        return Sparse(affine(x.values, edges), np.stack([x.row, x.column], 1).astype(np.int32))

    every = np.arange(len(model.is_auxiliary))
    is_substituted = np.isin(every, residuals.variables)
    # To tell whether a norm is zero takes the size of every residual's terms.
    M = residuals.M.where(is_substituted[residuals.M.row] | (model.norm is not None))
    return Cost(
        P=sparse(model.P),
        q=affine(model.q, edges),
        offset=affine(model.offset, edges),
        M=sparse(M),
        c=affine(residuals.c, edges),
        norm=None if model.norm is None else affine(model.norm, edges),
        solved=np.setdiff1d(every[~is_substituted], fixed),
        is_substituted=is_substituted,
    )


def _with_new_residuals(model: Model, counts: list[int]) -> tuple[Model, list[Array]]:
    """Adds variables t that cost ½ t², each with a row -t = 0 for a call to complete."""
    if not counts:
        return model, []
    size = sum(counts)
    t, rows = len(model.is_auxiliary) + np.arange(size), len(model.is_equality) + np.arange(size)
    zeros = sp.csr_array((size, model.q.shape[1]))
    ones = _filled(zeros[:0], t[:0], size, 1.0)

    def joined(x: Entries, row: Array, values: Coefficients) -> Entries:
        values = sp.vstack([x.values, values], "csr")
        return Entries(np.append(x.row, row), np.append(x.column, t), values)

    return model._replace(
        P=joined(model.P, t, ones),
        q=sp.vstack([model.q, zeros], "csr"),
        G=joined(model.G, rows, -ones),
        h=sp.vstack([model.h, zeros], "csr"),
        is_equality=np.append(model.is_equality, np.ones(size, bool)),
        is_auxiliary=np.append(model.is_auxiliary, np.ones(size, bool)),
    ), np.split(rows, np.cumsum(counts)[:-1])


def _patterns(positions: dict[str, Array], heights: dict[str, int], n: int) -> dict[str, Pattern]:
    stored = sum(map(len, positions.values()))
    dense = n * sum(heights.values()) <= max(_SMALL, _FILL * stored)
    return {
        name: Pattern((height, n), None if dense else positions[name])
        for name, height in heights.items()
    }


def _filled(values: Coefficients, index: Array, size: int, absent: float) -> Coefficients:
    rest = np.setdiff1d(np.arange(size), index)
    last = np.full(len(rest), values.shape[1] - 1)
    filling = sp.csr_array((np.full(len(rest), absent), (rest, last)), (size, values.shape[1]))
    return placed(values, index, size) + filling
