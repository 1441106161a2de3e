"""Whether P is convex, and the ridge that undoes the negative curvature that rounding gave it."""

import jax
import jax.numpy as jnp
import numpy as np

from jax_dqp._core.plan import Options
from jax_dqp._core.rounding import CONVEXITY, FLOAT32_ROUNDING, FLOAT64_ROUNDING, SUSPECT
from jax_dqp._fast.linalg import lapack
from jax_dqp._fast.linalg.control import at_all, loop
from jax_dqp._fast.linalg.products import anywhere, largest, plus_diagonal, times_with_terms, where
from jax_dqp._fast.prepare.scaling import Posed, Scaled
from jax_dqp._fast.tolerances import FLAT, flat_curvature

_LEAST_RIDGE = FLOAT32_ROUNDING / 8  # Half a unit in float32's last place.
_GROWTH = 4.0


def least_pivot(P: jax.Array, flat: float) -> jax.Array:
    """Of P plus the curvature that counts as none. NaN if P is not convex."""
    return lapack.cholesky(plus_diagonal(P, flat))[1]


def made_convex(scaled: Scaled, options: Options) -> tuple[Scaled, jax.Array]:
    """The problem to solve, and its least pivot, which is NaN if P is indefinite beyond rounding.

    On the device, a P that is not semidefinite gets twice the least ridge that makes it definite,
    which is of the size of the error that it evidently has.
    """
    if not options.on_device:  # DAQP's proximal iterations take P as it is.
        return scaled, least_pivot(scaled.P, flat_curvature(options))
    sums = jnp.abs(scaled.P).sum(axis=1, keepdims=True)
    # The diagonal is near one, so this is within a small factor of the largest eigenvalue.
    norm = jnp.sqrt((sums**2).mean(axis=-1, keepdims=True) + 1)
    most = where(scaled.curved, max(CONVEXITY, options.curvature_rounding) * norm, 0.0)

    def ridged(ridge: jax.Array) -> jax.Array:
        return plus_diagonal(scaled.P, where(sums > 0, ridge, 0.0))

    def attempt(state: tuple[jax.Array, ...]) -> tuple[jax.Array, jax.Array, jax.Array]:
        ridge = state[0]
        pivot = least_pivot(ridged(ridge), FLAT)
        again = jnp.isnan(pivot) & (ridge < most) & (most < np.inf)
        return where(again, jnp.clip(_GROWTH * ridge, _LEAST_RIDGE, most), ridge), pivot, again

    start = jnp.zeros_like(most), jnp.zeros_like(most), jnp.ones(most.shape, bool)
    ridge, pivot, _ = loop(lambda state: at_all(state[2]), attempt, start)
    # Its least eigenvalue is now about the ridge, whatever the pivots say.
    pivot = where(ridge > 0, jnp.minimum(pivot, ridge), pivot)
    return scaled._replace(P=ridged(2 * ridge), ridge=where(sums > 0, 2 * ridge, 0.0)), pivot


def has_run_far(scaled: Scaled, posed: Posed, z: jax.Array, options: Options) -> jax.Array:
    """Whether z is so large that, along a flat direction, only P's rounding may have stopped it."""
    [terms] = largest(times_with_terms(scaled.P, z)[1])
    return ~posed.definite & (options.curvature_rounding * terms > SUSPECT)


def may_have_run_away(scaled: Scaled, posed: Posed, z: jax.Array, options: Options) -> jax.Array:
    """Whether the terms of some row are large and cancel. `_core/runaway.py` can then tell why."""
    if options.rounding <= FLOAT64_ROUNDING or not scaled.M.shape[1]:
        return jnp.zeros((1, 1, 1), bool)
    activity, terms = scaled.activity(z)
    return ~posed.definite & anywhere(options.rounding * terms > SUSPECT * (1 + jnp.abs(activity)))
