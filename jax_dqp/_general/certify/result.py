"""A certified point as the result that the caller gets."""

import numpy as np

from jax_dqp._core.plan import Options
from jax_dqp._core.problem import Array
from jax_dqp._general.certify.optimality import given_residuals
from jax_dqp._general.certify.threshold import near_limits
from jax_dqp._general.prepare.reduction import (
    Point,
    ScaledQP,
    member_sides,
    members_at_limit,
    restore,
    shares,
)
from jax_dqp._general.result import Result
from jax_dqp._status import Status


def result_at(qp: ScaledQP, point: Point, side: Array, exact: bool, options: Options) -> Result:
    """It is `degenerate` only for what the merging of constraints hid."""
    structure, (_, p, m, _) = qp.structure, options.layout
    sides = member_sides(qp, side)
    active = members_at_limit(qp, side)
    if qp.equality.any():
        active |= members_at_limit(qp, -side * qp.equality)
    # Constraints at the same limit of one group have no unique multipliers.
    shared = np.count_nonzero(active) > np.count_nonzero(side)
    if shared:
        shared = active.sum(axis=0) > (side != 0).sum(axis=0)
    if options.active_tol is not None and not exact:
        active = np.logical_or(*near_limits(qp, point.z, options.active_tol, options.normalize))

    # A solver's own point has small multipliers off the active set too.
    pushing = sides if exact else member_sides(qp, np.sign(point.y).astype(np.int8))
    x = restore(structure, point, shares(structure, pushing != 0))
    degenerate = qp.limits.dropped_constant_rows | shared
    return Result(x, sides, 0.0, active[p : p + m], None, Status.SOLVED, degenerate)


def with_residuals(result: Result, qp: ScaledQP, q: Array, options: Options) -> Result:
    """Those of the point as it is returned, in the caller's precision."""
    returned = result.x.astype(options.dtype, copy=False).astype(float, copy=False)
    return result._replace(residuals=given_residuals(qp, q, returned))
