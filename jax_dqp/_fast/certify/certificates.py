"""Checks proofs that a problem has no solution. Only a proof gives INFEASIBLE or UNBOUNDED here.

A proposer supplies the multipliers or the ray. Each proof must hold with a margin for the rounding
in the data, so that it never contradicts the general path, which forgives that rounding.
"""

import jax
import jax.numpy as jnp

from jax_dqp._core.plan import Options
from jax_dqp._core.tolerances import SIGNIFICANT, ZERO_ROW
from jax_dqp._fast import tolerances
from jax_dqp._fast.certify import check
from jax_dqp._fast.linalg.ops import max_norms, where
from jax_dqp._fast.linalg.products import multiply_with_scale
from jax_dqp._fast.prepare.scaling import ScaledMatrices, ScaledVectors
from jax_dqp._fast.tolerances import ABSENT, FLAT, ZERO

# Entries below this fraction of a certificate's largest are the rounding of whatever found it.
# They are dropped, since a sum of such entries alone would never cancel.
_NEGLIGIBLE = 1e-11
# A sum below this fraction of its scale counts as zero. It covers a hundred of the entries that are
# dropped above.
_CANCELLED = 1e-9
# A proof must show this many times the conflict that the general path puts down to rounding.
_SAFETY = 4


def has_impossible_row(
    matrices: ScaledMatrices, vectors: ScaledVectors, options: Options
) -> jax.Array:
    """Whether a hard constraint's limits cross, or a zero row's exclude zero.

    A limit that is infinite on the wrong side counts even in a soft row.
    """
    lower, upper = vectors.lower, vectors.upper
    conflict = where(matrices.row_norm > 0, lower - upper, jnp.maximum(lower, -upper))
    impossible = vectors.hard & (conflict > _allowance(matrices, vectors, upper, options))
    return (impossible | (lower == jnp.inf)).any(axis=-1, keepdims=True)


def proves_infeasible(
    matrices: ScaledMatrices, vectors: ScaledVectors, y: jax.Array, options: Options
) -> jax.Array:
    """Farkas's lemma: G'y = 0 and y'limits < 0 add the hard constraints up to 0 < 0.

    Each positive multiplier takes its upper limit, and each negative one its lower.
    """
    limit = where(y > 0, vectors.upper, vectors.lower)
    proof = _normalised(where(vectors.hard & (jnp.abs(limit) < ABSENT), y, 0.0))
    Gty = matrices.transposed_product(proof)
    cancels = jnp.abs(Gty.value) <= max(_CANCELLED, tolerances.parallel(options) / 2) * Gty.scale
    terms = proof * limit + jnp.abs(proof) * _allowance(matrices, vectors, limit, options)
    return cancels.all(axis=-1, keepdims=True) & (terms.sum(axis=-1, keepdims=True) < 0)


def proves_unbounded(
    matrices: ScaledMatrices, vectors: ScaledVectors, z: jax.Array, ray: jax.Array, options: Options
) -> jax.Array:
    """Whether z is feasible, and the ray d has Pd = 0, meets no hard limit, and lowers the cost.

    The cost's slope is q'd, plus ρ times the speed of each soft row that moves outwards.
    """
    tilt = _SAFETY * options.curvature_rounding  # Rounding in P turns its flat directions.
    d = _normalised(ray, options.curvature_rounding)
    Pd, Gd = multiply_with_scale(matrices.P, d), matrices.product(d)
    flat = jnp.abs(Pd.value) <= max(FLAT, tilt) * Pd.scale
    upwards = where(vectors.upper < ABSENT, Gd.value, 0)
    downwards = where(vectors.lower > -ABSENT, -Gd.value, 0)
    speed = jnp.maximum(upwards, downwards)
    outwards = where(speed > max(_CANCELLED, tilt) * Gd.scale, speed, 0.0)

    slope = (vectors.q * d).sum(axis=-1, keepdims=True)
    slope_scale = jnp.abs(vectors.q * d).sum(axis=-1, keepdims=True)
    if vectors.penalty is not None:
        slope += where(vectors.hard, 0.0, vectors.penalty * outwards).sum(axis=-1, keepdims=True)
    falls = slope < -_SAFETY * max(SIGNIFICANT, options.curvature_rounding) * slope_scale
    slacks = check.slacks_at(matrices, vectors, z)
    stays_inside = (slacks.least >= -(SIGNIFICANT + ZERO * slacks.scale)) & (outwards == 0)
    feasible = (stays_inside | ~vectors.hard).all(axis=-1, keepdims=True)
    return falls & flat.all(axis=-1, keepdims=True) & feasible


def _normalised(vector: jax.Array, rounding: float = 0.0) -> jax.Array:
    """With a largest entry of one, and without the entries that are only rounding."""
    [size] = max_norms(vector)
    return where(jnp.abs(vector) > max(_NEGLIGIBLE, rounding) * size, vector / size, 0.0)


def _allowance(
    matrices: ScaledMatrices, vectors: ScaledVectors, limit: jax.Array, options: Options
) -> jax.Array:
    """By how much rounding could make each constraint miss this limit.

    A limit near zero may be what is left of a cancellation among numbers like the other limits.
    """
    finite = (where(jnp.abs(x) < ABSENT, x, 0.0) for x in (vectors.lower, vectors.upper))
    usual_limit = jnp.minimum(jnp.maximum(*max_norms(*finite)), 1.0)
    allowance = _SAFETY * max(SIGNIFICANT, options.rounding) * (jnp.abs(limit) + usual_limit)
    return where(matrices.row_norm > 0, allowance, ZERO_ROW / vectors.primal_unit)
