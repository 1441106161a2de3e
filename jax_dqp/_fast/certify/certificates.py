"""Proofs that a problem has no solution, each checked against its own terms."""

import jax
import jax.numpy as jnp

from jax_dqp._core.plan import Options
from jax_dqp._core.tolerances import SIGNIFICANT, ZERO_ROW
from jax_dqp._fast import tolerances
from jax_dqp._fast.certify import check
from jax_dqp._fast.linalg.products import largest, times_with_terms, where
from jax_dqp._fast.prepare.scaling import Posed, Scaled
from jax_dqp._fast.tolerances import OPEN

_NEGLIGIBLE = 1e-11  # Of a certificate's largest entry: the rounding of whatever found it.
_CANCELLED = 1e-9  # A sum this small beside its terms is zero, once those entries are dropped.
_SAFETY = 4  # Times the conflict that the general path puts down to rounding.


def _cleaned(vector: jax.Array, rounding: float = 0.0) -> jax.Array:
    [size] = largest(vector)
    return where(jnp.abs(vector) > max(_NEGLIGIBLE, rounding) * size, vector / size, 0.0)


def _margins(scaled: Scaled, posed: Posed, limit: jax.Array, options: Options) -> jax.Array:
    """By how much rounding could make each constraint miss this limit."""
    finite = (where(jnp.abs(x) < OPEN, x, 0.0) for x in (posed.lower, posed.upper))
    unit = jnp.minimum(jnp.maximum(*largest(*finite)), 1.0)
    margin = _SAFETY * max(SIGNIFICANT, options.rounding) * (jnp.abs(limit) + unit)
    return where(scaled.length > 0, margin, ZERO_ROW / posed.primal)


def has_impossible_row(scaled: Scaled, posed: Posed, options: Options) -> jax.Array:
    """Whether a hard constraint's limits cross, or a zero row's exclude zero."""
    filled = scaled.length > 0
    excess = where(filled, posed.lower - posed.upper, jnp.maximum(posed.lower, -posed.upper))
    impossible = posed.hard & (excess > _margins(scaled, posed, posed.upper, options))
    return impossible.any(axis=-1, keepdims=True)


def proves_infeasible(scaled: Scaled, posed: Posed, y: jax.Array, options: Options) -> jax.Array:
    """Whether these multipliers add the hard constraints up to 0 ≤ -1, as in Farkas's lemma."""
    limit = where(y > 0, posed.upper, posed.lower)
    y = _cleaned(where(posed.hard & (jnp.abs(limit) < OPEN), y, 0.0))
    force, terms = scaled.force(y)
    cancels = jnp.abs(force) <= max(_CANCELLED, tolerances.parallel(options) / 2) * terms
    support = y * limit + jnp.abs(y) * _margins(scaled, posed, limit, options)
    return cancels.all(axis=-1, keepdims=True) & (support.sum(axis=-1, keepdims=True) < 0)


def proves_unbounded(
    scaled: Scaled, posed: Posed, z: jax.Array, ray: jax.Array, options: Options
) -> jax.Array:
    """Whether z is feasible, and the objective falls without end along the ray."""
    # Rounding in P tilts its flat directions.
    tilt = max(_CANCELLED, _SAFETY * options.curvature_rounding)
    ray = _cleaned(ray, options.curvature_rounding)
    bend, bend_terms = times_with_terms(scaled.P, ray)
    flat = jnp.abs(bend) <= max(tolerances.FLAT, _SAFETY * options.curvature_rounding) * bend_terms
    speed, terms = scaled.activity(ray)
    outwards = jnp.maximum(
        where(posed.upper < OPEN, speed, 0), where(posed.lower > -OPEN, -speed, 0)
    )
    outwards = where(outwards > tilt * terms, outwards, 0.0)
    slope = (posed.q * ray).sum(axis=-1, keepdims=True)
    noise = jnp.abs(posed.q * ray).sum(axis=-1, keepdims=True)
    if posed.penalty is not None:
        slope += where(posed.hard, 0.0, posed.penalty * outwards).sum(axis=-1, keepdims=True)
    slacks = check.slacks_at(scaled, posed, z)
    allowed = SIGNIFICANT + tolerances.DUST * slacks.terms
    inside = (jnp.minimum(*slacks[:2]) >= -allowed) & (outwards == 0)
    falls = slope < -_SAFETY * max(SIGNIFICANT, options.curvature_rounding) * noise
    return falls & flat.all(-1, keepdims=True) & (inside | ~posed.hard).all(-1, keepdims=True)
