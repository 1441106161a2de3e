"""Checks P and, if asked, removes the curvature that a coarse type put along its flat directions.

A solver would follow a negative eigenvalue of that size to the nearest limit, and a positive one
would give a huge derivative where float64 gives the least-squares one. `_core/rounding.py` says
when the repaired P is used in place of the given one.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from jax_dqp._core.problem import FILLED, Array, Operator
from jax_dqp._core.rounding import ABOVE_NOISE, CONVEXITY, FLOAT64_ROUNDING, curvature_noise
from jax_dqp._core.tolerances import DEFINITE, NOISE
from jax_dqp._general.operators import Sparsity, sparsity_of
from jax_dqp._general.prepare.convexity import is_convex, is_definite

# Eigenvectors are dense, so a block of P must be small, or mostly filled as it is.
_SMALL_BLOCK = 128
# Times the rounding: the most that it is taken to turn a flat direction. Beside a small eigenvalue
# it could turn one further, but then a real slope along it would pass for rounding.
_MAX_TILT = 30


class Flats(NamedTuple):
    """The flat directions of a P whose variables were multiplied by `scale`."""

    directions: Operator  # Orthonormal rows.
    tilt: Array  # How far rounding may have turned each one.
    scale: Array
    noise: float  # The largest curvature that would have been taken for rounding along one.

    def levelled(self, q: Array) -> Array:
        """q without the slopes along them that rounding explains."""
        scaled_q = q.ravel() * self.scale
        slopes = self.directions @ scaled_q
        noise = self.tilt * (abs(self.directions) @ np.abs(scaled_q))
        change = self.directions.T @ (slopes * (np.abs(slopes) <= noise)) / self.scale
        return q - change.reshape(q.shape)


class Curvature(NamedTuple):
    """P as we solve with it."""

    sparsity: Sparsity
    values: Array
    convex: bool  # For a stack: surely so in every example.
    flats: Flats | None = None
    rounding: float = 0.0  # That of P's type, if it may hide a flat direction.


def is_definite_as_given(P: Operator) -> bool:
    """Whether P is definite on the variables that it involves, however slightly."""
    diagonal = P.diagonal()
    return is_definite(P, (abs(P) @ np.ones(len(diagonal)) == 0) - DEFINITE * diagonal)


def examine(sparsity: Sparsity, values: Array, rounding: float, repair: bool) -> Curvature:
    P, stacked, coarse = sparsity.matrix(values), values.ndim > 1, rounding > FLOAT64_ROUNDING
    diagonal = sparsity.diagonal_of(values)
    sums = (sparsity.matrix(np.abs(values)) @ np.ones(diagonal.shape)).ravel()
    diagonal, allowance = diagonal.ravel(), max(CONVEXITY, rounding)
    # The usual case needs one test: convex, and with no curvature as small as a coarse rounding.
    margin = (-ABOVE_NOISE * rounding if coarse else allowance) * diagonal
    if (2 * diagonal + margin >= sums).all():  # Diagonally dominant.
        return Curvature(sparsity, values, convex=True)
    P = P.joined.tocsr() if stacked else P
    stored = P.toarray() if P.nnz > FILLED * len(sums) ** 2 else P
    if is_definite(stored, margin + (sums == 0)):
        return Curvature(sparsity, values, convex=True)
    if stacked:  # The full allowance depends on the norm of each example.
        convex = is_definite(stored, allowance * diagonal + (sums == 0))
    else:
        convex = is_convex(stored, allowance)
    if not (convex and coarse):
        return Curvature(sparsity, values, convex)
    if not repair:
        return Curvature(sparsity, values, convex, rounding=rounding)
    excess, flats = _rounding_errors(P, rounding)
    return Curvature(*_subtract(sparsity, values, excess), True, flats, rounding)


def _subtract(sparsity: Sparsity, values: Array, excess: Operator) -> tuple[Sparsity, Array]:
    """`excess` is a COO matrix, which may have entries outside the pattern."""
    rows = np.append(sparsity.rows, excess.row)
    columns = np.append(sparsity.indices, excess.col)
    wider, place = sparsity_of(rows, columns, sparsity.shape)
    result = np.zeros(len(wider.indices))
    result[place[: len(values)]] = values
    result[place[len(values) :]] -= excess.data
    return sparsity if len(result) == len(values) else wider, result


def _rounding_errors(P: Operator, rounding: float) -> tuple[Operator, Flats | None]:
    """The part of a CSR matrix's curvature that is within `rounding`, and where it lies."""
    n, diagonal = P.shape[0], P.diagonal()
    scale = np.where(diagonal > 0, diagonal, 1.0) ** -0.5
    changes, directions, tilts, most_noise = [], [], [], 0.0
    for members, blocks in _blocks(sp.diags(scale) @ P @ sp.diags(scale)):
        values, vectors = np.linalg.eigh(blocks)
        noise = curvature_noise(blocks, vectors, values, rounding)
        flat = values <= noise
        most_noise = noise[flat].max(initial=most_noise)
        block, column = np.nonzero(flat)
        gap = np.where(flat, np.inf, values).min(axis=1)[block]
        tilts.append(2 * rounding + np.minimum(2 * noise[flat] / gap, _MAX_TILT * rounding))
        directions.append(_rows(vectors[block, :, column], members[block], n))
        change = (vectors * (values * (flat & (np.abs(values) > NOISE)))[:, None]) @ vectors.mT
        size = members.shape[1]
        stacked = _rows((change + change.mT).reshape(-1, size) / 2, members.repeat(size, axis=0), n)
        changes.append(_rows(np.ones((members.size, 1)), members.reshape(-1, 1), n).T @ stacked)
    if not sum(map(len, tilts)):
        return sp.coo_matrix(P.shape), None
    excess = sp.coo_matrix(sp.diags(1 / scale) @ sum(changes) @ sp.diags(1 / scale))
    flats = Flats(sp.vstack(directions, format="csr"), np.concatenate(tilts), scale, most_noise)
    return excess, flats


def _rows(values: Array, columns: Array, n: int) -> Operator:
    starts = np.arange(len(values) + 1) * values.shape[1]
    return sp.csr_matrix((values.ravel(), columns.ravel(), starts), shape=(len(values), n))


def _blocks(P: Operator) -> Iterator[tuple[Array, Array]]:
    """The diagonal blocks that P falls into, stacked by size, each with its variables."""
    _, label = connected_components(P, directed=False)
    entries = P.tocoo()
    sizes = np.bincount(label)
    filled = np.bincount(label[entries.row], minlength=len(sizes)) >= FILLED * sizes**2
    wanted = ((sizes <= _SMALL_BLOCK) | filled) & (
        (sizes > 1) | (np.bincount(label, P.diagonal()) < 0)
    )
    order = np.argsort(label, kind="stable")
    for size in np.unique(sizes[wanted]):
        chosen = wanted & (sizes == size)
        members = order[chosen[label[order]]].reshape(-1, size)
        place = np.zeros(len(label), dtype=np.intp)
        place[members.ravel()] = np.arange(members.size)
        inside = chosen[label[entries.row]]
        blocks = np.zeros((members.size, size))
        blocks[place[entries.row[inside]], place[entries.col[inside]] % size] = entries.data[inside]
        yield members, blocks.reshape(-1, size, size)
