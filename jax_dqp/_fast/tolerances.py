"""The fast path's tolerances, in the scaled units, where q and the forced moves are near one.

They only decide whether an example stays on this path. Each is on the safe side of the general
path's, which has the last word on every status but `SOLVED`. Those that decide the active set
are the general path's own.
"""

import jax
import jax.numpy as jnp
import numpy as np

from jax_dqp._core.plan import Options

# Below this a proposed entry is the solver's rounding of zero, or of a bound.
DUST = 1e-14
# The error allowed to each condition, relative to that condition's own terms.
CERTIFIED = 1e-11
# Multipliers beyond this come from rows that nearly conflict, whatever the precision.
LARGEST_MULTIPLIER = 1e6


def blur(pivot: jax.Array) -> jax.Array:
    """How far rounding moves a proposed z, given P's least pivot. It is most for a singular P."""
    return jnp.clip(1e-15 / pivot, DUST, 1e-10)


def flat_curvature(options: Options) -> float:
    """An eigenvalue of the scaled P that is within this of zero counts as zero."""
    return max(1e-11, 10 * options.curvature_rounding)


def clear_curvature(options: Options) -> float:
    """A P whose least pivot is above this is taken as definite, where only speed is at stake."""
    return 10 * flat_curvature(options)


def parallel(options: Options) -> float:
    """Unit rows that agree to this are one row. Half precision would merge too many."""
    return float(np.clip(4 * options.rounding, 1e-13, 2e-6))
