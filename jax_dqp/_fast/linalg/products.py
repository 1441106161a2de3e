"""Products of a stack's matrices and vectors, in the forms that XLA runs and compiles soonest.

A matrix is (examples, rows, columns) and a vector (examples, right-hand sides, length). The first
axis of either has length one if the examples share it.
"""

import math
from typing import NamedTuple

import jax
import numpy as np

from jax_dqp._fast.linalg.ops import broadcast

# Up to this many entries, a fused sum beats XLA's batched product of matrices, whose overhead for
# each example is large. Above it, the product's blocking wins.
_MAX_SUMMED_ENTRIES = 4096
# The same for a matrix that all examples share, which makes one product with no such overhead. The
# sum is then no faster, but it is one kernel where the product and its scale are four.
_MAX_SHARED_SUMMED_ENTRIES = 256
# Two numbers of about one that are multiples of this have a product of 44 bits, so float64 sums 512
# such products exactly. A finer unit would allow fewer, and a coarser one would leave larger tails.
_HEAD_UNIT = 2.0**-22


class Product(NamedTuple):
    """Mv, and the scale |M||v| that its rounding and its residuals are measured against."""

    value: jax.Array
    scale: jax.Array


def multiply(matrix: jax.Array, vectors: jax.Array, transposed: bool = False) -> jax.Array:
    """Mv, or M'v, for each matrix and each of its vectors."""
    if _is_best_summed(matrix, vectors):
        return multiply_with_scale(matrix, vectors, transposed).value
    return _dot(matrix, vectors, transposed)


def multiply_with_scale(
    matrix: jax.Array, vectors: jax.Array, transposed: bool = False, long_formula: bool = False
) -> Product:
    """Mv and |M||v|, or the same with M'.

    `long_formula` says that v is the result of many elementwise operations. XLA would fuse them
    into the sum and repeat them for each row, so a batch then takes a product of matrices instead.
    """
    if not _is_best_summed(matrix, vectors) or (long_formula and len(matrix) > 1):
        scale = _dot(jax.lax.abs(matrix), jax.lax.abs(vectors), transposed)
        return Product(_dot(matrix, vectors, transposed), scale)
    terms = matrix * (vectors.mT if transposed else vectors)
    value, scale = jax.lax.reduce(
        [terms, jax.lax.abs(terms)],
        [np.float64(0)] * 2,
        lambda xs, ys: [*map(jax.lax.add, xs, ys)],
        (1 if transposed else 2,),
    )
    # Were the second sum unused, XLA would drop it and be back at its slower plain reduction.
    return Product(*(jax.lax.expand_dims(x, (1,)) for x in (value + 0.0 * scale, scale)))


def precise_affine(matrix: jax.Array, vectors: jax.Array, constant: jax.Array) -> jax.Array:
    """Mv + c, with a millionth of the usual rounding if M and v have entries of about one.

    With M₀ and v₀ rounded to multiples of `_HEAD_UNIT`, it is (M₀v₀ + c) + M₀(v - v₀) + (M - M₀)v.
    M₀v₀ is exact, so its cancellation with c loses nothing, and the other two terms are small.
    """
    M, v = (jax.numpy.rint(x / _HEAD_UNIT) * _HEAD_UNIT for x in (matrix, vectors))
    return (multiply(M, v) + constant) + (multiply(M, vectors - v) + multiply(matrix - M, vectors))


def weighted_gram(columns: jax.Array, weights: jax.Array) -> jax.Array:
    """M' diag(weights) M, where `columns` is M'."""
    if len(columns) == len(weights) == 1:
        # XLA would repack a transposed right factor, which for one example costs most of the time.
        return _dot((columns * weights).mT, columns, transposed=True)
    return _dot(columns, columns * weights, transposed=False)


def _dot(matrix: jax.Array, vectors: jax.Array, transposed: bool) -> jax.Array:
    inner = 1 if transposed else 2
    if len(matrix) == 1:
        return jax.lax.dot_general(vectors, matrix[0], (((2,), (inner - 1,)), ((), ())))
    own_vectors = broadcast(vectors, (len(matrix), *vectors.shape[1:]))
    return jax.lax.dot_general(own_vectors, matrix, (((2,), (inner,)), ((0,), (0,))))


def _is_best_summed(matrix: jax.Array, vectors: jax.Array) -> bool:
    most = _MAX_SUMMED_ENTRIES if len(vectors) <= len(matrix) else _MAX_SHARED_SUMMED_ENTRIES
    return math.prod(matrix.shape[1:]) <= most and vectors.shape[1] == 1
