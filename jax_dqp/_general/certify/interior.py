"""Goes on along the central path from a solver's point, until the active set shows.

Solvers regularise their linear systems, and stop at a small residual. On an ill-conditioned problem
their point can then be far from the solution, and rounds of the polish wander from it. These are
the predictor-corrector steps of Mehrotra (1992), with pivoted factors where those are needed. Their
number hardly depends on how many sides are wrong. They never give the answer, only a start for the
polish.
"""

from collections import deque
from collections.abc import Iterator
from functools import partial
from typing import NamedTuple

import numpy as np

from jax_dqp._core.problem import Array
from jax_dqp._core.tolerances import ROUGH, TIGHT
from jax_dqp._general.certify import barrier
from jax_dqp._general.certify.active_set import sides
from jax_dqp._general.certify.barrier import InequalityLimits, Unknowns
from jax_dqp._general.certify.optimality import Check
from jax_dqp._general.linalg.factor import Factoriser
from jax_dqp._general.linalg.kkt import ReducedSystem
from jax_dqp._general.prepare.scaled_qp import Point, ScaledQP

# The most steps. The stencils, splines and beams of the tests take 10 to 30.
_STEPS = 60
# The steps have jammed once this many in a row are shorter than this. They then start afresh, since
# the multipliers may have to be orders larger. Problems with no solution jam every time.
_JAMMED, _SHORT, _STARTS = 3, 0.1, 5
# The solver's point is moved to this κ, relative to the sizes of z and the gradient. Its slacks are
# then 1% of z or more, which frees the constraints that the solver got wrong.
_FIRST_KAPPA = 1e-4
# The residual that a step may leave, relative to its right-hand side. At 1e-4, third differences of
# 3,000 points stall.
_STEP_RESIDUAL = 1e-6
# The most active sets that are suggested, and how far κ must fall between two. It takes two steps.
_SUGGESTIONS, _KAPPA_FALL = 3, 1e3
_REPEATS = 2  # An active set is steady once it has come this many more times. One can be chance.


class _Stepped(NamedTuple):
    """An iterate, and what the step to it has shown."""

    iterate: Unknowns
    active: Array  # Marks the limits whose slack the predictor cut by more than their multiplier.
    kappa: float  # The mean of sμ before the step.
    error: float  # The KKT error before the step.


class _StepSolver:
    """Solves Newton's systems, each from the level of factorisation that the last one needed."""

    def __init__(self) -> None:
        self._level = 0

    def __call__(self, system: ReducedSystem, top: Array, target: Array) -> Point:
        point, self._level = system.solve_roughly(top, target, _STEP_RESIDUAL, self._level)
        return point


def likely_active_sets(start: Check, factoriser: Factoriser) -> Iterator[tuple[Point, Array]]:
    """Points ever nearer to the solution, each with the active set that the steps suggest."""
    qp = _as_solvers_see_it(start.qp)
    limits = barrier.inequality_limits(qp)
    if not limits.group.size:
        return
    next_kappa, suggested = np.inf, 0
    last_sets: deque[Array] = deque(maxlen=_REPEATS)
    for iterate, active, kappa, error in _steps(qp, limits, start, factoriser):
        # Rounding may hold the error above TIGHT, long after the active set has stopped changing.
        steady = sum(np.array_equal(active, x) for x in last_sets) == _REPEATS
        if error < (ROUGH if steady else TIGHT) and kappa < next_kappa:
            point = barrier.point_of(qp, limits, iterate)
            yield point, _sides(start.qp, limits, active, point)
            next_kappa, suggested = kappa / _KAPPA_FALL, suggested + 1
        last_sets.append(active)
        if suggested == _SUGGESTIONS or not np.isfinite(error):
            return


def _steps(
    qp: ScaledQP, limits: InequalityLimits, start: Check, factoriser: Factoriser
) -> Iterator[_Stepped]:
    """The predictor aims at κ = 0. The corrector aims at κ times the cube of what that leaves."""
    first_kappa = _FIRST_KAPPA * float(start.primal_size * start.dual_size)
    iterate, solver = barrier.centred(qp, limits, start.point, first_kappa), _StepSolver()
    starts, short_steps = 0, _JAMMED
    for _ in range(_STEPS):
        check = Check(qp, barrier.point_of(qp, limits, iterate))
        softness = barrier.softness_of(qp, limits, iterate)
        solve = partial(solver, barrier.system_for(qp, softness, factoriser))
        residuals = barrier.residuals_of(check, limits, iterate, 0.0)
        predictor = barrier.newton_step(qp, limits, iterate, residuals, softness, solve)
        if short_steps == _JAMMED:
            if starts == _STARTS:
                return
            starts, short_steps = starts + 1, 0
            iterate = _made_positive(Unknowns(*map(np.add, iterate, predictor)))
            continue
        kappa = _mean_product(iterate)
        target = kappa * (_mean_product(barrier.advanced(iterate, predictor)) / kappa) ** 3
        centring = residuals.centring + target - predictor.slack * predictor.multiplier
        corrected = residuals._replace(centring=centring)
        step = barrier.newton_step(qp, limits, iterate, corrected, softness, solve)
        # Tapia's indicator. Unlike a comparison of s with μ, it does not depend on their units.
        active = predictor.slack / iterate.slack < predictor.multiplier / iterate.multiplier
        short_steps = short_steps + 1 if barrier.step_length(iterate, step) < _SHORT else 0
        iterate = barrier.advanced(iterate, step)
        yield _Stepped(iterate, active, kappa, float(check.error))


def _made_positive(whole_step: Unknowns) -> Unknowns:
    """Mehrotra's start. A whole step shows how large s and μ must be, and a shift mends signs."""
    s, mu = (x + max(-1.5 * x.min(), 0.0) for x in (whole_step.slack, whole_step.multiplier))
    return whole_step._replace(
        slack=s + s @ mu / mu.sum() / 2, multiplier=mu + s @ mu / s.sum() / 2
    )


def _mean_product(iterate: Unknowns) -> float:
    return np.mean(iterate.slack * iterate.multiplier)


def _as_solvers_see_it(qp: ScaledQP) -> ScaledQP:
    """Without the far limits, and with each lone variable fixed at its optimum."""
    (lower, upper), lone = qp.limits.near, qp.structure.lone
    lower[lone] = upper[lone] = qp.lone_values
    return qp.within(lower, upper)


def _sides(qp: ScaledQP, limits: InequalityLimits, active: Array, point: Point) -> Array:
    """The groups' sides, for a mask over the limits."""
    at_lower, at_upper = (
        qp.structure.group_sums(1.0 * (active & (limits.sign == sign)), limits.group) > 0
        for sign in (-1, 1)
    )
    lone = qp.structure.lone
    at_lower[lone], at_upper[lone] = (qp.lone_values == x[lone] for x in (qp.lower, qp.upper))
    return sides(qp, at_lower, at_upper, point.y)
