"""Reads an active set off an approximate solution.

An active set is a vector `side` over the groups: +1 at the upper limit, -1 at the lower, and 0 for
an inactive group. The `sides_*` functions are the rules that guess it, and `polish.py` corrects it.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
import scipy.sparse.linalg

from jax_dqp._core.problem import Array, peak
from jax_dqp._core.tolerances import AT_LIMIT, WEAK
from jax_dqp._general.certify.optimality import Check
from jax_dqp._general.linalg.kkt import ReducedSystem
from jax_dqp._general.prepare.scaled_qp import Point, ScaledQP
from jax_dqp._general.prepare.sizes import LimitPair


class Candidate(NamedTuple):
    """A point, with its active set, that may become the solution."""

    check: Check  # It holds the point and its problem.
    side: Array
    exact: bool = False  # The point solves the reduced system, and meets the KKT conditions.
    system: ReducedSystem | None = None  # That system, if it is exact.
    in_conflict: bool = False  # The active rows cannot all hold, and none can be released.


def sides(qp: ScaledQP, at_lower: Array, at_upper: Array, y: Array) -> Array:
    """The active set for two masks. If both apply, as for an equality, the sign of y chooses."""
    down = (y < 0) & ((at_lower & at_upper) | qp.equality)
    up = (at_upper | qp.equality) & ~down
    return up.view(np.int8) - ((at_lower | down) & ~up)


def sides_by_multiplier(check: Check) -> Array:
    """The default rule: a group is active if |y| / `dual_size` exceeds slack / `primal_size`."""
    qp, y = check.qp, check.point.y
    shifted = check.values + y * (check.primal_size / check.dual_size)
    return sides(qp, shifted < qp.lower, shifted > qp.upper, y)


def sides_by_slack(check: Check, tolerance: Array) -> Array:
    """A group is active if its slack is at most its `tolerance`, in scaled units."""
    qp, values = check.qp, check.values
    return sides(qp, values - qp.lower <= tolerance, qp.upper - values <= tolerance, check.point.y)


def sides_of_guess(check: Check) -> Array:
    """The rule for a warm start: by the signs of its multipliers, or by slack if it has none.

    Its slacks belong to the previous problem's limits, so the multipliers are the better guide.
    """
    y = check.point.y
    zero_tolerance = WEAK * np.minimum(peak(y), check.qp.ceilings.dual)
    side = sides(check.qp, y < -zero_tolerance, y > zero_tolerance, y)
    no_multipliers = zero_tolerance == 0
    if np.count_nonzero(no_multipliers):
        return np.where(no_multipliers, sides_by_slack(check, AT_LIMIT * check.primal_scale), side)
    return side


def sides_by_threshold(qp: ScaledQP, point: Point, active_tol: float, normalize: bool) -> Array:
    """The paper's rule: a group is active if one of its members is `within_threshold`."""
    members = within_threshold(qp, point.z, active_tol, normalize)
    at_lower = qp.structure.group_sums(members.lower * 1.0) > 0
    at_upper = qp.structure.group_sums(members.upper * 1.0) > 0
    return sides(qp, at_lower, at_upper, point.y)


def within_threshold(qp: ScaledQP, z: Array, active_tol: float, normalize: bool) -> LimitPair:
    """Marks the caller's constraints whose slack, in the caller's units, is at most `active_tol`.

    With `normalize`, each row is first divided by its 2-norm. z is in scaled units, and "lower" and
    "upper" are the sides of the constraint's group.
    """
    structure = qp.structure
    tolerance = active_tol / np.abs(structure.ratio)
    if normalize:
        norms = scipy.sparse.linalg.norm(sp.csr_array(structure.given_M), axis=1)
        tolerance[: len(norms)] *= norms
    values = structure.product(z)[structure.group]
    lower, upper = qp.limits.members
    return LimitPair(values - lower <= tolerance, upper - values <= tolerance)


def with_allowed_signs(qp: ScaledQP, point: Point, side: Array) -> Point:
    """The point with a zero for each multiplier of an inequality whose sign is not its side."""
    y = point.y.copy()
    y[(side * y < 0) & ~qp.equality] = 0.0
    return Point(point.z, y)


def with_ties(check: Check, side: Array, no_slack: float) -> Array:
    """The active set, with every constraint whose relative slack is at most `no_slack`."""
    if not ((check.relative_slack <= no_slack) & (side == 0)).any():
        return side
    return np.where(side != 0, side, sides_by_slack(check, no_slack * check.primal_scale))
