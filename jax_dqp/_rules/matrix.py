"""Dense and sparse matrices as (values, indices), and their products in JAX.

Values and indices travel apart because a `BCOO` that passes through a custom derivative rule can
get wrong derivatives. Indices may be unsorted, repeated, or out of range (padding).
"""

from collections.abc import Sequence

import jax
import jax.numpy as jnp

from jax_dqp._core.problem import Matrix
from jax_dqp._crossing.sharding import vary, varying_axes

# Accelerators round float32 products to fewer bits by default.
_PRECISION = jax.lax.Precision.HIGHEST
# The fewest entries in one piece of a sparse product. With smaller pieces, the loop over them would
# cost more than the arithmetic. With much larger ones, a big batch would need much more memory.
_MIN_PIECE_ENTRIES = 1024
_OUTSIDE = 2**30  # An index that is padding in any matrix.


def join(vectors: Sequence[jax.Array]) -> jax.Array:
    """Concatenates vectors, leaving out the empty ones.

    XLA fails to compile a callback beside a concatenation of empty arrays.
    """
    filled = [vector for vector in vectors if vector.size]
    return jnp.concatenate(filled) if filled else vectors[0]


def matvec(matrix: Matrix, vector: jax.Array, rows: int) -> jax.Array:
    """The product of a matrix with this many `rows` and a vector, of shape (rows,)."""
    if not matrix.values.size:
        return jnp.zeros(rows, vector.dtype)
    if matrix.indices is None:
        return jnp.dot(matrix.values, vector, precision=_PRECISION)

    def add(total: jax.Array, entries: Matrix) -> tuple[jax.Array, None]:
        row, column = entries.indices[:, 0], entries.indices[:, 1]
        products = entries.values * vector.at[column].get(mode="fill", fill_value=0)
        return total.at[row].add(products, mode="drop"), None

    zeros = vary(jnp.zeros(rows, vector.dtype), varying_axes((matrix, vector)))
    count = len(matrix.values) // max(_MIN_PIECE_ENTRIES, rows, len(vector))
    if count < 2:
        return add(zeros, matrix)[0]
    # Under vmap, there is a product for each entry and each example, even if the matrix is
    # shared. Taken in `count` pieces, the products and their gradients need no more memory than the
    # batch's vectors do.
    padding = -len(matrix.values) % count
    values = jnp.pad(matrix.values, (0, padding)).reshape(count, -1)
    indices = jnp.pad(matrix.indices, ((0, padding), (0, 0)), constant_values=_OUTSIDE)
    pieces = Matrix(values, indices.reshape(count, -1, 2))
    product, _ = jax.lax.scan(jax.checkpoint(add, prevent_cse=False), zeros, pieces)
    return product


def transpose(matrix: Matrix) -> Matrix:
    if matrix.indices is None:
        return Matrix(matrix.values.T)
    return Matrix(matrix.values, matrix.indices[:, ::-1])
