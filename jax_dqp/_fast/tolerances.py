"""The fast path's tolerances, in the scaled units, where q and the forced moves are near one.

Each is on the safe side of the general path's, so that the two agree on what both decide. Those
that decide the active set are the general path's own.
"""

from jax_dqp._core.plan import Options
from jax_dqp._core.rounding import FLOAT32_ROUNDING, resolution
from jax_dqp._core.tolerances import NOISE

# Below this a proposed entry is the proposer's rounding of zero, or of a bound.
DUST = 1e-14
# The same after repeated polishing, which leaves far less of a true zero.
FINE_DUST = 1e-20
# The error allowed to each condition, relative to that condition's own terms.
CERTIFIED = 1e-11
# Multipliers beyond this come from rows that nearly conflict, whatever the precision.
LARGEST_MULTIPLIER = 1e6
# An eigenvalue of the scaled P below this leaves a residual that the check cannot see.
FLAT = CERTIFIED
# The limit that stands for none. DAQP reads it so.
OPEN = 1e30
# With more variables, DAQP wins only on a dense and definite problem, and needs LAPACK's help.
LARGE = 200


def flat_curvature(options: Options) -> float:
    """An eigenvalue of the scaled P that is within this of zero may be its type's rounding."""
    return max(FLAT, 10 * options.curvature_rounding)


def clear_curvature(options: Options) -> float:
    """A least pivot above this shows that P is definite, though pivots exceed eigenvalues."""
    return 1000 * flat_curvature(options)


def parallel(options: Options) -> float:
    """Unit rows that agree to this are one row. Half precision would merge too many."""
    return max(resolution(min(options.rounding, FLOAT32_ROUNDING)), NOISE)
