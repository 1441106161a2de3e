"""Decides whether P is convex, and on request removes the curvature that is only rounding.

A P that is singular in exact arithmetic gets small eigenvalues of either sign when it is rounded to
float32. A solver would follow a negative one to the nearest limit. A positive one would give a huge
derivative, where float64 gives the least-squares one. *Repairing* P sets those eigenvalues to zero,
which makes their directions flat. `repair.py` decides when the repaired P is used.

That needs eigenvectors, which would make a large sparse block of P dense. Such a block only gets
the least ridge that makes it convex, and `certify/rays.py` looks for its flat directions later.

A float64 P that is slightly indefinite was rounded before it was widened, and is repaired alike.

A test of definiteness tries diagonal dominance, conjugate gradients where factors are costly, and
then Cholesky or LDL'. Only the repair needs eigenvalues.
"""

from collections.abc import Iterator
from enum import IntEnum
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack
from scipy.sparse.csgraph import connected_components

from jax_dqp._core.problem import FILLED, Array, Operator, largest
from jax_dqp._core.rounding import (
    ABOVE_NOISE,
    CONVEXITY,
    FLOAT32_ROUNDING,
    FLOAT64_ROUNDING,
    curvature_noise,
)
from jax_dqp._core.runtime import journal
from jax_dqp._core.tolerances import DEFINITE, NOISE
from jax_dqp._general.linalg import krylov
from jax_dqp._general.linalg.fill import fill_of, many_products
from jax_dqp._general.linalg.ldl import LDL
from jax_dqp._general.operators import Sparsity, is_dense, joined, plus_diagonal, sparsity_of

# Steps of power iteration for a norm of P, of which an allowance needs only the order of magnitude.
_POWER_STEPS = 8
# A block of P with more variables than this is repaired only if it is mostly filled already, since
# the repair makes it dense. It is the size up to which a sparse problem is made dense anyway.
_SMALL_BLOCK = 128
# The largest angle, as a multiple of the rounding, by which a flat direction is taken to be turned.
# In float32, a slope above 1.5e-5 of q is thus always real.
MAX_TILT = 30
# Slight curvatures are rounding only if the next one is this many times larger. The least two of a
# cantilever, which are real, are a factor of 39 apart.
_GAP = 100
# The ridges that are tried on an indefinite P, relative to its diagonal, a factorisation each.
_RIDGES = np.logspace(-11, 0, 12)
# Iterations may take this share of the time of the factorisation that they would spare a test.
_TEST_SHARE = 1 / 3
# These suffice up to a condition number of about 200, as in a blurred image.
_FEW_STEPS = 100
# Pivots of this fraction of P's largest entry are far above the noise of the cheap factors.
_MARGIN = 1e-4


class Flats(NamedTuple):
    """The flat directions of a repaired P, for variables in which P has a unit diagonal."""

    directions: Operator  # (flats, n), with orthonormal rows.
    tilt: Array  # For each, the angle by which rounding may have turned it.
    scaling: Array  # diag(scaling) · P · diag(scaling) has the unit diagonal.
    noise: float  # The largest curvature that would have been taken for rounding along any of them.
    ridge: Array  # What the diagonal of the large sparse blocks has gained, in the caller's units.

    def levelled(self, q: Array) -> Array:
        """q less its slope v'q along each flat direction v where |v'q| ≤ tilt · |v|'|q|.

        The tilt alone explains such a slope, which would otherwise make the problem unbounded.
        """
        scaled_q = q.ravel() * self.scaling
        slopes = self.directions @ scaled_q
        noise = self.tilt * (abs(self.directions) @ np.abs(scaled_q))
        false_slopes = slopes * (np.abs(slopes) <= noise)
        change = self.directions.T @ false_slopes / self.scaling
        return q - change.reshape(q.shape)


class Convexity(IntEnum):
    """What P is in every example of a bundle. Each of these implies those before it."""

    UNPROVEN = 0  # One example is then not convex.
    ALLOWED = 1  # It is convex within the allowance of `is_convex`.
    CLEAR = 2  # No negative curvature is more than rounding of its own diagonal.
    DOMINANT = 3  # Each diagonal entry outweighs the rest of its row, by `_MARGIN` at least.


class Curvature(NamedTuple):
    """The P to solve with, in the caller's units, and what is known about it."""

    sparsity: Sparsity
    values: Array
    convexity: Convexity
    flats: Flats | None = None  # Only if it was repaired.
    rounding: float = 0.0  # The rounding of P's type, if that may hide a flat direction.


class _DiagonalBlocks(NamedTuple):
    """Independent blocks of P that have the same size."""

    variables: Array  # (blocks, size).
    matrices: Array  # (blocks, size, size).


def examine(sparsity: Sparsity, values: Array, rounding: float, repair: bool) -> Curvature:
    """Tests a symmetric P, of one example or a bundle, and repairs it if asked to and in need."""
    coarse, allowance = rounding > FLOAT64_ROUNDING, max(CONVEXITY, rounding)
    diagonal = sparsity.diagonal_of(values)
    row_sums = sparsity.matrix(np.abs(values)) @ np.ones(diagonal.shape)
    margins = 2 * diagonal - row_sums
    least_margin = max(_MARGIN, ABOVE_NOISE * rounding) * row_sums.max(axis=0)
    if (margins > least_margin).all():
        return Curvature(sparsity, values, Convexity.DOMINANT)

    # Usually P + diag(shift) is definite, and that one test settles everything. In a coarse type
    # the shift is negative, so that passing also rules out a curvature as small as the rounding.
    shift = -ABOVE_NOISE * rounding * diagonal if coarse else NOISE * row_sums
    if (margins + shift >= 0).all():
        return Curvature(sparsity, values, Convexity.CLEAR)
    sparse_P = joined(sparsity.matrix(values)).tocsr()
    P = sparse_P.toarray() if sparse_P.nnz > FILLED * row_sums.size**2 else sparse_P
    unused = row_sums == 0  # A variable that P does not involve gets a 1 on the diagonal.
    if is_definite(P, (shift + unused).ravel()):
        return Curvature(sparsity, values, Convexity.CLEAR)

    convexity = Convexity.CLEAR
    if not is_definite(P, (allowance * diagonal + unused).ravel()):
        # The wider allowance depends on P's norm, in which one example would excuse another.
        if values.ndim > 1 or not is_convex(P, allowance):
            return Curvature(sparsity, values, Convexity.UNPROVEN)
        convexity = Convexity.ALLOWED
    if not coarse:
        rounding = min(_least_ridge(P), FLOAT32_ROUNDING)
    if not repair:
        return Curvature(sparsity, values, convexity, rounding=rounding)
    excess, flats = _false_curvature(sparse_P, rounding)
    return Curvature(*_subtract(sparsity, values, excess), convexity, flats, rounding)


def is_convex(P: Operator, allowance: float = CONVEXITY) -> bool:
    """Whether a symmetric P has no negative curvature beyond the fraction `allowance` of its size.

    Each variable's allowance is relative to its own curvature, so that a huge one excuses no other.
    """
    diagonal, ones = P.diagonal(), np.ones(P.shape[0])
    if (2 * diagonal >= abs(P) @ ones).all():  # It is diagonally dominant.
        return True
    norm = _norm_estimate(P, ones)
    to_unit_diagonal = np.where(diagonal > 0, diagonal, np.inf) ** -0.5
    unit_norm = _norm_estimate(P, to_unit_diagonal) if to_unit_diagonal.any() else 0.0
    own_size = np.maximum(diagonal, 0.0) * unit_norm
    # An entry near zero may be what is left of a cancellation among numbers of order one.
    shift = allowance * np.minimum(own_size + 1.0, norm) + FLOAT64_ROUNDING * norm
    return is_definite(P, shift)


def is_definite(P: Operator, shift: Array) -> bool:
    """Whether P + diag(shift) is positive definite."""
    if not (P.diagonal() + shift > 0).all():
        return False
    shifted = plus_diagonal(P, shift)
    if is_dense(P):
        journal.record("Cholesky on P", "it tests its convexity", factorisations=1)
        return not lapack.dpotrf(shifted.T, clean=False, overwrite_a=True)[1]
    shifted.sort_indices()
    fill = fill_of(shifted)
    if steps := fill.budget(_TEST_SHARE):
        enough = many_products(len(shift))
        if (verdict := krylov.is_definite(shifted, min(steps, enough))) is not None:
            return verdict
        # These steps would have found a negative eigenvalue of `CONVEXITY` times the norm. So P is
        # semidefinite as far as that, and nearly singular.
        if steps >= enough:
            return bool(shift.min() >= 0)
    return LDL(shifted, np.zeros(len(shift)), slots=[None]).positive_pivots() == len(shift)


def is_easy_to_iterate(P: Operator) -> bool:
    """Whether P is nearly diagonally dominant, or a few steps of conjugate gradients invert it."""
    row_sums = abs(P) @ np.ones(P.shape[0])
    if (2 * P.diagonal() >= (1 - FLOAT32_ROUNDING) * row_sums).all():
        return True
    return bool(krylov.is_definite(plus_diagonal(P, 1.0 * (P.diagonal() <= 0)), _FEW_STEPS))


def is_definite_as_given(P: Operator) -> bool:
    """Whether P is definite on the variables that it involves, even if only by its rounding."""
    unused = abs(P) @ np.ones(P.shape[0]) == 0
    return is_definite(P, unused - DEFINITE * P.diagonal())


def _least_ridge(P: Operator) -> float:
    """The first of `_RIDGES` that makes P definite, on the variables that it involves."""
    diagonal, unused = P.diagonal(), abs(P) @ np.ones(P.shape[0]) == 0
    return float(next((x for x in _RIDGES if is_definite(P, x * diagonal + unused)), _RIDGES[-1]))


def _norm_estimate(P: Operator, scaling: Array) -> float:
    """Roughly the 2-norm of diag(scaling) · P · diag(scaling), by power iteration."""
    vector = np.random.default_rng(0).standard_normal(P.shape[0])
    for _ in range(_POWER_STEPS):
        vector = scaling * (P @ (scaling * vector / largest(vector)))
    return max(largest(vector), largest(P.diagonal() * scaling**2))


def _subtract(sparsity: Sparsity, values: Array, excess: Operator) -> tuple[Sparsity, Array]:
    """The pattern and values of P - excess, for a COO array that may have entries where P has none.

    If it has no such entry, the pattern is the same object, so that its cached work still serves.
    """
    rows = np.append(sparsity.rows, excess.row)
    columns = np.append(sparsity.indices, excess.col)
    wider, place = sparsity_of(rows, columns, sparsity.shape)
    difference = np.zeros(len(wider.indices))
    difference[place[: len(values)]] = values
    difference[place[len(values) :]] -= excess.data
    return sparsity if len(difference) == len(values) else wider, difference


def _false_curvature(P: Operator, rounding: float) -> tuple[Operator, Flats | None]:
    """The part of a CSR array P that only rounding put there, as a COO array, and its directions.

    With P scaled to a unit diagonal, that part is Σ λvv' over the eigenpairs whose λ is no more
    than `curvature_noise`.
    """
    n, diagonal = P.shape[0], P.diagonal()
    scaling = np.where(diagonal > 0, diagonal, 1.0) ** -0.5
    scale, unscale = sp.diags_array(scaling), sp.diags_array(1 / scaling)
    unit_P, large = sp.csr_array(scale @ P @ scale), in_large_blocks(P)
    ridge, large_part = 0.0, unit_P[large][:, large]
    if large.any() and not is_definite(large_part, np.full(large.sum(), NOISE)):
        ridge = 2 * _least_ridge(large_part)
    parts, most_noise = [sp.diags_array(-ridge * large)], ridge
    directions, tilts = [sp.csr_array((0, n))], [np.zeros(0)]
    for variables, blocks in _diagonal_blocks(unit_P):
        eigenvalues, vectors = np.linalg.eigh(blocks)
        noise = curvature_noise(blocks, vectors, eigenvalues, rounding)
        flat = _only_rounding(eigenvalues, noise)
        most_noise = noise[flat].max(initial=most_noise)

        # An error turns an eigenvector by about its size over the gap to the other eigenvalues.
        block, column = np.nonzero(flat)
        gap = np.where(flat, np.inf, eigenvalues).min(axis=1)[block]
        tilts.append(2 * rounding + np.minimum(2 * noise[flat] / gap, MAX_TILT * rounding))
        directions.append(_sparse_rows(vectors[block, :, column], variables[block], n))

        removed = eigenvalues * (flat & (np.abs(eigenvalues) > NOISE))
        parts.append(_embedded((vectors * removed[:, None]) @ vectors.mT, variables, n))
    if not (ridge or sum(map(len, tilts))):
        return sp.coo_array(P.shape), None
    excess = sp.coo_array(unscale @ sum(parts) @ unscale)
    rows, tilt = sp.vstack(directions, format="csr"), np.concatenate(tilts)
    return excess, Flats(rows, tilt, scaling, most_noise, ridge * large / scaling**2)


def _only_rounding(eigenvalues: Array, noise: Array) -> Array:
    """Marks the eigenvalues within the noise, unless they are the start of a smooth spectrum.

    Each row has those of one block, in ascending order.
    """
    slight = eigenvalues <= noise
    most_slight = np.where(slight, eigenvalues, 0.0).max(axis=1, keepdims=True)
    least_other = np.where(slight, np.inf, eigenvalues).min(axis=1, keepdims=True)
    return slight & ((eigenvalues[:, :1] <= NOISE) | (least_other >= _GAP * most_slight))


def _embedded(blocks: Array, variables: Array, n: int) -> Operator:
    """The n × n matrix that has the symmetric part of each block on that block's variables."""
    size = variables.shape[1]
    block_rows = (blocks + blocks.mT).reshape(-1, size) / 2
    rows = _sparse_rows(block_rows, variables.repeat(size, axis=0), n)
    selection = _sparse_rows(np.ones((variables.size, 1)), variables.reshape(-1, 1), n)
    return selection.T @ rows


def _sparse_rows(values: Array, columns: Array, n: int) -> Operator:
    """The CSR array with n columns whose row i has `values[i]` in `columns[i]`."""
    indptr = np.arange(len(values) + 1) * values.shape[1]
    return sp.csr_array((values.ravel(), columns.ravel(), indptr), shape=(len(values), n))


def in_large_blocks(P: Operator) -> Array:
    """Marks the variables of the independent blocks of P that are too large to be made dense."""
    _, block_of = connected_components(P, directed=False)
    sizes = np.bincount(block_of)
    entries = np.bincount(block_of, (P != 0) @ np.ones(len(block_of)))
    return ((sizes > _SMALL_BLOCK) & (entries < FILLED * sizes**2))[block_of]


def _diagonal_blocks(P: Operator) -> Iterator[_DiagonalBlocks]:
    """The independent blocks of P that may need repair and can afford it, one size at a time."""
    _, block_of = connected_components(P, directed=False)
    entries = P.tocoo()
    sizes = np.bincount(block_of)
    affordable = np.bincount(block_of, in_large_blocks(P)) == 0
    # A block of one variable is its own eigenvalue, which is in doubt only if it is negative.
    in_doubt = (sizes > 1) | (np.bincount(block_of, P.diagonal()) < 0)
    wanted = affordable & in_doubt
    by_block = np.argsort(block_of, kind="stable")
    for size in np.unique(sizes[wanted]):
        chosen = wanted & (sizes == size)
        variables = by_block[chosen[block_of[by_block]]].reshape(-1, size)
        place = np.zeros(len(block_of), dtype=np.intp)
        place[variables.ravel()] = np.arange(variables.size)
        inside = chosen[block_of[entries.row]]
        rows, columns = place[entries.row[inside]], place[entries.col[inside]] % size
        block_rows = np.zeros((variables.size, size))
        block_rows[rows, columns] = entries.data[inside]
        yield _DiagonalBlocks(variables, block_rows.reshape(-1, size, size))
