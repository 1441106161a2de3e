"""The three reasons for `Solution.degenerate`: a kink, a z that is not unique, and dependent rows.

XLA drops this work if the caller does not read the flag. Results are (examples, 1, 1).
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from jax_dqp._core.plan import Options, Plan
from jax_dqp._core.rounding import resolution
from jax_dqp._core.tolerances import EQUALITY_WEIGHT, ON_EQUALITIES, TINY, WEAK
from jax_dqp._crossing.types import Xp
from jax_dqp._fast import tolerances
from jax_dqp._fast.certify.active_set import ConstraintLimits, limits_of
from jax_dqp._fast.certify.check import Slacks, dual_residual
from jax_dqp._fast.linalg import factor, null_spaces
from jax_dqp._fast.linalg.ops import max_norms, only_if, where
from jax_dqp._fast.linalg.products import multiply, multiply_with_scale
from jax_dqp._fast.prepare import convexity
from jax_dqp._fast.prepare.scaling import PrimalDual, ScaledMatrices, ScaledVectors
from jax_dqp._fast.prepare.stacks import in_smaller_chunks
from jax_dqp._fast.tolerances import CERTIFIED, FLAT, ZERO

# A residual r leaves z off by r over the curvature. This is the relative error that it may leave
# without a flag. Less would flag well-solved problems with slight ridges.
_UNFLAGGED_ERROR = 1e-4
_MOST_HIDDEN_CURVATURE = CERTIFIED / _UNFLAGGED_ERROR  # For any point that passes the check.
# Projected on a null space, a random vector keeps far more than this, and with none far less.
_NULL_PART = 1e-4


def has_kink(
    matrices: ScaledMatrices,
    vectors: ScaledVectors,
    point: PrimalDual,
    slacks: Slacks,
    options: Options,
) -> jax.Array:
    """Whether some constraint is at its limit with a multiplier of zero, or of its penalty."""
    (z, y), weak = point, max(WEAK, resolution(options.rounding))
    Pz = multiply(matrices.P, z)
    least_gradient = where(matrices.curved, *max_norms(Pz, vectors.q)) + ZERO
    gradient_scale = jnp.maximum(jnp.abs(Pz) + jnp.abs(vectors.q), least_gradient)
    zero_multiplier = weak * multiplier_for(lambda v: matrices.product(v).scale, gradient_scale)
    equality = vectors.lower == vectors.upper
    on_edge = where(equality, y == 0, jnp.abs(y) <= zero_multiplier)
    if vectors.penalty is not None:
        on_edge |= vectors.penalty - jnp.abs(y) <= zero_multiplier
    # A row of A has no kink. But DAQP leaves it no multiplier if it depends on other equalities.
    on_edge &= ~vectors.hard_A | (equality & ~vectors.hard_A).any(axis=-1, keepdims=True)
    at_limit = (slacks.distance <= weak * slacks.floored_scale) | (slacks.distance <= ZERO)
    return (on_edge & at_limit).any(axis=-1, keepdims=True)


def strongly_active(
    limits: ConstraintLimits,
    y: Xp,
    Pz_scale: Xp,
    abs_G_times: Callable[[Xp], Xp],
    flat: float,
) -> Xp:
    """Marks the equalities, and the multipliers that are more than a `flat` curvature could give.

    `Pz_scale` is |P||z|, and `abs_G_times(v)` is |G|v. It runs on NumPy's arrays and on JAX's.
    """
    strong = abs(y) > multiplier_for(abs_G_times, flat * Pz_scale + ZERO)
    strong |= limits.lower == limits.upper
    return strong if limits.penalty is None else strong & (abs(y) < limits.penalty)


def strongly_active_at(
    matrices: ScaledMatrices, vectors: ScaledVectors, point: PrimalDual, options: Options
) -> jax.Array:
    """`strongly_active` for a stack in XLA."""
    Pz_scale, flat = (
        multiply_with_scale(matrices.P, point.z).scale,
        tolerances.flat_curvature(options),
    )
    return strongly_active(
        limits_of(vectors), point.y, Pz_scale, lambda v: matrices.product(v).scale, flat
    )


def multiplier_for(abs_G_times: Callable[[Xp], Xp], gradient: Xp) -> Xp:
    """For each constraint, the multiplier that rivals this positive gradient in some variable.

    That is Σⱼ|Gᵢⱼ| / Σⱼ(|Gᵢⱼ| / gradientⱼ), a harmonic mean, which follows the smallest entries.
    """
    row_sums = abs_G_times(gradient.__array_namespace__().ones_like(gradient))
    return row_sums / (abs_G_times(1 / gradient) + TINY)


def hidden_curvature(
    matrices: ScaledMatrices, vectors: ScaledVectors, point: PrimalDual
) -> jax.Array:
    """The curvature along which the point's residual, small as it is, leaves z undecided."""
    residual, size = max_norms(dual_residual(matrices, vectors, point).value, point.z)
    return jnp.minimum(residual / (_UNFLAGGED_ERROR * size + TINY), _MOST_HIDDEN_CURVATURE)


def is_not_unique(
    matrices: ScaledMatrices,
    active: jax.Array,
    plan: Plan,
    wanted: jax.Array | None = None,
    hidden: jax.Array | None = None,
) -> jax.Array:
    """Whether z can move at no cost along the active constraints, for the `wanted` examples.

    With ε the curvature that counts as none, or `hidden` if that is more, z is unique if
    P + (ε/FLAT)·G'G - εI over the active rows G is definite. A ridge counts as none, and so does as
    much again, which is the error that it shows P to have.
    """
    flat = jnp.full((1, 1, 1), tolerances.flat_curvature(plan.options))
    if matrices.ridge is not None:
        flat = jnp.maximum(flat, 2 * matrices.ridge.max(axis=2, keepdims=True))

    def along_active(matrices: ScaledMatrices, own: tuple[jax.Array, jax.Array]) -> jax.Array:
        active, epsilon = own
        weight = epsilon / FLAT
        if matrices.indefinite is not None:  # The rows must then outweigh P's negative curvature.
            weight = where(matrices.indefinite, EQUALITY_WEIGHT, weight)
            epsilon = jnp.maximum(epsilon, ON_EQUALITIES * matrices.indefinite)
        H = factor.normal_matrix(matrices, active * weight)
        return jnp.broadcast_to(jnp.isnan(convexity.least_pivot(H, -epsilon)), (len(active), 1, 1))

    epsilon = flat if hidden is None else jnp.maximum(flat, hidden)
    if wanted is None:  # A definite P settles it, with one factor if the examples share it.
        most = jnp.maximum(flat, _MOST_HIDDEN_CURVATURE)
        wanted = jnp.isnan(convexity.least_pivot(matrices.P, -most))
    return wanted & only_if(
        wanted,
        lambda: in_smaller_chunks(along_active, matrices, (active, epsilon), plan),
        lambda: jnp.zeros((len(active), 1, 1), bool),
    )


def are_dependent(matrices: ScaledMatrices, active: jax.Array, plan: Plan) -> jax.Array:
    """Whether the active rows depend on each other, so that some y ≠ 0 on them has G'y = 0."""

    def of_chunk(matrices: ScaledMatrices, active: jax.Array) -> jax.Array:
        y = where(active, np.random.default_rng(0).standard_normal(active.shape[-1]), 0.0)
        null_part = null_spaces.cancelling_part(matrices, y, active * 1.0)
        return max_norms(null_part)[0] > _NULL_PART

    return in_smaller_chunks(of_chunk, matrices, active & (matrices.row_norm > 0), plan)
