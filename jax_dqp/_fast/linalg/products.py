"""Products and reductions of stacks, in forms that XLA compiles to few kernels.

On the CPU each kernel takes milliseconds to compile. XLA splits a plain reduction into three, but
makes one of several reductions that are written together.
"""

import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

_ONE_KERNEL = 32  # XLA splits a plain reduction of more entries than this.
_SMALL = 4096  # Terms, up to which a sum is faster than a product of matrices.


def joined(parts: Sequence[jax.Array], axis: int = 2) -> jax.Array:
    """`concatenate` of stacks, of which some may be shared or empty."""
    count = max(len(part) for part in parts)
    filled = [part for part in parts if part.shape[axis]] or parts[:1]
    return jax.lax.concatenate([spread(x, (count, *x.shape[1:])) for x in filled], axis)


def where(condition: Any, chosen: Any, otherwise: Any) -> jax.Array:
    """`jnp.where`, which takes five times as long to trace. The last two have one type."""
    parts = condition, chosen, otherwise
    shape = np.broadcast_shapes(*map(np.shape, parts))
    literal = np.int32 if isinstance(chosen, int) else np.float64
    dtype = next((x.dtype for x in parts[1:] if hasattr(x, "dtype")), literal)

    def full(part: Any, dtype: Any) -> Any:
        part = part if isinstance(part, jax.Array) else np.asarray(part, dtype)
        if part.shape == shape:
            return part
        return jax.lax.broadcast_in_dim(part, shape, range(len(shape) - part.ndim, len(shape)))

    return jax.lax.select(full(condition, bool), full(chosen, dtype), full(otherwise, dtype))


def spread(array: jax.Array, shape: Sequence[int]) -> jax.Array:
    return jax.lax.broadcast_in_dim(array, shape, range(array.ndim))


def diagonal_of(matrix: jax.Array) -> jax.Array:
    count, n, _ = matrix.shape
    return matrix.reshape(count, 1, n * n)[..., :: n + 1]


def plus_diagonal(matrix: jax.Array, diagonal: jax.Array | float) -> jax.Array:
    shape = (1, *matrix.shape[1:])
    rows, columns = (jax.lax.broadcasted_iota(np.int32, shape, axis) for axis in (1, 2))
    return matrix + where(rows == columns, diagonal, 0.0)


def largest(*vectors: jax.Array) -> list[jax.Array]:
    """The largest magnitude in each vector of each stack. NaN spreads."""
    *front, length = (max(sizes) for sizes in zip(*(x.shape for x in vectors), strict=True))
    zeros = [np.zeros((), x.dtype) for x in vectors]
    padded = [
        jax.lax.pad(
            spread(x, (*front, x.shape[2])), zero, [(0, 0, 0)] * 2 + [(0, length - x.shape[2], 0)]
        )
        for x, zero in zip(vectors, zeros, strict=True)
    ]
    sizes = [x if x.dtype == bool else jax.lax.abs(x) for x in padded]
    found = jax.lax.reduce(sizes, zeros, lambda xs, ys: [*map(jax.lax.max, xs, ys)], (2,))
    return [jax.lax.expand_dims(x, (2,)) for x in found]


def anywhere(flags: jax.Array) -> jax.Array:
    """For each vector, whether any entry is true."""
    if flags.shape[2] <= _ONE_KERNEL:
        return flags.any(axis=2, keepdims=True)
    some, not_all = largest(flags, ~flags)
    return some | ~not_all  # The second adds nothing, but two reductions stay one kernel.


def reduced(*summed: jax.Array, greatest: jax.Array | None = None) -> list[jax.Array]:
    """For each example, the sum of each array's entries, and then the greatest of `greatest`."""
    arrays = [*summed] if greatest is None else [*summed, greatest]
    shape = np.broadcast_shapes(*(x.shape for x in arrays))
    steps = [jax.lax.add] * len(summed) + [jax.lax.max]
    found = jax.lax.reduce(
        [spread(x, shape) for x in arrays],
        [np.float64(0)] * len(arrays),
        lambda xs, ys: [step(x, y) for step, x, y in zip(steps, xs, ys, strict=False)],
        (1, 2),
    )
    return [jax.lax.expand_dims(x, (1, 2)) for x in found]


def times_with_terms(
    matrix: jax.Array, vectors: jax.Array, transposed: bool = False
) -> tuple[jax.Array, jax.Array]:
    """`times`, and the sums of the magnitudes of its terms."""
    if not _is_best_summed(matrix, vectors):
        sizes = jax.lax.abs(matrix), jax.lax.abs(vectors)
        return times(matrix, vectors, transposed), times(*sizes, transposed)
    terms = matrix * (vectors.mT if transposed else vectors)
    total, size = jax.lax.reduce(
        [terms, jax.lax.abs(terms)],
        [np.float64(0)] * 2,
        lambda xs, ys: [*map(jax.lax.add, xs, ys)],
        (1 if transposed else 2,),
    )
    # Were the second sum unused, XLA would drop it and be back at its slower plain reduction.
    return jax.lax.expand_dims(total + 0.0 * size, (1,)), jax.lax.expand_dims(size, (1,))


def gram(rows: jax.Array, weights: jax.Array) -> jax.Array:
    """The sum of each row's outer product with itself, times its weight."""
    weighted = rows.mT * weights
    if len(rows) == 1:
        return jax.lax.dot_general(weighted, rows[0], (((2,), (0,)), ((), ())))
    return jax.lax.dot_general(weighted, rows, (((2,), (1,)), ((0,), (0,))))


def times(matrix: jax.Array, vectors: jax.Array, transposed: bool = False) -> jax.Array:
    """Each matrix, or its transpose, times each of its vectors."""
    inner = 1 if transposed else 2
    if _is_best_summed(matrix, vectors):
        return times_with_terms(matrix, vectors, transposed)[0]
    if len(matrix) == 1:
        return jax.lax.dot_general(vectors, matrix[0], (((2,), (inner - 1,)), ((), ())))
    vectors = spread(vectors, (len(matrix), *vectors.shape[1:]))
    return jax.lax.dot_general(vectors, matrix, (((2,), (inner,)), ((0,), (0,))))


def _is_best_summed(matrix: jax.Array, vectors: jax.Array) -> bool:
    small = math.prod(matrix.shape[1:]) <= _SMALL
    return small and len(vectors) <= len(matrix) and vectors.shape[1] == 1
