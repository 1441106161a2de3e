"""The tolerances that decide a status or an active set, each with its reason.

All are relative to the terms of the one condition that they judge, unless they say otherwise.
"""

TINY = 1e-300  # Absolute: keeps a divisor from zero, and changes no other.

# The data.

DEFINITE = 1e-10  # A P whose eigenvalues are all above this can be inverted by a solver.
# Limits that cross by this little were meant to meet, also in float64.
CROSSING = 1e-9
# Absolute: however coarse the type, an all-zero row that misses its limit by this is meant to.
ZERO_ROW = 1e-3

# Limits that stand for "no limit". They are checked like any other, but set no unit, and a solver
# sees them only once they prove to matter.

STAND_IN = 0.999e6  # Absolute: the least that people write, after rounding.
STAND_IN_LEAD = 10.0  # A stand-in is also this far above the problem's other limits.
ORDINARY = 1e2  # Times their median: larger ones do not count among those other limits.
SMALL_LIMITS = 0.1  # The share of the limits that says what the data ask of z.
FAR = 1e6  # In any units, a limit this far above what the data ask of z.

# The check of a point.

# A condition whose own terms are tiny is measured against this part of the problem's size. That
# size is capped (`ScaledQP.ceilings`), so that a huge variable excuses no row that it is not in.
FLOOR = 1e-3
# Terms that cancel count only this much: a huge z along a flat direction, or huge multipliers
# on conflicting rows, must not hide a residual.
CANCELLED = 1e-4
NOISE = 1e-13  # A violation or a wrong sign below this is our own rounding.
HARMLESS = 10 * NOISE  # An error or a drift that a few steps of our own rounding add up to.
# A slack or a multiplier below this is zero: the constraint is active, and the solution has a kink.
# It is above the error of a checked point, so that the last bits decide neither.
WEAK = 1e-10
EXACT = 1e-9  # The error allowed to a point from the right active set.
ROUGH = 1e-7  # The noise in a solve of the reduced system that was not refined.
AT_LIMIT = 10 * ROUGH  # A warm start this close to a limit was on it, before float32 rounded it.
STILL = 10 * ROUGH  # Of the largest speed: a constraint this slow moves by noise alone.
TIGHT = 1e-10  # What a solver is asked for when `tol` did not reveal the active set.
LEAST_ALLOWED = TIGHT / 10  # However small `tol` is, no solver can promise less.
SOLVER_ALLOWANCE = 10  # Times `tol`: solvers measure their error in other norms than ours.
HOPELESS = 1e-2  # A solver that gave up this far from a solution says little of the active set.
FAR_OUT = 1e7  # Times its unit: at such a z, relative errors could hide an infeasible problem.
FRAGILE = 1e-2  # Multipliers that turn the rows' rounding into this much of the gradient.
NULL_PART = 1e-5  # A null vector's entries below this are the error of its computation.

# Failures.

SIGNIFICANT = 1e-7  # A violation or a slope above this is beyond a linear program's own error.
LEAST_SLOPE = 10 * TIGHT  # Absolute: less is within what that program was asked for.
WIDENING = 1e-6  # Opens inequalities that should touch by more than float32 rounding closes them.

# The reduced system.

# Regularisations, which refinement removes. Without pivoting, the first balances its own error with
# the rounding that it magnifies. An eigenvalue well below the second counts as zero.
REGULARISATION, LEAST_REGULARISATION = 1e-9, 1e-12
EVEN = 16  # Rows whose largest entries are within this factor of 1 need no further scaling.
LINEAR_CONVERGED = 5e-15  # A backward error that further steps cannot improve.
LEAST_SQUARES_CONVERGED = 10 * LINEAR_CONVERGED  # The projection adds its own rounding.
LINEAR_ACCEPTED = 1e-12  # Well below EXACT, so that a solve's error is not taken for a wrong set.

# Smoothing.

CENTRE_CONVERGED = 1e-12  # What Newton's method reaches, as one step is solved to LINEAR_ACCEPTED.
CENTRE_ACCEPTED = 1e-8  # Thin slacks keep Newton's method from doing better.
THIN_SLACK = 1e-2  # Of its row's terms: a thinner slack is known no better than one this thick.
RUNAWAY = 1e6  # Times its start: the barrier pushed z this far only if nothing stops it.
INTERIOR = 1e-9  # A feasible set no thicker than this has no interior.
