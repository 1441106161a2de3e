"""The active set on which the device's points are differentiated, with its ties settled in XLA."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from jax_dqp._core.outcome import VIOLATED
from jax_dqp._core.plan import Options, Plan
from jax_dqp._fast import tolerances
from jax_dqp._fast.certify import active_set, degeneracy, ties
from jax_dqp._fast.certify.check import Slacks
from jax_dqp._fast.certify.ties import ActiveSet, Ties
from jax_dqp._fast.linalg.ops import max_norms, where
from jax_dqp._fast.linalg.products import multiply
from jax_dqp._fast.prepare.scaling import PrimalDual, ScaledMatrices
from jax_dqp._fast.proposer import Prepared, Proposed
from jax_dqp._fast.tolerances import ZERO


def settle(
    prepared: Prepared, proposed: Proposed, slacks: Slacks, plan: Plan
) -> tuple[ActiveSet, jax.Array]:
    """The active set, and whether it is degenerate.

    Interior steps give every dependent row a multiplier, so no tie reveals those rows. They are
    looked for directly.
    """
    (matrices, vectors, *_), y = prepared, proposed.point.y
    exact, likely = (
        active_set.sides_of_solution(vectors, y, slacks),
        _likely_sides(prepared, proposed.point, slacks),
    )
    found = ActiveSet(y, where(proposed.solved, exact, likely))
    degenerate = (
        degeneracy.are_dependent(matrices, jnp.abs(found.side) == 1, plan) | ~proposed.solved
    )
    if y.shape[-1] > plan.hard_rows:
        share = partial(_share_equally, matrices, plan.options)
        found = ties.settled(share, vectors, found, slacks, proposed.solved, plan.options)
    return found, degenerate


def _likely_sides(prepared: Prepared, point: PrimalDual, slacks: Slacks) -> jax.Array:
    """The active set of an inexact point: where the multiplier outweighs the slack."""
    (matrices, vectors, *_), (z, y) = prepared, point
    primal_size, *dual_sizes = max_norms(z, multiply(matrices.P, z), vectors.q)
    rate = (primal_size + ZERO) / (jnp.maximum(*dual_sizes) + ZERO)
    slack = where(y > 0, slacks.upper, slacks.lower)
    active = (jnp.abs(y) * rate > slack) | (vectors.lower == vectors.upper)
    side = where(active & (matrices.row_norm > 0), where(y > 0, 1, -1), 0)
    if vectors.penalty is not None:
        side = where(-slack >= (vectors.penalty - jnp.abs(y)) * rate, VIOLATED * side, side)
    return side.astype(np.int8)


def _share_equally(matrices: ScaledMatrices, options: Options, tied: Ties) -> ActiveSet:
    marks, factor = ties.fingerprints(matrices.M, matrices.row_norm[:, 0], matrices.column_scale)
    labels = ties.parallel_sets(marks, tolerances.parallel(options))[:, None]
    contact = where(matrices.row_norm > 0, tied.contact, 0)
    # Each example's sets get labels of their own, so that one flat sum serves the whole stack.
    sets = labels + contact.shape[2] * jnp.arange(len(contact))[:, None, None]

    def total(values: jax.Array) -> jax.Array:
        return jnp.zeros(contact.size).at[sets].add(where(contact > 0, values, 0.0))[sets]

    return ties.share_equally(tied._replace(contact=contact), factor[:, None], total)
