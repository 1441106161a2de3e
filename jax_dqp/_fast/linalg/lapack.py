"""Batched factorisations that cannot deadlock.

In jaxlib 0.10 and 0.11 a large batched LAPACK call splits itself over XLA's threads and waits for
them. If every thread is in such a call, ours or the user's, none returns. A small call, or one
on a single matrix, never waits, so on the CPU we make only those.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

from jax_dqp._fast.linalg.products import diagonal_of

_SPLITTING_COST = 200_000  # jaxlib's threshold for the batch times the cost of one matrix.
_DECOMPOSITION_COST = 50  # Times the cube of the size: above jaxlib's count for an SVD or `eigh`.


def cholesky(matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The factor, and its least pivot, which is NaN if there is no factor."""
    factorise = partial(jax.lax.linalg.cholesky, symmetrize_input=False)
    factor = _unsplit(factorise, matrix.shape[-1] ** 3 // 3 + 1, matrix)
    return factor, diagonal_of(factor).min(axis=-1, keepdims=True) ** 2


def divide(factor: jax.Array, vectors: jax.Array, *transposes: bool) -> jax.Array:
    """Each vector times the inverse of a lower triangular factor, or of its transpose, in turn."""

    def solve(factor: jax.Array, columns: jax.Array) -> jax.Array:
        for transposed in transposes:
            columns = jax.lax.linalg.triangular_solve(
                factor, columns, left_side=True, lower=True, transpose_a=transposed
            )
        return columns

    columns = vectors.reshape(len(factor), -1, vectors.shape[-1]).mT
    cost = factor.shape[-1] ** 2 * columns.shape[-1]
    return _unsplit(solve, cost, factor, columns).mT.reshape(vectors.shape)


def with_decompositions(function: Callable[..., Any], size: int, *stacks: jax.Array) -> Any:
    """For a function of stacks that calls any of LAPACK on matrices of up to this size."""
    return _unsplit(function, _DECOMPOSITION_COST * size**3, *stacks)


def _unsplit(function: Callable[..., Any], cost: int, *stacks: jax.Array) -> Any:
    count, most = len(stacks[0]), max(1, (_SPLITTING_COST - 1) // max(cost, 1))
    if count <= most:
        return function(*stacks)
    # A divisor of the batch needs no padding, which would copy the whole stack twice.
    size = next((size for size in range(most, most // 3, -1) if count % size == 0), most)

    def in_pieces(*stacks: jax.Array) -> Any:
        padded = (jnp.concatenate([x, x[: -count % size]]) for x in stacks)
        pieces = [x.reshape(-1, size, *x.shape[1:]) for x in padded]
        results = jax.lax.map(lambda piece: function(*piece), pieces)
        return jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:])[:count], results)

    return jax.lax.platform_dependent(*stacks, cpu=in_pieces, default=function)
