"""Shortens a tall least-squares term, in JAX, without squaring its condition number."""

import jax
import jax.numpy as jnp

from jax_dqp._core.rounding import FLOAT64_ROUNDING


def triangle(M: jax.Array, c: jax.Array) -> tuple[jax.Array, jax.Array]:
    """A square R and a d for which |Rz + d|² and |Mz + c|² differ by a constant.

    This is modified Gram-Schmidt, which is stable if c takes the same steps as the columns do.
    jaxlib's batched QR can deadlock, and would leave noise in the row of a dependent column.
    """
    scale = jnp.abs(M).max(axis=0)
    scale = jnp.where(scale == 0, 1, scale)
    columns = M.T / scale[:, None]
    noise = FLOAT64_ROUNDING * jnp.linalg.norm(columns, axis=1)
    order = jnp.arange(len(columns))

    def eliminate(columns: jax.Array, k: jax.Array) -> tuple[jax.Array, tuple[jax.Array, ...]]:
        length = jnp.linalg.norm(columns[k])
        direction = columns[k] / jnp.where(length <= noise[k], jnp.inf, length)
        row = jnp.where(order < k, 0, columns @ direction)
        return columns - jnp.outer(row, direction), (direction, row * scale)

    def project(c: jax.Array, direction: jax.Array) -> tuple[jax.Array, jax.Array]:
        along = direction @ c
        return c - along * direction, along

    # Apart, so that under vmap a shared M is factorised once.
    directions, R = jax.lax.scan(eliminate, columns, order)[1]
    return R, jax.lax.scan(project, c + 0 * directions[0], directions)[1]
