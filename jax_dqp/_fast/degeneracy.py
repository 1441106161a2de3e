"""The parts of `Solution.degenerate`. XLA drops them if the caller does not read it."""

import jax
import jax.numpy as jnp
import numpy as np

from jax_dqp._core.plan import Options
from jax_dqp._core.tolerances import WEAK
from jax_dqp._fast import linear, tolerances
from jax_dqp._fast.check import Slacks, is_hard_row_of_A
from jax_dqp._fast.control import only_if
from jax_dqp._fast.products import largest, times, where
from jax_dqp._fast.scaling import Posed, Scaled
from jax_dqp._fast.stacks import in_smaller_chunks


def has_kink(
    scaled: Scaled,
    posed: Posed,
    point: tuple[jax.Array, jax.Array],
    slacks: Slacks,
    options: Options,
) -> jax.Array:
    """Whether a constraint is about to join or leave the active set, or is held needlessly."""
    (z, y), weak = point, max(WEAK, options.rounding)
    force = weak * jnp.maximum(*largest(times(scaled.P, z), posed.q))
    equality, hard_A = posed.lower == posed.upper, is_hard_row_of_A(posed, options)
    on_edge = where(equality, y == 0, jnp.abs(y) <= force)
    if posed.penalty is not None:
        on_edge |= posed.penalty - jnp.abs(y) <= force
    # A row of A with no multiplier may only depend on equalities that DAQP took before it.
    on_edge &= ~hard_A | (equality & ~hard_A).any(axis=-1, keepdims=True)
    near = slacks.nearest <= jnp.maximum(weak, posed.touching) * slacks.terms
    return (on_edge & near).any(axis=-1, keepdims=True)


def is_not_unique(scaled: Scaled, held: jax.Array, options: Options) -> jax.Array:
    """Whether z can move at no cost along the held constraints."""
    flat, n = tolerances.flat_curvature(options), options.layout.n

    def is_flat(matrix: jax.Array) -> jax.Array:
        return jnp.isnan(linear.cholesky(linear.plus_diagonal(matrix, -flat))[1])

    def along_held(scaled: Scaled, held: jax.Array) -> jax.Array:
        found = is_flat(linear.with_springs(scaled, held.astype(np.float64)))
        return jnp.broadcast_to(found, (len(held), 1, 1))

    return only_if(
        is_flat(scaled.P),
        lambda: in_smaller_chunks(along_held, scaled, held, n * (n + scaled.M.shape[1])),
        lambda: jnp.zeros((len(held), 1, 1), bool),
    )
