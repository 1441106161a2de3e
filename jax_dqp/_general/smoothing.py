"""Newton's method for the point where each multiplier times its slack is κ."""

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
from jax_dqp._general.prepare.reduction import Point, ScaledQP
from jax_dqp._general.result import SolveError
from jax_dqp._status import Status

_STEPS = 100  # Damped steps are short when the smoothing is far from the data's size.
_WARM_STEPS = 10  # After these, solving without smoothing gives the better start.
_TO_BOUNDARY = 0.99  # Of the way there, so that slacks and multipliers stay positive.


class Centre(NamedTuple):
    point: Point
    softness: Array  # d(activity)/d(multiplier): 0 for an equality, inf where there is no limit.
    error: float
    thinnest: float  # The smallest slack, relative to its constraint's terms.


class _Limits(NamedTuple):
    """The finite limits of the inequalities; slack = sign * (value - activity[group])."""

    group: Array
    sign: Array
    value: Array


def no_interior() -> SolveError:
    return SolveError(
        Status.INFEASIBLE,
        "smoothing needs a point strictly inside every inequality, and the feasible set has no "
        "interior. Write inequalities that always hold with equality as rows of A",
    )


def centre_from_guess(
    qp: ScaledQP, guess: Point, kappa: float, factoriser: Factoriser
) -> Centre | None:
    centre = _newton(qp, guess, kappa, factoriser, _WARM_STEPS)
    return centre if centre.error <= CENTRE_CONVERGED and not _is_thin(qp, centre) else None


def centre_from_solution(
    qp: ScaledQP, start: Point, kappa: float, factoriser: Factoriser
) -> Centre:
    centre = _newton(qp, start, kappa, factoriser, _STEPS)
    converged = centre.error <= _accepted(qp)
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


def _accepted(qp: ScaledQP) -> float:
    return max(CENTRE_ACCEPTED, qp.structure.rounding)


def _is_thin(qp: ScaledQP, centre: Centre) -> bool:
    """Whether some slack is so small that rounding alone may have opened it."""
    return centre.thinnest < max(WEAK, min(qp.structure.rounding, FLOAT32_ROUNDING))


def _newton(qp: ScaledQP, start: Point, kappa: float, factoriser: Factoriser, steps: int) -> Centre:
    structure = qp.structure
    limits = _finite_limits(qp)
    group, sign, value = limits

    def per_group(values: Array) -> Array:
        return structure.group_sums(values, group)

    z, free_y = start.z, start.y * qp.equality
    slack, push = _onto_hyperbola(qp, limits, start, kappa)
    previous = np.inf
    for index in range(steps + 1):
        point = Point(z, free_y + per_group(sign * push))
        check = Check(qp, point)
        activity, terms = check.activity, check.primal_terms
        stiffness = per_group(push / slack)
        softness = np.where(qp.equality, 0.0, 1 / stiffness)

        stationarity = structure.P @ z + qp.q + structure.force(point.y)
        unmet = np.where(qp.equality, qp.upper - activity, 0.0)
        infeasibility = sign * (value - activity[group]) - slack
        # Chasing rounding errors would keep shaking a slack that is not much larger.
        infeasibility *= np.abs(infeasibility) > LINEAR_CONVERGED * terms[group]
        stationarity *= np.abs(stationarity) > LINEAR_CONVERGED * check.dual_size
        unmet *= np.abs(unmet) > LINEAR_CONVERGED * terms
        off_centre = kappa - slack * push
        errors = [
            largest(stationarity) / max(float(check.dual_size), largest(point.y)),
            largest(unmet / terms),
            largest(infeasibility / (slack + THIN_SLACK * terms[group])),
            largest(off_centre) / kappa,
        ]
        error = float(np.max(errors))
        stalled = _accepted(qp) > error > previous / 2
        if error <= CENTRE_CONVERGED or stalled or not np.isfinite(error) or index == steps:
            break
        previous = error

        held = np.isfinite(softness)
        finite_softness = np.where(held, softness, 0.0)
        pull = (off_centre - push * infeasibility) / slack
        system = ReducedSystem(structure, held, finite_softness, factoriser)
        dz, dy = system.solve(-stationarity, unmet - finite_softness * per_group(sign * pull)).point
        d_slack = infeasibility - sign * structure.activity(dz)[group]
        d_push = (off_centre - push * d_slack) / slack
        # Dividing by a tiny slack magnifies rounding, which dy does not suffer from.
        d_push += sign * (push / slack) * (finite_softness * (dy - per_group(sign * d_push)))[group]

        shrink = -min((d_slack / slack).min(initial=0.0), (d_push / push).min(initial=0.0))
        length = _TO_BOUNDARY / max(shrink, _TO_BOUNDARY)
        z, free_y = z + length * dz, free_y + length * dy * qp.equality
        slack, push = slack + length * d_slack, push + length * d_push
    return Centre(point, softness, error, (slack / terms[group]).min(initial=np.inf))


def _finite_limits(qp: ScaledQP) -> _Limits:
    above = np.flatnonzero((qp.upper < np.inf) & ~qp.equality)
    below = np.flatnonzero((qp.lower > -np.inf) & ~qp.equality)
    return _Limits(
        np.concatenate([above, below]),
        np.concatenate([np.ones(len(above)), -np.ones(len(below))]),
        np.concatenate([qp.upper[above], qp.lower[below]]),
    )


def _onto_hyperbola(
    qp: ScaledQP, limits: _Limits, start: Point, kappa: float
) -> tuple[Array, Array]:
    """Slacks and multipliers with product κ and the same difference as at `start`."""
    group, sign, value = limits
    rate = qp.units.dual / qp.units.primal
    slack = np.maximum(sign * (value - qp.structure.activity(start.z)[group]), 0.0)
    difference = np.maximum(sign * start.y[group], 0.0) - rate * slack
    larger = (np.abs(difference) + np.sqrt(difference**2 + 4 * rate * kappa)) / 2
    push = np.where(difference > 0, larger, rate * kappa / larger)
    return kappa / push, push
