"""Finds the smoothed point of one example, or *centre*: the point of the central path at κ.

It takes the Newton steps of `barrier.py`, in scaled units. `single.py` starts them from a warm
start, or from the solution without smoothing.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from jax_dqp._core.problem import Array, largest
from jax_dqp._core.rounding import FLOAT32_ROUNDING
from jax_dqp._core.tolerances import CENTRE_ACCEPTED, CENTRE_CONVERGED, RUNAWAY, THIN_SLACK, WEAK
from jax_dqp._general.certify import barrier
from jax_dqp._general.certify.diagnosis import lacks_interior
from jax_dqp._general.certify.optimality import Check
from jax_dqp._general.linalg.factor import Factoriser
from jax_dqp._general.linalg.kkt import ReducedSystem
from jax_dqp._general.prepare.scaled_qp import Point, ScaledQP
from jax_dqp._general.result import SolveError
from jax_dqp._status import Status

# The most Newton steps from the solution without smoothing. They are short if κ is far from the
# data's size.
_STEPS = 100
# The most from a warm start. After these, solving without smoothing gives the better start.
_WARM_STEPS = 10


class Centre(NamedTuple):
    """Where Newton's method ended."""

    point: Point
    softness: Array  # For each group, d(Gz)/dy: 0 for an equality, and infinite if it has no limit.
    error: float  # The largest relative residual of the four conditions.
    thinnest: float  # The smallest slack, relative to its group's scale.


def no_interior() -> SolveError:
    """The error for a problem that has no smoothed point, since some slack cannot be positive."""
    return SolveError(
        Status.INFEASIBLE,
        "smoothing needs a point strictly inside every inequality, and the feasible set has no "
        "interior. Give two equal limits to an inequality that always holds with equality",
    )


def centre_from_guess(
    qp: ScaledQP, guess: Point, kappa: float, factoriser: Factoriser
) -> Centre | None:
    """The centre, if a few steps from a warm start reach it beyond doubt."""
    centre = _newton(qp, guess, kappa, factoriser, _WARM_STEPS)
    return centre if centre.error <= CENTRE_CONVERGED and not _is_thin(qp, centre) else None


def centre_from_solution(
    qp: ScaledQP, start: Point, kappa: float, factoriser: Factoriser
) -> Centre:
    """The centre, from the solution without smoothing. Raises `SolveError` if it is not reached."""
    centre = _newton(qp, start, kappa, factoriser, _STEPS)
    ran = largest(centre.point.z) > RUNAWAY * np.maximum(largest(start.z), qp.units.primal)
    converged = centre.error <= _accepted_error(qp) and not (ran and _pushed(qp, centre, kappa))
    if (not converged or _is_thin(qp, centre)) and lacks_interior(qp):
        raise no_interior()
    if converged:
        return centre
    if ran:
        cause = "smoothing pushes z without end along a direction that costs nothing"
        raise SolveError(Status.UNBOUNDED, cause)
    raise SolveError(
        Status.SOLVER_ERROR,
        f"Newton's method for the smoothed point stopped at an error of {centre.error:.1e}. "
        "A larger smoothing is easier to reach",
    )


def _pushed(qp: ScaledQP, centre: Centre, kappa: float) -> bool:
    """Whether nothing resists some barrier along z. Far out, its force κ/s passes for rounding."""
    return bool(abs(centre.point.z @ Check(qp, centre.point).gradient) > kappa / 2)


def _accepted_error(qp: ScaledQP) -> float:
    """The error that will do if the steps stop gaining."""
    return max(CENTRE_ACCEPTED, qp.structure.rounding)


def _is_thin(qp: ScaledQP, centre: Centre) -> bool:
    """Whether some slack is so small that rounding alone may have opened it."""
    return centre.thinnest < max(WEAK, min(qp.structure.rounding, FLOAT32_ROUNDING))


def _newton(qp: ScaledQP, start: Point, kappa: float, factoriser: Factoriser, steps: int) -> Centre:
    """Takes damped steps until the error has converged, or is acceptable and no longer halves."""
    limits = barrier.inequality_limits(qp)
    iterate, previous_error = barrier.centred(qp, limits, start, kappa), np.inf
    for steps_taken in range(steps + 1):
        check = Check(qp, barrier.point_of(qp, limits, iterate))
        softness = barrier.softness_of(qp, limits, iterate)
        residuals = barrier.residuals_of(check, limits, iterate, kappa)
        error = _error(check, limits, iterate, residuals, kappa)
        stalled = _accepted_error(qp) > error > previous_error / 2
        if error <= CENTRE_CONVERGED or stalled or not np.isfinite(error) or steps_taken == steps:
            break
        solve = partial(_solved, barrier.system_for(qp, softness, factoriser))
        step = barrier.newton_step(qp, limits, iterate, residuals, softness, solve)
        iterate, previous_error = barrier.advanced(iterate, step), error
    relative_slack = iterate.slack / check.primal_scale[limits.group]
    return Centre(check.point, softness, error, relative_slack.min(initial=np.inf))


def _error(
    check: Check,
    limits: barrier.InequalityLimits,
    iterate: barrier.Unknowns,
    residuals: barrier.Residuals,
    kappa: float,
) -> float:
    """The largest of the residuals, each relative to its scale."""
    scale = check.primal_scale
    errors = [
        largest(residuals.dual) / max(float(check.dual_size), largest(check.point.y)),
        largest(residuals.equality / scale),
        largest(residuals.slack / (iterate.slack + THIN_SLACK * scale[limits.group])),
        largest(residuals.centring) / kappa,
    ]
    return float(np.max(errors))


def _solved(system: ReducedSystem, top: Array, target: Array) -> Point:
    return system.solve(top, target).point
