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

from jax_dqp._core.plan import Plan
from jax_dqp._fast.certify import active_set, check
from jax_dqp._fast.device import interior, polish, safeguards
from jax_dqp._fast.linalg import factor
from jax_dqp._fast.linalg.ops import any_example, loop, max_norms, select, where
from jax_dqp._fast.linalg.products import Product
from jax_dqp._fast.prepare.scaling import (
    PrimalDual,
    ScaledMatrices,
    ScaledVectors,
)
from jax_dqp._fast.smoothing import newton
from jax_dqp._fast.smoothing.newton import Barriers, Evaluated, Step, Targets
from jax_dqp._fast.tolerances import POLISHED_ZERO, ZERO, flat_curvature

_INTERIOR, _POLISHING, _RESUMING, _DONE = range(4)

# The default `max_iter`. It counts interior steps and the active sets that are tried, but not the
# passes that go on refining one. Few examples that need more are ever solved.
_MAX_ITER = 80
# At the first goal the active set usually shows. Each attempt asks for this fraction of the last,
# down to what rounding allows.
_FIRST_GOAL, _TIGHTENING, _LEAST_GOAL = 1e-7, 1e-3, 1e-16
# The most steps of each phase in one attempt. By then the other phase is the better bet.
_INTERIOR_STEPS, _POLISH_STEPS = 20, 14
# Interior steps that run out at a larger error show no active set, so a new attempt begins.
_WORTH_POLISHING = 1e-4


class Search(NamedTuple):
    """A stack of problems, whose equalities agree."""

    matrices: ScaledMatrices
    vectors: ScaledVectors
    least_pivot: jax.Array  # Of P.


class Best(NamedTuple):
    """The solution, or until then the point whose worst condition is least violated."""

    point: PrimalDual
    error: jax.Array  # Negative for a point that has passed the check.


class Searched(NamedTuple):
    best: Best
    last: PrimalDual  # The last interior iterate, which diverges if there is no solution.
    iterations: jax.Array


class _State(NamedTuple):
    phase: jax.Array
    attempt: jax.Array  # From 0, or from -1 with a warm start.
    steps: jax.Array  # In this phase.
    iterations: jax.Array
    progress: interior.Progress
    candidate: polish.Candidate
    repairs: safeguards.Repairs
    at: Evaluated  # At the iterate or the candidate, whichever the phase works on.
    best: Best


class _Solves(NamedTuple):
    """The predictor's step and the corrector's, or two steps of refinement."""

    first: Step
    second: Step
    least_pivot: jax.Array
    damping: jax.Array | float


def search(problem: Search, guess: PrimalDual | None, skipped: jax.Array, plan: Plan) -> Searched:
    matrices, vectors, _ = problem
    barriers, limits = _barriers(vectors, plan), active_set.limits_of(vectors)
    progress = interior.start(matrices, vectors, barriers)
    point = barriers.point_of(progress.iterate) if guess is None else guess
    side = active_set.sides_of_multipliers(limits, point.y, vectors.hard_equality)
    candidate, zeros = polish.start(limits, point, side), jnp.zeros(skipped.shape, np.int32)
    no_z, no_y = 0 * point.z, 0 * point.y
    if guess is None:  # z is zero, which saves the products with it.
        Gty = matrices.transposed_product(point.y)
        dual_residual = Product(vectors.q + Gty.value, jnp.abs(vectors.q) + Gty.scale)
        at = Evaluated(dual_residual, Product(no_y, no_y))
    else:
        at = newton.evaluate(matrices, vectors, candidate.point)
    first = _State(
        phase=where(skipped, _DONE, _INTERIOR if guess is None else _POLISHING),
        attempt=zeros - (guess is not None),
        steps=zeros,
        iterations=zeros,
        progress=progress,
        candidate=candidate,
        repairs=safeguards.Repairs(no_z, no_y),
        at=at,
        best=Best(PrimalDual(point.z, no_y), zeros + np.inf),
    )
    end = loop(
        lambda state: any_example(state.phase != _DONE), partial(_pass, problem, plan), first
    )
    return Searched(end.best, barriers.point_of(end.progress.iterate), end.iterations)


def _pass(problem: Search, plan: Plan, state: _State) -> _State:
    problem = problem._replace(vectors=state.repairs.applied(problem.vectors))
    barriers = _barriers(problem.vectors, plan)
    solves = _two_solves(problem, barriers, state, plan)
    stepped = _after_interior_step(problem, barriers, solves, state, plan)
    if not plan.only_smoothed:
        return _after_polish_step(problem, barriers, solves, state, stepped, plan)
    point, reached = barriers.point_of(stepped.progress.iterate), stepped.phase == _POLISHING
    return stepped._replace(
        phase=where(reached, _DONE, stepped.phase),
        at=newton.evaluate(problem.matrices, problem.vectors, point),
        best=state.best._replace(point=point, error=where(reached, -1.0, state.best.error)),
    )


def _max_iter(plan: Plan) -> int:
    return plan.options.solver_options.get("max_iter", _MAX_ITER)


def _barriers(vectors: ScaledVectors, plan: Plan) -> Barriers:
    kappa = vectors.smoothing if plan.only_smoothed else jnp.zeros((1, 1, 1))
    return newton.barriers_of(vectors, kappa, 0.0, vectors.hard_equality, plan)


def _two_solves(problem: Search, barriers: Barriers, state: _State, plan: Plan) -> _Solves:
    (matrices, vectors, _), progress, candidate = problem, state.progress, state.candidate
    polishing = False if plan.only_smoothed else state.phase == _POLISHING
    iterate, own = progress.iterate, barriers
    if not plan.only_smoothed:
        iterate, own = polish.in_newtons_terms(candidate, vectors, iterate, barriers, polishing)
    # The least δ serves a polish that has stalled, and the interior steps of every other attempt.
    wants_least = where(polishing, candidate.remedy == polish.LEAST_DELTA, state.attempt % 2 == 1)
    usual = where(
        polishing, factor.regularisation_for(matrices, problem.least_pivot), factor.REGULARISATION
    )
    delta = safeguards.regularisation(
        matrices, usual, wants_least & (state.phase != _DONE), progress, plan
    )
    size = safeguards.size_of(iterate.z, progress)
    damping = safeguards.damping(matrices, size, state.at.dual_residual.scale, plan.options)

    terms = newton.linear_terms(own, iterate, state.at)
    towards, least_pivot = newton.stepper(
        matrices, own, iterate, terms, plan.hard_rows, delta, damping
    )
    first = towards(Targets(0.0, 0.0), None)
    second = towards(interior.corrector_targets(barriers, progress, first.end), first.end)
    return _Solves(first, second, least_pivot, damping)


def _after_interior_step(
    problem: Search, barriers: Barriers, solves: _Solves, state: _State, plan: Plan
) -> _State:
    """Counts this pass for every example, and moves those in the interior phase."""
    stepping, steps = state.phase == _INTERIOR, state.steps + 1
    polishing = state.phase == _POLISHING
    iterations = state.iterations + (stepping | polishing & ~state.candidate.refining)
    left = _max_iter(plan) - iterations
    advanced = interior.advance(barriers, problem.vectors.hard, state.progress, solves.second.end)
    progress = select(stepping, advanced, state.progress)

    timed_out = stepping & (steps >= _INTERIOR_STEPS)
    goal = jnp.maximum(_FIRST_GOAL * _TIGHTENING ** (1.0 * state.attempt), _LEAST_GOAL)
    arrived = ~(progress.error > where(timed_out, _WORTH_POLISHING, goal))  # Or it broke down.
    if not plan.only_smoothed:
        arrived |= left == 1  # The last iteration that `max_iter` allows goes to the polish.
    over = (left <= 0) & ~polishing & ~(arrived & plan.only_smoothed)
    over |= stepping & safeguards.has_diverged(problem.matrices, problem.vectors, progress)
    phase = where(
        state.phase == _RESUMING, _INTERIOR, where(stepping & arrived, _POLISHING, state.phase)
    )
    return state._replace(
        phase=where(over, _DONE, phase),
        attempt=state.attempt + (timed_out & ~arrived),
        steps=where((phase == state.phase) & ~timed_out, steps, 0),
        iterations=iterations,
        progress=progress,
    )


def _after_polish_step(
    problem: Search, barriers: Barriers, solves: _Solves, before: _State, state: _State, plan: Plan
) -> _State:
    """Moves the examples that were polishing `before`, starts the new arrivals, and checks."""
    (matrices, vectors, _), options = problem, plan.options
    polishing, limits = before.phase == _POLISHING, active_set.limits_of(vectors)
    iterate = barriers.point_of(state.progress.iterate)
    advanced = polish.advance(
        limits, barriers.sign, before.candidate, before.at.values, solves.first, solves.second
    )
    likely = interior.likely_sides(barriers, before.progress.iterate, solves.second.end)
    candidate = select(polishing, advanced, polish.start(limits, iterate, likely))
    # No one tolerance both removes all rounding and spares all small entries, so they take turns.
    zero = where(before.steps % 2 == 1, POLISHED_ZERO, ZERO)
    candidate = candidate._replace(point=check.snapped(matrices, vectors, candidate.point, zero))
    on_candidate = polishing | (state.phase == _POLISHING)
    point = select(on_candidate, candidate.point, iterate)

    # A shift of q that was rounding at a large z is none once z has come back.
    most_slope = (matrices.ridge + solves.damping) * safeguards.size_of(point.z, state.progress)
    kept = before.repairs._replace(
        q_shift=jnp.clip(before.repairs.q_shift, -most_slope, most_slope)
    )
    q = vectors.q + (kept.q_shift - before.repairs.q_shift)
    # Where z is determined, P's ridge is centred on it, and so the solution is that of the given P.
    determined = on_candidate & (solves.least_pivot > flat_curvature(options))
    centred = vectors._replace(q=q - where(determined, matrices.ridge * point.z, 0.0))
    at = newton.evaluate(matrices, centred, point)
    passed = polishing & check.passes(matrices, centred, point, 0.0, options)
    unique = safeguards.is_plainly_unique(vectors, candidate, solves.least_pivot, options)
    passed &= (before.attempt >= 0) | unique
    error = where(passed, -1.0, _worst_condition(vectors, point.y, at))
    better = (before.phase <= _POLISHING) & (passed | (error < before.best.error))
    best = select(better, Best(point, error), before.best)

    # Along a slight curvature, a point can pass long before it has converged.
    converged = (solves.least_pivot > 0) & candidate.converged | candidate.stalled
    gives_up = polishing & ((candidate.remedy == polish.GIVE_UP) | (state.steps >= _POLISH_STEPS))
    done = (state.phase == _DONE) | passed & converged | gives_up & (best.error < 0)
    done |= polishing & ~candidate.refining & (state.iterations >= _max_iter(plan))
    repairs = safeguards.after_stall(kept, vectors, candidate, most_slope, at, options)
    shifted = at.dual_residual.value + (repairs.q_shift - kept.q_shift)
    return state._replace(
        phase=where(done, _DONE, where(gives_up, _RESUMING, state.phase)),
        attempt=state.attempt + gives_up,
        candidate=candidate,
        repairs=repairs,
        at=at._replace(dual_residual=at.dual_residual._replace(value=shifted)),
        best=best,
    )


def _worst_condition(vectors: ScaledVectors, y: jax.Array, at: Evaluated) -> jax.Array:
    """The largest KKT residual. At a solution, y is the projection of itself plus its violation."""
    Gz, penalty = at.values.value, np.inf if vectors.penalty is None else vectors.penalty
    projected = jnp.clip(y + Gz - vectors.upper, 0, penalty) - jnp.clip(
        vectors.lower - Gz - y, 0, penalty
    )
    # Huge multipliers can cancel to a residual that is smaller than their own rounding.
    dual_error = jnp.abs(at.dual_residual.value) + ZERO * at.dual_residual.scale
    return jnp.maximum(*max_norms(dual_error, y - projected))
