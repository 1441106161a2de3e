"""Newton's step towards the central path of one example, in scaled units.

Each finite limit of an inequality gets a slack s > 0 and a multiplier μ > 0. With σ = +1 for an
upper limit and -1 for a lower one, the point of the central path at κ solves

    Pz + q + G'y = 0,          where an inequality group has y = Σ σμ over its limits,
    Gz = limit                 for each equality,
    s = σ (limit - Gz)         for each limit of an inequality,
    s μ = κ.

Eliminating ds and dμ from Newton's equations leaves the reduced system of `kkt.py`, with a softness
of 1 / Σ(μ/s) for each inequality group. `smoothing.py` takes these steps with κ fixed, and
`interior.py` with κ falling to zero.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jax_dqp._core.problem import Array
from jax_dqp._core.tolerances import LINEAR_CONVERGED
from jax_dqp._general.certify.optimality import Check
from jax_dqp._general.linalg.factor import Factoriser
from jax_dqp._general.linalg.kkt import ReducedSystem
from jax_dqp._general.prepare.scaled_qp import Point, ScaledQP

# A step goes at most this fraction of the way to where a slack or a multiplier is zero, as is usual
# in interior-point methods. At the boundary itself, the next steps would be jammed.
_TO_BOUNDARY = 0.99


class InequalityLimits(NamedTuple):
    """The finite limits of the inequalities. A group that has both appears twice."""

    group: Array
    sign: Array  # σ.
    value: Array


class Unknowns(NamedTuple):
    """An iterate of Newton's method, or a step."""

    z: Array
    equality_y: Array  # For each group, and zero unless that is an equality.
    slack: Array  # s, for each of the `InequalityLimits`.
    multiplier: Array  # μ, likewise.


class Residuals(NamedTuple):
    """The residuals of the four conditions."""

    dual: Array  # Pz + q + G'y.
    equality: Array  # limit - Gz for each group that is an equality, and otherwise 0.
    slack: Array  # σ (limit - Gz) - s.
    centring: Array  # κ - sμ.


def inequality_limits(qp: ScaledQP) -> InequalityLimits:
    above = np.flatnonzero((qp.upper < np.inf) & ~qp.equality)
    below = np.flatnonzero((qp.lower > -np.inf) & ~qp.equality)
    return InequalityLimits(
        group=np.concatenate([above, below]),
        sign=np.concatenate([np.ones(len(above)), -np.ones(len(below))]),
        value=np.concatenate([qp.upper[above], qp.lower[below]]),
    )


def centred(qp: ScaledQP, limits: InequalityLimits, start: Point, kappa: float) -> Unknowns:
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
    return Unknowns(start.z, start.y * qp.equality, kappa / multiplier, multiplier)


def point_of(qp: ScaledQP, limits: InequalityLimits, iterate: Unknowns) -> Point:
    """z, and one multiplier for each group."""
    inequality_y = qp.structure.group_sums(limits.sign * iterate.multiplier, limits.group)
    return Point(iterate.z, iterate.equality_y + inequality_y)


def softness_of(qp: ScaledQP, limits: InequalityLimits, iterate: Unknowns) -> Array:
    """For each group, d(Gz)/dy: 0 for an equality, and infinite if it has no limit."""
    stiffness = qp.structure.group_sums(iterate.multiplier / iterate.slack, limits.group)
    return np.where(qp.equality, 0.0, 1 / stiffness)


def system_for(qp: ScaledQP, softness: Array, factoriser: Factoriser) -> ReducedSystem:
    """The reduced system of Newton's equations. It has every group that has a limit."""
    has_limit = np.isfinite(softness)
    return ReducedSystem(qp.structure, has_limit, np.where(has_limit, softness, 0.0), factoriser)


def residuals_of(
    check: Check, limits: InequalityLimits, iterate: Unknowns, kappa: float
) -> Residuals:
    """The residuals of an iterate, whose z and y are the point of `check`."""
    qp, (group, sign, value) = check.qp, limits
    values, scale = check.values, check.primal_scale
    dual = _snapped(check.gradient, check.dual_size)
    equality = _snapped(np.where(qp.equality, qp.upper - values, 0.0), scale)
    slack = _snapped(sign * (value - values[group]) - iterate.slack, scale[group])
    centring = kappa - iterate.slack * iterate.multiplier
    return Residuals(dual, equality, slack, centring)


def _snapped(residual: Array, scale: Array) -> Array:
    """Zero where a residual is only rounding. Chasing that would keep shaking the thin slacks."""
    return residual * (np.abs(residual) > LINEAR_CONVERGED * scale)


def newton_step(
    qp: ScaledQP,
    limits: InequalityLimits,
    iterate: Unknowns,
    residuals: Residuals,
    softness: Array,
    solve: Callable[[Array, Array], Point],
) -> Unknowns:
    """The full step. For the residuals r, the last two conditions give

        ds = r_slack - σ G dz,    dμ = (r_centring - μ ds) / s.

    Summing σ dμ over a group's limits then gives its row of the reduced system,

        G dz - softness · dy = -softness · Σ σ (r_centring - μ r_slack) / s.

    `solve(top, target)` solves that system, which is `system_for` this softness.
    """
    structure, (group, sign, _) = qp.structure, limits
    slack, multiplier = iterate.slack, iterate.multiplier
    finite_softness = np.where(np.isfinite(softness), softness, 0.0)
    d_multiplier_at_fixed_z = (residuals.centring - multiplier * residuals.slack) / slack
    dy_at_fixed_z = structure.group_sums(sign * d_multiplier_at_fixed_z, group)
    dz, dy = solve(-residuals.dual, residuals.equality - finite_softness * dy_at_fixed_z)

    d_slack = residuals.slack - sign * structure.product(dz)[group]
    d_multiplier = (residuals.centring - multiplier * d_slack) / slack
    # Dividing by a tiny slack has magnified rounding, which dy does not suffer from. So what Σ σ dμ
    # lacks of dy is shared among the group's limits, in proportion to their μ/s.
    lacking = dy - structure.group_sums(sign * d_multiplier, group)
    d_multiplier += sign * (multiplier / slack) * (finite_softness * lacking)[group]
    return Unknowns(dz, dy * qp.equality, d_slack, d_multiplier)


def step_length(iterate: Unknowns, step: Unknowns) -> float:
    """As much of the step as keeps every slack and multiplier positive."""
    steepest_fall = -min(
        (step.slack / iterate.slack).min(initial=0.0),
        (step.multiplier / iterate.multiplier).min(initial=0.0),
    )
    return _TO_BOUNDARY / max(steepest_fall, _TO_BOUNDARY)


def advanced(iterate: Unknowns, step: Unknowns) -> Unknowns:
    length = step_length(iterate, step)
    return Unknowns(*(x + length * dx for x, dx in zip(iterate, step, strict=True)))
