"""The thresholds that several of the fast path's steps share.

They are in the scaled units of `prepare/scaling.py`, where P's diagonal, each row's largest entry,
q, and any positive lower or negative upper limit, are all near one. `_core/rounding.py` has those
that follow from the type of the data.
"""

from jax_dqp._core.plan import Options
from jax_dqp._core.rounding import CONVEXITY, FLOAT32_ROUNDING, resolution
from jax_dqp._core.tolerances import NOISE

# The residual allowed to each KKT condition, relative to that condition's own scale. A solve in
# float64 cannot reliably do much better, and a looser check would pass a wrong active set.
CERTIFIED = 1e-11
# Rows with a least singular value σ turn a residual r into an error of r/σ in z, and of r/σ² in y.
# So only this residual, which a backward-stable solve reaches, serves for any σ. It is about ten
# times float64's epsilon.
STABLE = 2e-15
# Rows with no singular value between their rounding and this have a clear rank, and `CERTIFIED`
# then leaves seven digits of z. Its square is still far above the rounding of their Gram matrix.
CLEAR_RANK = 1e-4
# A slope up to this, beside a q of one, may come from the negative curvature that P is allowed.
# It is that curvature's slope at a z of ten.
ROUNDED_SLOPE = 10 * CONVEXITY

# A proposed entry this near to zero, or to a bound, is snapped to it. The check is relative, so it
# would reject a solver's rounding of a true zero. It is 50 times float64's epsilon.
ZERO = 1e-14
# The same after a thorough polish, which leaves far less of a true zero and so can keep real
# entries that `ZERO` would erase.
POLISHED_ZERO = 1e-20

# An eigenvalue of P below this counts as none, since the check cannot see the residual it leaves.
FLAT = CERTIFIED

# The limit that stands for none. It is DAQP's own infinity, and unlike `inf` it gives no NaN when
# a zero multiplier meets it. A larger limit is taken as none too.
ABSENT = 1e30

# Above this many variables, DAQP beats the general path only on a dense and definite problem, and
# then only if LAPACK does its analysis.
LARGE = 200


def flat_curvature(options: Options) -> float:
    """An eigenvalue of P within this of zero may be rounding, so z counts as not unique along it.

    The 10 covers errors that add up over a dense row. It errs towards flagging a solution.
    """
    return max(FLAT, 10 * options.curvature_rounding)


def definite_pivot(options: Options) -> float:
    """A Cholesky factor whose least pivot is above this shows that P is definite.

    The factor allows for a pivot being larger than the least eigenvalue. That is n times for an
    eigenvector with equal entries, as a Laplacian has, and our diagonal lies between 1 and 4. A P
    that falls short only gets the slower treatment of one that may be singular.
    """
    return max(1000, 4 * options.layout.n) * flat_curvature(options)


def parallel(options: Options) -> float:
    """The distance within which two rows of unit size, or their limits, count as the same.

    It is a few roundings of the data, about 2e-6 in float32, and at least our own noise of 1e-13.
    Half precision gets float32's value, since its own would merge rows that really differ.
    """
    return max(resolution(min(options.rounding, FLOAT32_ROUNDING)), NOISE)
