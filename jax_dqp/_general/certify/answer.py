"""The last step of a solve: turns a point and active set on the groups into the caller's `Result`.

The result has two lists of active constraints. `side` has those in the reduced KKT system, which is
what the derivative uses. `active` is `Solution.active`: every row of C that is at a limit, whether
or not it has a multiplier.
"""

from typing import NamedTuple

import numpy as np

from jax_dqp._core.plan import Options
from jax_dqp._core.problem import Array
from jax_dqp._core.rounding import is_at_limit
from jax_dqp._general.certify.active_set import within_threshold
from jax_dqp._general.certify.optimality import Check, given_objective, given_residuals
from jax_dqp._general.certify.settle import Settled
from jax_dqp._general.prepare.scaled_qp import (
    ScaledQP,
    member_sides,
    members_at_limit,
    shares_among,
    shares_by_sign,
    to_given,
)
from jax_dqp._general.result import Result
from jax_dqp._status import Status


class Answer(NamedTuple):
    """One example's result, with the scaled problem that gave it."""

    qp: ScaledQP
    result: Result  # It still lacks the objective and the residuals.
    complaint: str | None = None  # Why the point is inaccurate, if it is.


def answer_at(settled: Settled, complaint: str | None, options: Options) -> Answer:
    """The answer of one example. It also caches the reduced system for the backward pass."""
    check, side, exact, system, _ = settled.candidate
    assert system is not None
    system.keep()
    result = result_at(check, side, exact, options)
    status = Status.SOLVED if complaint is None else Status.INACCURATE
    degenerate = result.degenerate | settled.degenerate
    return Answer(check.qp, result._replace(status=status, degenerate=degenerate), complaint)


def result_at(check: Check, side: Array, exact: bool, options: Options) -> Result:
    """The result of one example or a bundle, for the groups' active set `side`.

    Its `degenerate` flags only what the preparation hid from the other steps: a group with several
    active members, whose multipliers are not unique, or a constant row that was dropped.
    """
    qp, point = check.qp, check.point
    structure, (_, p, m, _) = qp.structure, options.layout
    sides = member_sides(qp, side)
    active, shared = sides != 0, np.False_
    if structure.shares_groups:
        # An equality is at both of its limits.
        active = members_at_limit(qp, side) | members_at_limit(qp, -side * qp.equality)
        shared = active.sum(axis=0) > (side != 0).sum(axis=0)
    if options.active_tol is not None and not exact:
        near = within_threshold(qp, point.z, options.active_tol, options.normalize)
        active = near.lower | near.upper
    elif m:
        active |= _at_limits(check)

    # A solver's own point has small multipliers off the active set too.
    shares = shares_among(structure, sides != 0) if exact else shares_by_sign(qp, point.y)
    return Result(
        x=to_given(structure, point, shares),
        side=sides,
        softness=0.0,
        active=active[p : p + m],
        objective=None,
        residuals=None,
        status=Status.SOLVED,
        degenerate=qp.limits.dropped_constant_rows | shared,
    )


def _at_limits(check: Check) -> Array:
    """Marks the caller's constraints whose own slack is zero, to the rounding in the data."""
    structure = check.qp.structure
    lower, upper = check.qp.limits.members
    values, scale = check.values.take(structure.group), check.primal_scale.take(structure.group)
    return is_at_limit(np.minimum(upper - values, values - lower), scale, structure.rounding)


def with_residuals(result: Result, qp: ScaledQP, q: Array, options: Options) -> Result:
    """Adds the objective, and the residuals of x as rounded to the output's type. q is as given."""
    returned = result.x.astype(options.dtype, copy=False).astype(float, copy=False)
    objective = given_objective(qp, q, result.x[: len(q)])
    return result._replace(objective=objective, residuals=given_residuals(qp, q, returned))
