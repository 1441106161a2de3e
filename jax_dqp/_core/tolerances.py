"""The tolerances that decide a status or an active set, each with its reason.

They are the general path's, and the fast path imports those that it shares. Unless a comment says
otherwise, a tolerance applies in scaled units, and is relative to the *scale* of the one condition
that it judges: the sum of the magnitudes of what is added up in that condition.
"""

# Absolute. It is added to a divisor that may be zero. A larger value could change real divisors,
# and a smaller one would let the quotient overflow.
TINY = 1e-300

# The data.

# P is safely definite if its eigenvalues are above this, beside a diagonal of about 1. With less, a
# solver could fail to invert it. With more, definite problems would be treated as singular.
DEFINITE = 1e-10
# Limits that cross by this fraction of their size were meant to meet, even in float64. With less,
# computed limits would be called infeasible. With more, a real conflict would be averaged away.
CROSSING = 1e-9
# However coarse the type, a limit this far from zero, beside data of about 1, is not a rounded
# zero. With more, an all-zero row that is infeasible would pass. With less, one in half precision
# fails.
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

# Every scale gets this fraction of the problem's size added, which `ScaledQP.ceilings` caps. With
# less, a condition among zeros would fail on noise. With more, errors in small rows would hide.
FLOOR = 1e-3
# Magnitudes that cancel, as in |P||z| and |M|'|y|, enter the dual residual's scale with this
# weight. With more, a huge z or y could hide a residual. With less, their rounding would fail good
# points.
CANCELLED = 1e-4
# A violation or a multiplier of the wrong sign below this is our own rounding. With less, the
# polish would chase noise. With more, it would stop at a wrong active set.
NOISE = 1e-13
# An error or a drift that a few steps of our own rounding add up to. With less, sound steps would
# be rejected. With more, a real conflict among the equations would be ignored.
HARMLESS = 10 * NOISE
# A slack or a multiplier below this is zero. If both are, the solution has a kink. With less, the
# last bits of a checked point would decide that. With more, regular solutions would be flagged.
WEAK = 1e-10
# The KKT error allowed to a point from the reduced system. With less, the right active set would
# fail on an ill-conditioned problem. With more, a wrong one could pass.
EXACT = 1e-9
# A point is confirmed if the next correction, of it or of its active set, moves it by less than
# this fraction of its size. It is float32's resolution, so no coarser result could show the rest.
NEAR = 1e-7
# The noise in a solve of the reduced system that was not refined. With less, that noise would
# change the active set. With more, real changes would wait for a costlier round.
ROUGH = 1e-7
# A warm start with a slack this small was at that limit before float32 rounded it. With less,
# active constraints would be missed, and with more, inactive ones added. Either costs rounds of the
# polish.
AT_LIMIT = 10 * ROUGH
# In a ratio test, a speed below this fraction of the largest is noise. With less, noise could pick
# the blocking constraint. With more, a slow one that really blocks would be missed.
STILL = 10 * ROUGH
# What a solver is asked for when `tol` did not reveal the active set, and in our own linear
# programs. Solvers seldom reach less, and more would often reveal nothing new.
TIGHT = 1e-10
# The error that a solver's point is allowed however small `tol` is. With less, the best that
# solvers can do would count as inaccurate. With more, a tight `tol` would not be honoured.
LEAST_ALLOWED = TIGHT / 10
# Times `tol`: the error allowed to a solver's point, since solvers use other norms than ours. With
# less, their true successes would be rejected. With more, `tol` would promise little.
SOLVER_ALLOWANCE = 10
# A solver that gave up on a large problem with more than this error is not polished. With more, the
# polish would waste factorisations. With less, points that it could finish would be dropped.
HOPELESS = 1e-2
# A z of this many times its unit is diagnosed, since its relative errors could hide infeasibility.
# With more, such a point could be called solved. With less, needless linear programs are solved.
FAR_OUT = 1e7
# A point is fragile if its multipliers turn the rows' rounding into this fraction of the gradient.
# With more, rows that meet only by rounding would pass. With less, sound points would be retried.
FRAGILE = 1e-2
# Beside entries of about 1, what is left of a projection onto the null space is zero below this.
# With less, its error would pass for a null vector. With more, a real one could be missed.
NULL_PART = 1e-5

# Failures.

# A violation or a slope must be above this to prove a problem infeasible or unbounded. With less, a
# linear program's own error would be a proof. With more, slight cases would go unexplained.
SIGNIFICANT = 1e-7
# The same for a slope, but absolute. Anything less is within what that program was asked for.
LEAST_SLOPE = 10 * TIGHT
# A last resort relaxes each inequality by this times 1 + |limit|. Less would not reopen what
# float32 rounding has closed, and more would change the active set.
WIDENING = 1e-6

# The reduced system.

# Rows whose largest entries are within this factor of 1 need no further scaling. With less, most
# systems would pay for it. With more, δ would be too large for the small rows.
EVEN = 16
# Refinement stops at this backward error. Steps towards less are lost in rounding, and more would
# give away digits.
LINEAR_CONVERGED = 5e-15
# The same for a least-squares solve, whose projection adds its own rounding.
LEAST_SQUARES_CONVERGED = 10 * LINEAR_CONVERGED
# A solve with this backward error needs no further level. With more, its error could approach EXACT
# and be taken for a wrong active set. With less, good solves would be factorised again.
LINEAR_ACCEPTED = 1e-12

# Smoothing.

# Newton's method stops at this error. It cannot be sure of less, since a step is solved only to
# LINEAR_ACCEPTED. With more, the result would depend on the start.
CENTRE_CONVERGED = 1e-12
# The error that will do once the steps stop gaining. With less, problems with thin slacks would
# fail. With more, a point that has stalled far from the centre would pass.
CENTRE_ACCEPTED = 1e-8
# A slack's residual is relative to the slack plus this fraction of its row's scale. With less, the
# rounding in the row would keep a thin slack from converging. With more, it would be inaccurate.
THIN_SLACK = 1e-2
# If Newton's method fails with z at this many times its start, the barrier is unbounded. With less,
# a merely hard problem would be called so. With more, an unbounded one would be a solver error.
RUNAWAY = 1e6
# A feasible set has no interior if no point has all its slacks above this, in the unit of z. With
# less, a linear program's error would pass for an interior. With more, thin sets would be refused.
INTERIOR = 1e-9
