"""The tolerances that decide a status or an active set, each with its reason.

They are the general path's, and the fast path imports those that it shares. Unless a comment says
otherwise, a tolerance applies in scaled units, and is relative to the *scale* of the one condition
that it judges: the sum of the magnitudes of what is added up in that condition.
"""

# Absolute. It is added to a divisor that may be zero, and is near the least normal float64.
TINY = 1e-300

# The data.

# P is safely definite if its eigenvalues are above this, beside a diagonal of about 1. Its inverse
# then keeps six digits.
DEFINITE = 1e-10
# Limits that cross by this fraction of their size were meant to meet, even in float64. It covers
# limits that were printed to ten digits, or computed by another solver.
CROSSING = 1e-9
# However coarse the type, a limit this far from zero, beside data of about 1, is not a rounded
# zero. It is float16's last place.
ZERO_ROW = 1e-3

# Far limits, which probably stand for "no limit". They are checked like any other, but set no unit,
# and a solver sees them only once they prove to matter. Calling a real limit far costs a second
# solve if it is active. Missing a far one spoils the units, and with them the solver's accuracy.

# Absolute, in the caller's units: the least that people write for "no limit", after rounding.
STAND_IN = 0.999e6
# Such a stand-in must also be this many times the problem's ordinary limits.
STAND_IN_LEAD = 10.0
# A limit counts as ordinary up to this many times the median of those that are no stand-ins.
ORDINARY = 1e2
# The quantile of the limits' magnitudes that says how large the data ask z to be.
SMALL_LIMITS = 0.1
# In any units, a limit that is this many times that size is far.
FAR = 1e6

# The check of a point.

# Every scale gets this fraction of the problem's size added, which `ScaledQP.ceilings` caps. It
# gives a scale to a condition whose own terms are all zero.
FLOOR = 1e-3
# Magnitudes that cancel, as in |P||z| and |M|'|y|, enter the dual residual's scale with this
# weight. Times `EXACT` it is `NOISE`, so a huge z or y excuses its own rounding and nothing else.
CANCELLED = 1e-4
# A violation or a wrong sign below this is ignored. It is about 500 times float64's epsilon.
NOISE = 1e-13
# An error or a drift that ten steps of our own rounding add up to.
HARMLESS = 10 * NOISE
# A slack or a multiplier below this is zero, and if both are, the solution has a kink. It is a
# thousand times `NOISE`, so that the last bits of a checked point do not decide that.
WEAK = 1e-10
# The KKT error allowed to a point from the reduced system. It leaves three digits beyond
# `LINEAR_ACCEPTED` for undoing that system's scaling.
EXACT = 1e-9
# A point is confirmed if the next correction, of it or of its active set, moves it by less than
# this fraction of its size. It is float32's resolution, so no coarser result could show the rest.
NEAR = 1e-7
# The noise in a solve of the reduced system that was not refined: epsilon over the first δ.
ROUGH = 1e-7
# A warm start with a slack this small, a few of float32's last places, was at that limit before it
# was rounded.
AT_LIMIT = 10 * ROUGH
# In a ratio test, a speed below this fraction of the largest is the noise of an unrefined solve.
STILL = 10 * ROUGH
# What a solver is asked for when `tol` did not reveal the active set, and in our own linear
# programs. It is the least tolerance that HiGHS takes, and the others seldom reach less.
TIGHT = 1e-10
# With `refine=False`, the error that a solver's point is allowed however small `tol` is. It is
# about the best that solvers reach.
LEAST_ALLOWED = TIGHT / 10
# With `refine=False`, a solver's point may have this times `tol` as its error, since solvers use
# other norms than ours.
SOLVER_ALLOWANCE = 10
# A solver that gave up on a large problem with more than this error is not polished, since two
# digits do not show an active set.
HOPELESS = 1e-2
# A z of this many times its unit is diagnosed. An error of `EXACT` in its terms is then a hundredth
# of the limits, which could hide infeasibility.
FAR_OUT = 1e7
# A point is fragile if its multipliers turn the rows' rounding into this fraction of the gradient.
# Rows that meet only by rounding give a fraction near 1.
FRAGILE = 1e-2
# Beside entries of about 1, what is left of a projection onto the null space is zero below this. It
# is a hundred times that projection's noise, `ROUGH`.
NULL_PART = 1e-5

# Failures.

# A violation or a slope must be above this to prove a problem infeasible or unbounded. It is a
# thousand times what the linear program that finds it was asked for.
SIGNIFICANT = 1e-7
# The same for a slope, but absolute. Anything less is within what that program was asked for.
LEAST_SLOPE = 10 * TIGHT
# A last resort relaxes each inequality by this times 1 + |limit|. That is twice float32's rounding,
# which may have closed the space between two of them.
WIDENING = 1e-6

# The reduced system.

# Rows whose largest entries are within this factor of 1 need no further scaling. That costs δ about
# a digit, and spares most systems the pass.
EVEN = 16
# Refinement stops at this backward error, which is about 20 times float64's epsilon.
LINEAR_CONVERGED = 5e-15
# The same for a least-squares solve, whose projection adds its own rounding.
LEAST_SQUARES_CONVERGED = 10 * LINEAR_CONVERGED
# A solve with this backward error needs no further level. It is three digits below `EXACT`, so it
# cannot be taken for a wrong active set.
LINEAR_ACCEPTED = 1e-12

# Smoothing.

# Newton's method stops at this error, since a step is solved only to `LINEAR_ACCEPTED`.
CENTRE_CONVERGED = 1e-12
# The error that will do once the steps stop gaining, as thin slacks make them. It is about √ε.
CENTRE_ACCEPTED = 1e-8
# A slack's residual is relative to the slack plus this fraction of its row's scale, so that
# `CENTRE_CONVERGED` asks no more of a thin slack than 50 roundings of its row.
THIN_SLACK = 1e-2
# If Newton's method fails with z at this many times its start, the barrier is unbounded. Along a
# ray each step doubles z, so that takes twenty steps.
RUNAWAY = 1e6
# A feasible set has no interior if no point has all its slacks above this, in the unit of z. It is
# ten times the error of the linear program that finds them.
INTERIOR = 1e-9

# An indefinite P is convex along the equalities E if P + wE'E has no eigenvalue below minus this
# allowance, for this weight w and entries near one. The weight is about 1/√ε, and the allowance a
# few times the rounding εw that it brings.
EQUALITY_WEIGHT, ON_EQUALITIES = 2.0**27, 2e-7
