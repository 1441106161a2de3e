"""The parts of `Solution.degenerate`. XLA drops them if the caller does not read it."""

import jax
import jax.numpy as jnp
import numpy as np

from jax_dqp._core.plan import Options, Plan
from jax_dqp._core.rounding import resolution
from jax_dqp._core.tolerances import TINY, WEAK
from jax_dqp._fast import tolerances
from jax_dqp._fast.certify.check import Slacks, imbalance
from jax_dqp._fast.linalg import lapack, linear, null_spaces
from jax_dqp._fast.linalg.control import only_if
from jax_dqp._fast.linalg.products import largest, plus_diagonal, times, times_with_terms, where
from jax_dqp._fast.prepare.scaling import Posed, Scaled
from jax_dqp._fast.prepare.stacks import in_smaller_chunks

_DECIDED = 1e-4  # Of z: the error that slight curvature may leave without a flag.
_MOST_UNSEEN = tolerances.CERTIFIED / _DECIDED
_LEFT_OVER = 1e-4  # A random vector keeps far more than this in a null space, if there is one.


def _least_noticed(scaled: Scaled, sizes: jax.Array) -> jax.Array:
    """For each constraint, the multiplier that shows beside these sizes in one of its variables."""
    lengths, weights = (scaled.activity(x)[1] for x in (jnp.ones_like(sizes), 1 / sizes))
    return lengths / (weights + TINY)


def has_kink(
    scaled: Scaled,
    posed: Posed,
    point: tuple[jax.Array, jax.Array],
    slacks: Slacks,
    options: Options,
) -> jax.Array:
    """Whether a constraint is about to join or leave the active set, or is held needlessly."""
    (z, y), weak = point, max(WEAK, resolution(options.rounding))
    Pz = times(scaled.P, z)
    least = where(scaled.curved, *largest(Pz, posed.q)) + tolerances.DUST
    force = weak * _least_noticed(scaled, jnp.maximum(jnp.abs(Pz) + jnp.abs(posed.q), least))
    equality, hard_A = posed.lower == posed.upper, posed.hard_A
    on_edge = where(equality, y == 0, jnp.abs(y) <= force)
    if posed.penalty is not None:
        on_edge |= posed.penalty - jnp.abs(y) <= force
    # A row of A with no multiplier may only depend on equalities that DAQP took before it.
    on_edge &= ~hard_A | (equality & ~hard_A).any(axis=-1, keepdims=True)
    near = (slacks.nearest <= weak * slacks.floored_terms) | (slacks.nearest <= tolerances.DUST)
    return (on_edge & near).any(axis=-1, keepdims=True)


def firmly_held(
    scaled: Scaled, posed: Posed, point: tuple[jax.Array, jax.Array], options: Options
) -> jax.Array:
    """The constraints whose multiplier is more than curvature that counts as none could give."""
    z, y = point[0], jnp.abs(point[1])
    noise = tolerances.flat_curvature(options) * times_with_terms(scaled.P, z)[1]
    firm = (y > _least_noticed(scaled, noise + tolerances.DUST)) | (posed.lower == posed.upper)
    return firm if posed.penalty is None else firm & (y < posed.penalty)


def unseen_curvature(scaled: Scaled, posed: Posed, point: tuple[jax.Array, jax.Array]) -> jax.Array:
    """The curvature along which the point's residual, small as it is, leaves z undecided."""
    residual, size = largest(imbalance(scaled, posed, *point)[0], point[0])
    return jnp.minimum(residual / (_DECIDED * size + TINY), _MOST_UNSEEN)


def is_not_unique(
    scaled: Scaled,
    held: jax.Array,
    plan: Plan,
    wanted: jax.Array | None = None,
    unseen: jax.Array | None = None,
) -> jax.Array:
    """Whether z can move at no cost along the held constraints, for the `wanted` examples.

    A curvature up to `unseen` counts as none, too.
    """
    flat, n = tolerances.flat_curvature(plan.options), plan.options.layout.n

    def is_flat(matrix: jax.Array, least: jax.Array | float) -> jax.Array:
        return jnp.isnan(lapack.cholesky(plus_diagonal(matrix, -least))[1])

    def along_held(scaled: Scaled, vectors: tuple[jax.Array, jax.Array]) -> jax.Array:
        held, least = vectors
        found = is_flat(linear.with_weights(scaled, held * (least / tolerances.FLAT)), least)
        return jnp.broadcast_to(found, (len(held), 1, 1))

    vectors = held, jnp.full((1, 1, 1), flat) if unseen is None else jnp.maximum(flat, unseen)
    wanted = is_flat(scaled.P, max(flat, _MOST_UNSEEN)) if wanted is None else wanted
    return wanted & only_if(
        wanted,
        lambda: in_smaller_chunks(along_held, scaled, vectors, n * (n + scaled.M.shape[1]), plan),
        lambda: jnp.zeros((len(held), 1, 1), bool),
    )


def are_dependent(scaled: Scaled, held: jax.Array, plan: Plan) -> jax.Array:
    """Whether the held constraints depend on each other: then some multipliers exert no force."""

    def of_chunk(scaled: Scaled, held: jax.Array) -> jax.Array:
        y = where(held, np.random.default_rng(0).standard_normal(held.shape[-1]), 0.0)
        return largest(null_spaces.forceless_part(scaled, y, held * 1.0))[0] > _LEFT_OVER

    n = plan.options.layout.n
    held &= scaled.length > 0
    return in_smaller_chunks(of_chunk, scaled, held, n * (n + scaled.M.shape[1]), plan)
