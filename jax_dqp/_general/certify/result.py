"""A certified point as the result that the caller gets."""

from typing import NamedTuple

import numpy as np

from jax_dqp._core.plan import Options
from jax_dqp._core.problem import Array
from jax_dqp._core.rounding import is_at_limit
from jax_dqp._general.certify.active_set import Settled
from jax_dqp._general.certify.optimality import Check, given_objective, given_residuals
from jax_dqp._general.certify.threshold import near_limits
from jax_dqp._general.prepare.limits import member_limits
from jax_dqp._general.prepare.reduction import (
    ScaledQP,
    member_sides,
    members_at_limit,
    restore,
    shares,
)
from jax_dqp._general.result import Result
from jax_dqp._status import Status


class Answer(NamedTuple):
    """One problem's result, with the problem that gave it."""

    qp: ScaledQP
    result: Result
    complaint: str | None = None  # Why the point is inaccurate, if it is.


def answer_at(settled: Settled, complaint: str | None, options: Options) -> Answer:
    """Also keeps the reduced system for the backward pass."""
    check, side, exact, system = settled.candidate
    assert system is not None
    system.keep()
    result = result_at(check, side, exact, options)
    status = Status.SOLVED if complaint is None else Status.INACCURATE
    result = result._replace(status=status, degenerate=result.degenerate | settled.degenerate)
    return Answer(check.qp, result, complaint)


def result_at(check: Check, side: Array, exact: bool, options: Options) -> Result:
    """It is `degenerate` only for what the merging of constraints hid."""
    qp, point = check.qp, check.point
    structure, (_, p, m, _) = qp.structure, options.layout
    sides = member_sides(qp, side)
    active = members_at_limit(qp, side)
    if qp.equality.any():
        active |= members_at_limit(qp, -side * qp.equality)
    # Constraints at the same limit of one group have no unique multipliers.
    shared = np.count_nonzero(active) > np.count_nonzero(side)
    if shared:
        shared = active.sum(axis=0) > (side != 0).sum(axis=0)
    if exact and m:
        active |= _at_limits(check)
    elif options.active_tol is not None:
        active = np.logical_or(*near_limits(qp, point.z, options.active_tol, options.normalize))

    # A solver's own point has small multipliers off the active set too.
    pushing = sides if exact else member_sides(qp, np.sign(point.y).astype(np.int8))
    x = restore(structure, point, shares(structure, pushing != 0))
    degenerate = qp.limits.dropped_constant_rows | shared
    return Result(x, sides, 0.0, active[p : p + m], None, None, Status.SOLVED, degenerate)


def _at_limits(check: Check) -> Array:
    """Which of the caller's constraints are at a limit, with a multiplier or without."""
    structure = check.qp.structure
    lower, upper = member_limits(structure, *check.qp.limits.given)
    activity, scale = (x.take(structure.group) for x in (check.activity, check.primal_terms))
    return is_at_limit(np.minimum(upper - activity, activity - lower), scale, structure.rounding)


def with_residuals(result: Result, qp: ScaledQP, q: Array, options: Options) -> Result:
    """Adds the objective, and the residuals of the point as it is rounded for the caller."""
    returned = result.x.astype(options.dtype, copy=False).astype(float, copy=False)
    objective = given_objective(qp, q, result.x[: len(q)])
    return result._replace(objective=objective, residuals=given_residuals(qp, q, returned))
