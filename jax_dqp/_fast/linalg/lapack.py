"""The fast path's batched factorisations, called so that they cannot deadlock.

In jaxlib 0.10.0 to 0.11.0, a large batched LAPACK call splits itself over XLA's threads and waits
for them. If every thread is inside such a call, ours or the user's, none returns. A small call, or
one on a single matrix, never waits, so on the CPU we make only those.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jax_dqp._fast.linalg.ops import diagonal_of, where
from jax_dqp._fast.linalg.products import multiply
from jax_dqp._fast.tolerances import LARGE

# jaxlib splits a call once the batch times its count of one matrix's operations reaches this.
_SPLITTING_COST = 200_000
# Times the cube of the size, this is above jaxlib's count for any decomposition that we call. The
# dearest is an `eigh` of twice that size.
_DECOMPOSITION_COST = 50 * 2**3
# OpenBLAS uses its threads for a triangular solve whose right-hand sides have this many entries.
_THREADED_ENTRIES = 1024


class Cholesky(NamedTuple):
    factor: jax.Array  # The lower triangular L of LL'.
    least_pivot: jax.Array  # min Lᵢᵢ², as (examples, 1, 1). NaN if the matrix is not definite.


def cholesky(matrix: jax.Array) -> Cholesky:
    """Of a symmetric matrix. LAPACK stores by columns, so the transposes here save copies."""

    def upper_factor(piece: jax.Array) -> jax.Array:
        return jax.lax.linalg.cholesky(piece.mT, symmetrize_input=False).mT

    upper = _unsplit(upper_factor, matrix.shape[-1] ** 3 // 3 + 1, matrix)
    # JAX fills a factor with NaN if the library reports a failure. A GPU's may report none.
    least = diagonal_of(upper).min(axis=-1, keepdims=True)
    return Cholesky(upper.mT, where(least > 0, least**2, np.nan))


def solver_for_shared(factor: jax.Array) -> Callable[[jax.Array, bool], jax.Array]:
    """A function from (v, transposed) to L⁻¹v or L⁻ᵀv, for one L that serves many vectors.

    OpenBLAS would give such a solve to its threads, which then spin while they wait for more. That
    takes the cores from XLA, and stalls on a busy machine. So a small L is inverted once, a few
    columns at a time, and each solve is a product of XLA's own.
    """
    n = factor.shape[-1]
    if n > LARGE:  # The threads then pay, and the inverse would not.
        return lambda vectors, transposed: _solve_in_turn(factor, vectors, [transposed])

    def solved(units: jax.Array) -> jax.Array:
        return _solve_in_turn(factor, units[None], [False])[0]

    def in_pieces() -> jax.Array:
        width = min(n, (_THREADED_ENTRIES - 1) // n)
        units = jnp.eye(n + -n % width, n).reshape(-1, width, n)
        return jax.lax.map(solved, units).reshape(-1, n)[:n]

    inverse = jax.lax.platform_dependent(cpu=in_pieces, default=lambda: solved(jnp.eye(n))).T
    return lambda vectors, transposed: multiply(inverse[None], vectors, transposed)


def solve_definite(factor: jax.Array, vectors: jax.Array) -> jax.Array:
    """(LL')⁻¹v for each vector along the last axis."""
    return _solve_in_turn(factor, vectors, [False, True])


def with_decompositions(function: Callable[..., Any], size: int, *stacks: Any) -> Any:
    """`function(*stacks)`, for a function that may call any of LAPACK on matrices of this size."""
    return _unsplit(function, _DECOMPOSITION_COST * size**3, *stacks)


def _solve_in_turn(factor: jax.Array, vectors: jax.Array, transposes: list[bool]) -> jax.Array:
    def solve(factor: jax.Array, columns: jax.Array) -> jax.Array:
        for transposed in transposes:
            columns = jax.lax.linalg.triangular_solve(
                factor, columns, left_side=True, lower=True, transpose_a=transposed
            )
        return columns

    # A shared factor takes the vectors of all examples as its columns.
    columns = vectors.reshape(len(factor), -1, vectors.shape[-1]).mT
    cost = factor.shape[-1] ** 2 * columns.shape[-1]
    return _unsplit(solve, cost, factor, columns).mT.reshape(vectors.shape)


def _unsplit(function: Callable[..., Any], cost: int, *stacks: Any) -> Any:
    """`function(*stacks)`, on the CPU in pieces that stay whole. `cost` is one matrix's."""
    count = len(jax.tree.leaves(stacks)[0])
    most = max(1, (_SPLITTING_COST - 1) // max(cost, 1))
    if count <= most:
        return function(*stacks)
    # A divisor of the batch needs no padding, which would copy the whole stack twice.
    size = next((size for size in range(most, most // 3, -1) if count % size == 0), most)

    def in_pieces(array: jax.Array) -> jax.Array:
        padded = jnp.concatenate([array, array[: -count % size]])
        return padded.reshape(-1, size, *array.shape[1:])

    def piece_by_piece(*stacks: Any) -> Any:
        results = jax.lax.map(lambda piece: function(*piece), jax.tree.map(in_pieces, stacks))
        return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:count], results)

    return jax.lax.platform_dependent(*stacks, cpu=piece_by_piece, default=function)
