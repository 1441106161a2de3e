"""The device's one loop, in which each example moves by itself from interior steps to its check.

Every pass factorises one H = P + G'WG for each example, solves with it twice, and evaluates the KKT
conditions at the new point. The example's phase decides W and what is made of the solves:

    INTERIOR ──error below its goal──▶ POLISHING ──check passes──▶ DONE
        ▲                                  │
        └────────── RESUMING ◀──gives up───┘

An *attempt* is one turn round this cycle, and each has a finer goal than the last. A warm start
begins with the polish. If only a smoothed point is wanted, reaching the goal is enough.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jax_dqp._core.plan import Options, Plan
from jax_dqp._core.rounding import FLOAT32_ROUNDING, FLOAT64_ROUNDING
from jax_dqp._core.tolerances import FAR_OUT, ROUGH
from jax_dqp._fast.certify import active_set, check
from jax_dqp._fast.device import interior, polish
from jax_dqp._fast.linalg import factor
from jax_dqp._fast.linalg.ops import any_example, diagonal_of, loop, max_norms, select, where
from jax_dqp._fast.linalg.products import Product
from jax_dqp._fast.prepare.scaling import (
    PrimalDual,
    ScaledMatrices,
    ScaledVectors,
    power_of_two_below,
    within_bounds,
)
from jax_dqp._fast.smoothing import newton
from jax_dqp._fast.smoothing.newton import Barriers, Targets
from jax_dqp._fast.tolerances import CERTIFIED, POLISHED_ZERO, ZERO, definite_pivot, flat_curvature

_INTERIOR, _POLISHING, _RESUMING, _DONE = range(4)

_MAX_ITER = 80  # Factorisations for one example, unless `solver_options` says otherwise.
# At the first goal the active set usually shows. Each attempt asks for this fraction of the last,
# down to what rounding allows.
_FIRST_GOAL, _TIGHTENING, _LEAST_GOAL = 1e-7, 1e-3, 1e-16
# The most steps of each phase in one attempt. By then the other phase is the better bet.
_INTERIOR_STEPS, _POLISH_STEPS = 20, 10
# Interior steps that run out at a larger error show no active set, so a new attempt begins.
_WORTH_POLISHING = 1e-4
# A polish meets each stall with a stronger remedy. After the first it uses the least
# regularisation, after the second it follows the drift, and after the last it gives up.
_DRIFTING, _STUCK = 2, 3
# An iterate has diverged once y is this many times z, or z this many times the largest limit. That
# is beyond what the check accepts, and far enough out for a certificate.
_DIVERGED = 1e9
# The regularisation lets a row give way by δ times its multiplier. It is lowered where that would
# be more than this fraction of z, as when slight curvature has set too large a unit for z.
_MOST_GIVE = 1e-4


class Search(NamedTuple):
    """A stack of problems, whose equalities agree."""

    matrices: ScaledMatrices
    vectors: ScaledVectors
    least_pivot: jax.Array


class Searched(NamedTuple):
    point: PrimalDual  # The solution, or else the point whose worst condition was least violated.
    solved: jax.Array
    determined: jax.Array  # Along its active set, P has more curvature than rounding gives.
    last: PrimalDual  # The last interior iterate, which diverges if there is no solution.
    iterations: jax.Array


class _Repairs(NamedTuple):
    """What a stalled polish has put down to rounding. `_core/rounding.py` has the rule."""

    q_shift: jax.Array
    limit_shift: jax.Array


class _State(NamedTuple):
    phase: jax.Array
    attempt: jax.Array  # From 0, or from -1 with a warm start.
    steps: jax.Array  # In this phase.
    iterations: jax.Array
    progress: interior.Progress
    candidate: polish.Candidate
    repairs: _Repairs
    dual_residual: Product  # These two are at the point of the example's phase.
    values: Product
    best: PrimalDual
    best_pivot: jax.Array  # Of the H that gave it.
    best_error: jax.Array  # Negative once a point has passed the check.


def search(problem: Search, guess: PrimalDual | None, skipped: jax.Array, plan: Plan) -> Searched:
    matrices, vectors, _ = problem
    barriers, limits = _barriers(vectors, plan), active_set.limits_of(vectors)
    progress = interior.start(matrices, vectors, barriers)
    point = _point_of(progress, barriers) if guess is None else guess
    side = active_set.sides_of_multipliers(limits, point.y, vectors.hard_equality)
    candidate, zeros = polish.start(limits, point, side), jnp.zeros(skipped.shape, np.int32)
    if guess is None:  # z is zero, which saves the products with it.
        Gty = matrices.transposed_product(point.y)
        dual_residual = Product(vectors.q + Gty.value, jnp.abs(vectors.q) + Gty.scale)
        values = Product(0 * point.y, 0 * point.y)
    else:
        dual_residual = check.dual_residual(matrices, vectors, candidate.point)
        values = matrices.product(point.z)
    first = _State(
        phase=where(skipped, _DONE, _INTERIOR if guess is None else _POLISHING),
        attempt=zeros - (guess is not None),
        steps=zeros,
        iterations=zeros,
        progress=progress,
        candidate=candidate,
        repairs=_Repairs(
            0 * point.z,
            0 * (point.y if plan.options.rounding > FLOAT64_ROUNDING else point.y[..., :1]),
        ),
        dual_residual=dual_residual,
        values=values,
        best=PrimalDual(point.z, 0 * point.y),
        best_pivot=0.0 * zeros,
        best_error=zeros + np.inf,
    )
    end = loop(
        lambda state: any_example(state.phase != _DONE), partial(_pass, problem, plan), first
    )
    z, y = end.best
    return Searched(
        point=PrimalDual(z if plan.only_smoothed else within_bounds(matrices, vectors, z), y),
        solved=end.best_error < 0,
        determined=end.best_pivot > flat_curvature(plan.options),
        last=_point_of(end.progress, barriers),
        iterations=end.iterations,
    )


def _pass(problem: Search, plan: Plan, state: _State) -> _State:
    (matrices, given, _), options = problem, plan.options
    stepping, polishing = state.phase == _INTERIOR, state.phase == _POLISHING
    vectors = _repaired(given, state.repairs)
    barriers, limits = _barriers(vectors, plan), active_set.limits_of(vectors)
    damping = _damping(matrices, state, options)
    (predicted, full), least_pivot = _two_solves(problem, vectors, barriers, damping, state, plan)

    iterations, steps = state.iterations + (stepping | polishing), state.steps + 1
    left = options.solver_options.get("max_iter", _MAX_ITER) - iterations
    progress = select(
        stepping, interior.advance(barriers, given.hard, state.progress, full.end), state.progress
    )
    goal = jnp.maximum(_FIRST_GOAL * _TIGHTENING ** (1.0 * state.attempt), _LEAST_GOAL)
    over = (left <= 0) | stepping & _has_diverged(matrices, progress, barriers)
    timed_out = stepping & (steps >= _INTERIOR_STEPS)
    # The last factorisation that `max_iter` allows goes to the polish, as does a breakdown's NaN.
    arrived = stepping & (
        ~(progress.error > where(timed_out, _WORTH_POLISHING, goal)) | (left == 1)
    )
    point = _point_of(progress, barriers)
    if plan.only_smoothed:
        reached = stepping & (progress.error <= goal)
        return state._replace(
            phase=where(over | reached, _DONE, state.phase),
            attempt=state.attempt + (arrived | timed_out),
            steps=where(arrived | timed_out, 0, steps),
            iterations=iterations,
            progress=progress,
            dual_residual=check.dual_residual(matrices, vectors, point),
            values=matrices.product(point.z),
            best=point,
            best_error=where(reached, -1.0, state.best_error),
        )

    drifting = state.candidate.stalls >= _DRIFTING
    advanced = polish.advance(
        limits, barriers.sign, state.candidate, state.values, (predicted, full), drifting
    )
    fresh = polish.start(
        limits, point, interior.likely_sides(barriers, state.progress.iterate, full.end)
    )
    candidate = select(polishing, advanced, fresh)
    # No one tolerance both removes all rounding and spares all small entries, so they take turns.
    zero = where(polishing & (steps % 2 == 0), POLISHED_ZERO, ZERO)
    candidate = candidate._replace(point=check.snapped(matrices, vectors, candidate.point, zero))
    point = select(polishing | arrived, candidate.point, point)
    # P's ridge only damps the polish, so that it ends at the solution for the given P.
    as_given = vectors._replace(
        q=vectors.q - where(polishing | arrived, matrices.ridge * point.z, 0.0)
    )
    dual_residual = check.dual_residual(matrices, as_given, point)
    passed = polishing & check.passes(matrices, as_given, point, 0.0, options)
    passed &= (state.attempt >= 0) | _is_plainly_unique(given, candidate, least_pivot, options)
    error = where(passed, -1.0, _natural_error(matrices, vectors, point, dual_residual))
    better = (stepping | polishing) & (passed | (error < state.best_error))

    # Along a slight curvature, a point can pass long before it has converged.
    converged = (least_pivot > 0) & (candidate.correction <= 10 * CERTIFIED) | (
        candidate.stalls > 0
    )
    gives_up = polishing & ((candidate.stalls >= _STUCK) | (steps >= _POLISH_STEPS))
    over |= passed & converged | gives_up & (passed | (state.best_error < 0))
    phase = where(state.phase == _RESUMING, _INTERIOR, state.phase)
    phase = where(over, _DONE, where(arrived, _POLISHING, where(gives_up, _RESUMING, phase)))
    values = matrices.product(point.z)
    most_slope = (matrices.ridge + damping) * (jnp.abs(point.z) + _least_size(progress))
    repairs = _repairs(
        vectors, state.repairs, candidate, most_slope, dual_residual.value, values, options
    )
    repairs = select(polishing & (candidate.stalls > 0), repairs, state.repairs)
    return _State(
        phase=phase,
        attempt=state.attempt + (gives_up | timed_out & ~arrived),
        steps=where((phase == state.phase) & ~timed_out, steps, 0),
        iterations=iterations,
        progress=progress,
        candidate=candidate,
        repairs=repairs,
        dual_residual=dual_residual._replace(
            value=dual_residual.value + (repairs.q_shift - state.repairs.q_shift)
        ),
        values=values,
        best=select(better, point, state.best),
        best_pivot=where(better, least_pivot, state.best_pivot),
        best_error=where(better, error, state.best_error),
    )


def _two_solves(
    problem: Search,
    vectors: ScaledVectors,
    barriers: Barriers,
    damping: jax.Array | float,
    state: _State,
    plan: Plan,
) -> tuple[tuple[newton.Step, newton.Step], jax.Array]:
    """The predictor's step and the corrector's, or two of refinement, and H's least pivot."""
    iterate, own_barriers = state.progress.iterate, barriers
    if not plan.only_smoothed:
        (z, y), polishing = state.candidate.point, state.phase == _POLISHING
        limits = active_set.limits_of(vectors)
        own_barriers = polish.with_active_set(barriers, limits, state.candidate.side, polishing)
        multiplier = where(polishing, barriers.sign * y, iterate.multiplier)
        iterate = iterate._replace(z=where(polishing, z, iterate.z), multiplier=multiplier)
    terms = newton.linear_terms(own_barriers, iterate, state.dual_residual, state.values)
    regularisation = _regularisation(problem, state, plan)
    towards, least_pivot = newton.stepper(
        problem.matrices, own_barriers, iterate, terms, plan.hard_rows, regularisation, damping
    )
    predicted = towards(Targets(0.0, 0.0), None)
    full = towards(
        interior.corrector_targets(barriers, state.progress, predicted.end), predicted.end
    )
    return (predicted, full), least_pivot


def _barriers(vectors: ScaledVectors, plan: Plan) -> Barriers:
    kappa = vectors.smoothing if plan.only_smoothed else jnp.zeros((1, 1, 1))
    return newton.barriers_of(vectors, kappa, 0.0, vectors.hard_equality, plan)


def _point_of(progress: interior.Progress, barriers: Barriers) -> PrimalDual:
    return PrimalDual(progress.iterate.z, barriers.net(progress.iterate.multiplier))


def _regularisation(problem: Search, state: _State, plan: Plan) -> jax.Array:
    """δ. The least one takes rows at a smaller angle, at the price of hiding slight curvature.

    So it serves a polish that has stalled, and the interior steps of every other attempt.
    """
    polishing, progress = state.phase == _POLISHING, state.progress
    stiff = where(polishing, state.candidate.stalls == 1, state.attempt % 2 == 1) & (
        state.phase != _DONE
    )
    usual = factor.regularisation_for(problem.matrices, problem.least_pivot)
    usual = where(polishing, usual, factor.REGULARISATION)
    if factor.shares_a_factor(problem.matrices, len(stiff), plan.hard_rows):
        return where(any_example(stiff), factor.LEAST_REGULARISATION, usual.min(keepdims=True))
    for_z = where(progress.z_size > 0, _MOST_GIVE * progress.z_size / progress.y_size, usual)
    return where(
        stiff,
        factor.LEAST_REGULARISATION,
        power_of_two_below(jnp.clip(for_z, factor.LEAST_REGULARISATION, usual)),
    )


def _damping(matrices: ScaledMatrices, state: _State, options: Options) -> jax.Array | float:
    """A proximal weight on the variables with no curvature, which keeps z from running away.

    A slope that is only rounding then moves such a variable by a small fraction of itself in a
    step, and a real one by a million times as much. `_core/runaway.py` describes the danger.
    """
    if options.rounding <= FLOAT64_ROUNDING:
        return 0.0
    z = where(state.phase == _POLISHING, state.candidate.point.z, state.progress.iterate.z)
    size = jnp.abs(z) + _least_size(state.progress)
    return where(
        diagonal_of(matrices.P) == 0, FLOAT32_ROUNDING * state.dual_residual.scale / size, 0.0
    )


def _least_size(progress: interior.Progress) -> jax.Array:
    """What an entry of z near zero counts as: the unit, unless all of z is smaller."""
    return where(progress.z_size > 0, jnp.minimum(progress.z_size, 1.0), 1.0)


def _repairs(
    vectors: ScaledVectors,
    old: _Repairs,
    candidate: polish.Candidate,
    most_slope: jax.Array,
    dual_residual: jax.Array,
    values: Product,
    options: Options,
) -> _Repairs:
    """What a stalled candidate's residuals may be put down to. `vectors` have the `old` repairs.

    q loses the slopes that only the damping or the ridge was holding back. Active constraints that
    conflict by rounding, as twenty caps of a twentieth do with their budget, move to where z is.
    """
    q_shift = jnp.clip(old.q_shift - dual_residual, -most_slope, most_slope)
    if options.rounding <= FLOAT64_ROUNDING:
        return old._replace(q_shift=q_shift)
    limit = where(candidate.side > 0, vectors.upper, vectors.lower)
    shift = old.limit_shift + where(jnp.abs(candidate.side) == 1, values.value - limit, 0.0)
    is_rounding = check.is_rounding_conflict(shift, values.scale, options)
    return _Repairs(q_shift, where(is_rounding, shift, old.limit_shift))


def _repaired(vectors: ScaledVectors, repairs: _Repairs) -> ScaledVectors:
    shift = repairs.limit_shift
    return vectors._replace(
        q=vectors.q + repairs.q_shift, lower=vectors.lower + shift, upper=vectors.upper + shift
    )


def _has_diverged(
    matrices: ScaledMatrices, progress: interior.Progress, barriers: Barriers
) -> jax.Array:
    """Only a costly variable, or a soft row's penalty, can ask for huge multipliers in earnest."""
    limits = where(barriers.inequality | barriers.equality, barriers.limit, 0.0)
    penalties = (
        0 * limits if barriers.penalty is None else where(barriers.soft, barriers.penalty, 0.0)
    )
    limit, penalty = (x.max(axis=1, keepdims=True) for x in max_norms(limits, penalties))
    most_y = where(matrices.curved, _DIVERGED * (1 + progress.z_size), FAR_OUT)
    y_diverged = progress.y_size > most_y + penalty / ROUGH
    return y_diverged | (progress.z_size > _DIVERGED * (1 + limit))


def _is_plainly_unique(
    vectors: ScaledVectors, candidate: polish.Candidate, least_pivot: jax.Array, options: Options
) -> jax.Array:
    """A guess must not choose among many solutions, so its polish counts only if there is one.

    That is so if H is definite, and every active inequality has a clear multiplier.
    """
    weak = (
        (jnp.abs(candidate.side) == 1)
        & ~vectors.hard_equality
        & (jnp.abs(candidate.point.y) < ROUGH)
    )
    return vectors.definite | (least_pivot > definite_pivot(options)) & ~max_norms(weak)[0]


def _natural_error(
    matrices: ScaledMatrices, vectors: ScaledVectors, point: PrimalDual, dual_residual: Product
) -> jax.Array:
    """The worst KKT condition. At a solution, y is the projection of itself plus its violation."""
    slacks, y = check.slacks_at(matrices, vectors, point.z), point.y
    penalty = np.inf if vectors.penalty is None else vectors.penalty
    projected = jnp.clip(y - slacks.upper, 0, penalty) - jnp.clip(-y - slacks.lower, 0, penalty)
    # Huge multipliers can cancel to a residual that is smaller than their own rounding.
    dual_error = jnp.abs(dual_residual.value) + ZERO * dual_residual.scale
    return jnp.maximum(*max_norms(dual_error, y - projected))
