"""The device's one loop, in which each example moves by itself from interior steps to its check.

Every pass factorises one H = P + G'WG for each example, solves with it twice, and evaluates the KKT
conditions at the new point. The example's phase decides W and what is made of the solves:

    INTERIOR ──error below its goal──▶ POLISHING ──check passes──▶ DONE
        ▲                                  │
        └────────── RESUMING ◀──gives up───┘

RESUMING lasts one pass, which evaluates the conditions at the interior iterate again. An example is
also DONE, unsolved, once its iterate diverges or `max_iter` is used up.

Each *attempt* has a finer goal than the last. One ends when the polish gives up, or when interior
steps run out far from the goal. A warm start begins with the polish, as attempt -1. If only a
smoothed point is wanted, there is no polish, and reaching the goal is enough.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jax_dqp._core.plan import Plan
from jax_dqp._core.rounding import FLOAT64_ROUNDING
from jax_dqp._fast.certify import active_set, check
from jax_dqp._fast.device import interior, polish, safeguards
from jax_dqp._fast.linalg import factor
from jax_dqp._fast.linalg.ops import (
    State,
    any_entry,
    any_example,
    max_norms,
    only_if,
    packed_loop,
    select,
    where,
)
from jax_dqp._fast.linalg.products import Product
from jax_dqp._fast.prepare.scaling import PrimalDual, ScaledMatrices, ScaledVectors
from jax_dqp._fast.smoothing import newton
from jax_dqp._fast.smoothing.newton import Barriers, Evaluated, Step, Targets
from jax_dqp._fast.tolerances import POLISHED_ZERO, ZERO, flat_curvature

_INTERIOR, _POLISHING, _RESUMING, _DONE = range(4)
_FROM_GUESS = -1  # The attempt that polishes a warm start. The others count from 0.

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
    guess: PrimalDual | None


class Best(NamedTuple):
    """The solution, or until then the point whose worst condition is least violated."""

    point: PrimalDual
    error: jax.Array  # Negative for a point that has passed the check.
    misses: jax.Array  # Some of the given constraints hold less closely than rounding allows.


class Searched(NamedTuple):
    best: Best
    last: PrimalDual  # The last interior iterate, which diverges if there is no solution.
    iterations: jax.Array


class _State(NamedTuple):
    phase: jax.Array
    attempt: jax.Array
    steps: jax.Array  # In this phase.
    iterations: jax.Array
    progress: interior.Progress
    candidate: polish.Candidate
    cancels_ridge: jax.Array  # P has a ridge, and the active set leaves no flat direction.
    repairs: safeguards.Repairs
    at: Evaluated  # At the iterate or the candidate, whichever the phase works on.
    best: Best


class _Solves(NamedTuple):
    """The predictor's step and the corrector's, or two steps of refinement."""

    first: Step
    second: Step
    least_pivot: jax.Array
    regularisation: jax.Array
    damping: jax.Array | float


def search(problem: Search, skipped: jax.Array, plan: Plan) -> Searched:
    """Runs the loop until every example is done. Those that are `skipped` are done at once."""
    matrices, vectors, _, guess = problem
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
        attempt=zeros if guess is None else zeros + _FROM_GUESS,
        steps=zeros,
        iterations=zeros,
        progress=progress,
        candidate=candidate,
        cancels_ridge=zeros > 0,
        repairs=safeguards.Repairs(
            no_z, no_y if plan.options.rounding > FLOAT64_ROUNDING else None
        ),
        at=at,
        best=Best(PrimalDual(point.z, no_y), zeros + np.inf, zeros > 0),
    )
    end = packed_loop(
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
    (matrices, vectors, *_), progress, candidate = problem, state.progress, state.candidate
    polishing = False if plan.only_smoothed else state.phase == _POLISHING
    # `system` has an example's barriers, or for one that is polishing, its active set in their
    # place.
    iterate, system = progress.iterate, barriers
    if not plan.only_smoothed:
        iterate, system = polish.in_newtons_terms(candidate, vectors, iterate, barriers, polishing)
    # The least δ serves a polish that has stalled, and the interior steps of odd attempts.
    wants_least = where(polishing, candidate.remedy == polish.LEAST_DELTA, state.attempt % 2 == 1)
    usual = where(
        polishing, factor.regularisation_for(matrices, problem.least_pivot), factor.REGULARISATION
    )
    delta = safeguards.regularisation(
        matrices, usual, wants_least & (state.phase != _DONE), polishing, progress, plan
    )
    size = safeguards.size_of(iterate.z, progress)
    damping = safeguards.damping(matrices, size, state.at.dual_residual.scale, plan.options)

    terms = newton.linear_terms(system, iterate, state.at)
    towards, least_pivot = newton.stepper(
        matrices, system, iterate, terms, plan.hard_rows, delta, damping
    )
    first = towards(Targets(0.0, 0.0), None)
    # The targets are for barriers, so the corrector of a polishing example only refines its step.
    second = towards(interior.corrector_targets(barriers, progress, first.end), first.end)
    return _Solves(first, second, least_pivot, delta, damping)


def _after_interior_step(
    problem: Search, barriers: Barriers, solves: _Solves, state: _State, plan: Plan
) -> _State:
    """Counts this pass for every example, and moves those in the interior phase."""
    stepping, steps = state.phase == _INTERIOR, state.steps + 1
    polishing = state.phase == _POLISHING
    iterations = state.iterations + (stepping | (polishing & ~state.candidate.refining))
    left = _max_iter(plan) - iterations
    advanced = interior.advance(barriers, problem.vectors.hard, state.progress, solves.second.end)
    progress = select(stepping, advanced, state.progress)

    timed_out = stepping & (steps >= _INTERIOR_STEPS)
    goal = jnp.maximum(_FIRST_GOAL * _TIGHTENING ** (1.0 * state.attempt), _LEAST_GOAL)
    arrived = ~(progress.error > where(timed_out, _WORTH_POLISHING, goal))  # NaN arrives too.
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
    """Moves the examples that were polishing, starts the new arrivals, and checks.

    `before` is the state at the start of the pass, and `state` the one after its interior step.
    """
    (matrices, vectors, *_), options, polishing = problem, plan.options, before.phase == _POLISHING
    iterate = barriers.point_of(state.progress.iterate)
    on_candidate = polishing | (state.phase == _POLISHING)
    # If no example needs a candidate, the old ones stay. Their stalls must not be repaired again.
    candidate = _if_needed(
        on_candidate,
        partial(_next_candidate, problem, barriers, solves, before, iterate),
        before.candidate._replace(stalled=jnp.zeros_like(polishing)),
        plan,
    )
    point = select(on_candidate, candidate.point, iterate)

    # q may be shifted by the slope that the ridge and the damping give. That shrinks with z.
    size = safeguards.size_of(point.z, before.progress)
    most_slope = (matrices.ridge + solves.damping) * size
    q_shift = jnp.clip(before.repairs.q_shift, -most_slope, most_slope)
    q = vectors.q + (q_shift - before.repairs.q_shift)
    # Where z is determined, q cancels the ridge at z, and so the solution is that of the given P.
    # With the least δ the pivots cannot show slight curvature, so the last pass's verdict stands.
    stands = before.cancels_ridge & polishing & (before.candidate.remedy == polish.LEAST_DELTA)
    determined = stands | on_candidate & (solves.least_pivot > flat_curvature(options))
    # After the first attempt the ridge stays, as P's rounding may keep an active set from settling.
    cancels_ridge = any_entry(determined & (before.attempt <= 0) & (matrices.ridge > 0))
    checked = vectors._replace(q=q - where(cancels_ridge, matrices.ridge * point.z, 0.0))

    at = newton.evaluate(matrices, checked, point, precise=options.rounding <= FLOAT64_ROUNDING)
    passes = partial(check.passes, matrices, checked, point, 0.0, options, at.dual_residual)
    passed = polishing & _if_needed(polishing, passes, polishing, plan)
    if problem.guess is not None:
        unique = safeguards.is_plainly_unique(vectors, candidate, solves.least_pivot, options)
        passed &= (before.attempt != _FROM_GUESS) | unique
    given = active_set.limits_of(before.repairs.undone(vectors))
    missed = active_set.is_missed(given, point.y, *at.values, *max_norms(point.z))
    *errors, misses = max_norms(*_residuals(vectors, point.y, at), missed)
    found = Best(point, where(passed, -1.0, jnp.maximum(*errors)), misses)
    moved = (before.phase == _INTERIOR) | polishing
    best = select(moved & (passed | (found.error < before.best.error)), found, before.best)

    clipped = before.repairs._replace(q_shift=q_shift)
    repairs = safeguards.after_stall(clipped, vectors, candidate, most_slope, at, options)
    dual_residual = at.dual_residual._replace(
        value=at.dual_residual.value + (repairs.q_shift - q_shift)
    )
    state = state._replace(
        candidate=candidate,
        cancels_ridge=cancels_ridge,
        repairs=repairs,
        at=at._replace(dual_residual=dual_residual),
        best=best,
    )
    return _with_next_phase(state, polishing, passed, solves.least_pivot, plan)


def _if_needed(
    needed: jax.Array, compute: Callable[[], State], otherwise: State, plan: Plan
) -> State:
    """`compute()`, or on a CPU `otherwise` if no example needs it.

    On a GPU a branch would make the host wait, so there it is always computed.
    """
    return only_if(needed, compute, lambda: otherwise) if plan.for_cpu else compute()


def _next_candidate(
    problem: Search, barriers: Barriers, solves: _Solves, before: _State, iterate: PrimalDual
) -> polish.Candidate:
    """A polishing example's after its step. Any other's is the one that it would start from."""
    (matrices, vectors, *_), limits = problem, active_set.limits_of(problem.vectors)
    steps = solves.first, solves.second
    advanced = polish.advance(
        limits, barriers.sign, before.candidate, before.at.values, steps, solves.regularisation
    )
    likely = interior.likely_sides(barriers, before.progress.iterate, solves.second.end)
    candidate = select(before.phase == _POLISHING, advanced, polish.start(limits, iterate, likely))
    # No one tolerance both removes all rounding and spares all small entries, so they take turns.
    zero = where(before.steps % 2 == 1, POLISHED_ZERO, ZERO)
    return candidate._replace(point=check.snapped(matrices, vectors, candidate.point, zero))


def _with_next_phase(
    state: _State, polishing: jax.Array, passed: jax.Array, least_pivot: jax.Array, plan: Plan
) -> _State:
    """Ends or gives up the polish of the examples that have just taken a step of it."""
    candidate, has_solution = state.candidate, state.best.error < 0
    # Along a slight curvature, a point can pass long before it has converged.
    converged = (least_pivot > 0) & candidate.converged
    # A stall short of the rows is the end only if they conflict, or the least δ has been tried.
    hopeless = candidate.conflicting | (candidate.remedy > polish.LEAST_DELTA)
    converged |= candidate.stalled & (~state.best.misses | hopeless)
    gives_up = polishing & ((candidate.remedy == polish.GIVE_UP) | (state.steps >= _POLISH_STEPS))
    out_of_iterations = polishing & ~candidate.refining & (state.iterations >= _max_iter(plan))
    done = (passed & converged) | (gives_up & has_solution) | out_of_iterations
    phase = where(done | (state.phase == _DONE), _DONE, where(gives_up, _RESUMING, state.phase))
    return state._replace(phase=phase, attempt=state.attempt + gives_up)


def _residuals(vectors: ScaledVectors, y: jax.Array, at: Evaluated) -> tuple[jax.Array, jax.Array]:
    """Of the KKT conditions. At a solution, y is the projection of itself plus its violation."""
    Gz, penalty = at.values.value, np.inf if vectors.penalty is None else vectors.penalty
    projected = jnp.clip(y + Gz - vectors.upper, 0, penalty) - jnp.clip(
        vectors.lower - Gz - y, 0, penalty
    )
    # Huge multipliers can cancel to a residual that is smaller than their own rounding.
    dual_error = jnp.abs(at.dual_residual.value) + ZERO * at.dual_residual.scale
    return dual_error, y - projected
