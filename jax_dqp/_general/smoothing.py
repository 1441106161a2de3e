"""Newton's method for the smoothed point of one example, in scaled units.

Each finite limit of an inequality gets a slack s > 0 and a multiplier μ > 0. With σ = +1 for an
upper limit and -1 for a lower one, the smoothed point, or *centre*, solves

    Pz + q + G'y = 0,          where an inequality group has y = Σ σμ over its limits,
    Gz = limit                 for each equality,
    s = σ (limit - Gz)         for each limit of an inequality,
    s μ = κ.

That is the point of the central path at κ. Eliminating ds and dμ from Newton's equations leaves the
reduced system of `kkt.py`, with a softness of 1 / Σ(μ/s) for each inequality group. `single.py`
starts the method from a warm start, or from the solution without smoothing.
"""

from typing import NamedTuple

import numpy as np

from jax_dqp._core.problem import Array, largest
from jax_dqp._core.rounding import FLOAT32_ROUNDING
from jax_dqp._core.tolerances import (
    CENTRE_ACCEPTED,
    CENTRE_CONVERGED,
    LINEAR_CONVERGED,
    RUNAWAY,
    THIN_SLACK,
    WEAK,
)
from jax_dqp._general.certify.diagnosis import lacks_interior
from jax_dqp._general.certify.optimality import Check
from jax_dqp._general.linalg.factor import Factoriser
from jax_dqp._general.linalg.kkt import ReducedSystem
from jax_dqp._general.prepare.scaled_qp import Point, ScaledQP
from jax_dqp._general.result import SolveError
from jax_dqp._status import Status

# The most Newton steps from the solution without smoothing. They are short if κ is far from the
# data's size, so fewer would fail on such problems. More would delay the report of a failure.
_STEPS = 100
# The most from a warm start. After these, solving without smoothing gives the better start. With
# fewer, good warm starts would be thrown away.
_WARM_STEPS = 10
# A step goes at most this fraction of the way to where a slack or a multiplier is zero. Nearer to
# 1, the next steps would be jammed at the boundary. With less, more steps are needed.
_TO_BOUNDARY = 0.99


class Centre(NamedTuple):
    """Where Newton's method ended."""

    point: Point
    softness: Array  # For each group, d(Gz)/dy: 0 for an equality, and infinite if it has no limit.
    error: float  # The largest relative residual of the four conditions.
    thinnest: float  # The smallest slack, relative to its group's scale.


class _InequalityLimits(NamedTuple):
    """The finite limits of the inequalities. A group that has both appears twice."""

    group: Array
    sign: Array  # σ.
    value: Array


class _Unknowns(NamedTuple):
    """An iterate of Newton's method, or a step."""

    z: Array
    equality_y: Array  # For each group, and zero unless that is an equality.
    slack: Array  # s, for each of the `_InequalityLimits`.
    multiplier: Array  # μ, likewise.


class _NewtonResiduals(NamedTuple):
    """The residuals of the four conditions."""

    dual: Array  # Pz + q + G'y.
    equality: Array  # limit - Gz for each group that is an equality, and otherwise 0.
    slack: Array  # σ (limit - Gz) - s.
    centring: Array  # κ - sμ.
    error: float  # The largest of them, each relative to its scale.


def no_interior() -> SolveError:
    """The error for a problem that has no smoothed point, since some slack cannot be positive."""
    return SolveError(
        Status.INFEASIBLE,
        "smoothing needs a point strictly inside every inequality, and the feasible set has no "
        "interior. Write inequalities that always hold with equality as rows of A",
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
    converged = centre.error <= _accepted_error(qp)
    if (not converged or _is_thin(qp, centre)) and lacks_interior(qp):
        raise no_interior()
    if converged:
        return centre
    if largest(centre.point.z) > RUNAWAY * np.maximum(largest(start.z), qp.units.primal):
        cause = "smoothing pushes z without end along a direction that costs nothing"
        raise SolveError(Status.UNBOUNDED, cause)
    raise SolveError(
        Status.SOLVER_ERROR,
        f"Newton's method for the smoothed point stopped at an error of {centre.error:.1e}. "
        "A larger smoothing is easier to reach",
    )


def _accepted_error(qp: ScaledQP) -> float:
    """The error that will do if the steps stop gaining."""
    return max(CENTRE_ACCEPTED, qp.structure.rounding)


def _is_thin(qp: ScaledQP, centre: Centre) -> bool:
    """Whether some slack is so small that rounding alone may have opened it."""
    return centre.thinnest < max(WEAK, min(qp.structure.rounding, FLOAT32_ROUNDING))


def _newton(qp: ScaledQP, start: Point, kappa: float, factoriser: Factoriser, steps: int) -> Centre:
    """Takes damped steps until the error has converged, or is acceptable and no longer halves."""
    structure, limits = qp.structure, _inequality_limits(qp)
    iterate, previous_error = _first_iterate(qp, limits, start, kappa), np.inf
    for steps_taken in range(steps + 1):
        inequality_y = structure.group_sums(limits.sign * iterate.multiplier, limits.group)
        check = Check(qp, Point(iterate.z, iterate.equality_y + inequality_y))
        stiffness = structure.group_sums(iterate.multiplier / iterate.slack, limits.group)
        softness = np.where(qp.equality, 0.0, 1 / stiffness)
        residuals = _residuals(check, limits, iterate, kappa)
        error = residuals.error
        stalled = _accepted_error(qp) > error > previous_error / 2
        if error <= CENTRE_CONVERGED or stalled or not np.isfinite(error) or steps_taken == steps:
            break
        step = _newton_step(qp, limits, iterate, residuals, softness, factoriser)
        iterate, previous_error = _advanced(iterate, step), error
    relative_slack = iterate.slack / check.primal_scale[limits.group]
    return Centre(check.point, softness, error, relative_slack.min(initial=np.inf))


def _inequality_limits(qp: ScaledQP) -> _InequalityLimits:
    above = np.flatnonzero((qp.upper < np.inf) & ~qp.equality)
    below = np.flatnonzero((qp.lower > -np.inf) & ~qp.equality)
    return _InequalityLimits(
        group=np.concatenate([above, below]),
        sign=np.concatenate([np.ones(len(above)), -np.ones(len(below))]),
        value=np.concatenate([qp.upper[above], qp.lower[below]]),
    )


def _first_iterate(
    qp: ScaledQP, limits: _InequalityLimits, start: Point, kappa: float
) -> _Unknowns:
    """Keeps z, and moves each (s, μ) onto sμ = κ without changing the difference μ - rate·s.

    `rate` converts a slack into a multiplier's units. So whichever of the two was large stays so.
    """
    group, sign, value = limits
    rate = qp.units.dual / qp.units.primal
    slack = np.maximum(sign * (value - qp.structure.product(start.z)[group]), 0.0)
    difference = np.maximum(sign * start.y[group], 0.0) - rate * slack
    # The larger of μ and rate·s is a root of a quadratic, in the form that does not cancel.
    larger = (np.abs(difference) + np.sqrt(difference**2 + 4 * rate * kappa)) / 2
    multiplier = np.where(difference > 0, larger, rate * kappa / larger)
    return _Unknowns(start.z, start.y * qp.equality, kappa / multiplier, multiplier)


def _residuals(
    check: Check, limits: _InequalityLimits, iterate: _Unknowns, kappa: float
) -> _NewtonResiduals:
    """The residuals of an iterate, whose z and y are the point of `check`."""
    qp, (z, y), (group, sign, value) = check.qp, check.point, limits
    values, scale = check.values, check.primal_scale
    dual = _snapped(qp.structure.P @ z + qp.q + qp.structure.transposed_product(y), check.dual_size)
    equality = _snapped(np.where(qp.equality, qp.upper - values, 0.0), scale)
    slack = _snapped(sign * (value - values[group]) - iterate.slack, scale[group])
    centring = kappa - iterate.slack * iterate.multiplier
    errors = [
        largest(dual) / max(float(check.dual_size), largest(y)),
        largest(equality / scale),
        largest(slack / (iterate.slack + THIN_SLACK * scale[group])),
        largest(centring) / kappa,
    ]
    return _NewtonResiduals(dual, equality, slack, centring, float(np.max(errors)))


def _snapped(residual: Array, scale: Array) -> Array:
    """Zero where a residual is only rounding. Chasing that would keep shaking the thin slacks."""
    return residual * (np.abs(residual) > LINEAR_CONVERGED * scale)


def _newton_step(
    qp: ScaledQP,
    limits: _InequalityLimits,
    iterate: _Unknowns,
    residuals: _NewtonResiduals,
    softness: Array,
    factoriser: Factoriser,
) -> _Unknowns:
    """The full step. For the residuals r, the last two conditions give

        ds = r_slack - σ G dz,    dμ = (r_centring - μ ds) / s.

    Summing σ dμ over a group's limits then gives its row of the reduced system,

        G dz - softness · dy = -softness · Σ σ (r_centring - μ r_slack) / s.
    """
    structure, (group, sign, _) = qp.structure, limits
    slack, multiplier = iterate.slack, iterate.multiplier
    has_limit = np.isfinite(softness)
    finite_softness = np.where(has_limit, softness, 0.0)
    d_multiplier_at_fixed_z = (residuals.centring - multiplier * residuals.slack) / slack
    dy_at_fixed_z = structure.group_sums(sign * d_multiplier_at_fixed_z, group)
    system = ReducedSystem(structure, has_limit, finite_softness, factoriser)
    dz, dy = system.solve(
        -residuals.dual, residuals.equality - finite_softness * dy_at_fixed_z
    ).point

    d_slack = residuals.slack - sign * structure.product(dz)[group]
    d_multiplier = (residuals.centring - multiplier * d_slack) / slack
    # Dividing by a tiny slack has magnified rounding, which dy does not suffer from. So what Σ σ dμ
    # lacks of dy is shared among the group's limits, in proportion to their μ/s.
    lacking = dy - structure.group_sums(sign * d_multiplier, group)
    d_multiplier += sign * (multiplier / slack) * (finite_softness * lacking)[group]
    return _Unknowns(dz, dy * qp.equality, d_slack, d_multiplier)


def _advanced(iterate: _Unknowns, step: _Unknowns) -> _Unknowns:
    """The iterate after as much of the step as keeps every slack and multiplier positive."""
    steepest_fall = -min(
        (step.slack / iterate.slack).min(initial=0.0),
        (step.multiplier / iterate.multiplier).min(initial=0.0),
    )
    length = _TO_BOUNDARY / max(steepest_fall, _TO_BOUNDARY)
    return _Unknowns(*(x + length * dx for x, dx in zip(iterate, step, strict=True)))
