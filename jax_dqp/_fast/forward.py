"""The fast path's forward driver: scale, get a checked point, and smooth it if asked."""

import math
from enum import IntEnum
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jax_dqp._core.outcome import Outcome, outcome_fields
from jax_dqp._core.plan import Plan
from jax_dqp._core.problem import Guess, Matrices, Problem, Shape
from jax_dqp._fast.certify import report
from jax_dqp._fast.certify.exact import exact_outcome
from jax_dqp._fast.linalg.ops import broadcast, concatenate, only_if, select, where
from jax_dqp._fast.prepare import stacks
from jax_dqp._fast.prepare.scaling import (
    PrimalDual,
    ScaledMatrices,
    ScaledVectors,
    in_callers_units,
    scale_matrices,
)
from jax_dqp._fast.proposer import Prepared, Proposed, Proposer, ScaledOutcome
from jax_dqp._fast.smoothing.centre import smoothed_outcome
from jax_dqp._status import Status

_SOLVED, _INACCURATE = Status.SOLVED.value, Status.INACCURATE.value


class Fallback(IntEnum):
    """Why the fast path has no answer for an example."""

    NONE = 0
    MOSTLY_ZEROS = 1
    CURVATURE = 2
    INVALID_INPUT = 3
    NO_POINT = 4
    FAILED_CHECK = 5


class FastOutcome(NamedTuple):
    # Its x is a `PrimalDual`. Kept apart, XLA can drop the work on y if only z is read.
    outcome: Outcome
    fallback: jax.Array
    iterations: jax.Array


def solve(
    proposer: Proposer, problem: Problem, guess: Guess | None, batch: Shape, plan: Plan
) -> FastOutcome:
    """Solves a batch, whose arrays have a leading axis for each `vmap`."""
    # The batch becomes a grid: the axes along which the matrices vary, by all the others.
    layout, classes = plan.options.layout, stacks.classes_of(batch, problem.matrices)
    grid = tuple(math.prod(batch[axis] for axis in axes) for axes in classes)
    matrices = jax.tree.map(lambda x: x[:, 0], stacks.merge_axes(problem.matrices, batch, classes))
    without_matrices = problem._replace(matrices=None)  # type: ignore[arg-type]
    vectors, start = stacks.merge_axes((without_matrices, guess), batch, [*classes, []])
    vectors = vectors._replace(q=broadcast(vectors.q, (*grid, 1, layout.n)))
    own_entries = min(layout.dense_entries, proposer.most_counted_entries)
    work = stacks.Work(layout.n + layout.constraints, own_entries)

    def solved() -> FastOutcome:
        solve_stack = partial(_solve_stack, proposer, plan)
        return stacks.by_chunks(solve_stack, matrices, (vectors, start), work, plan)

    def declined() -> FastOutcome:
        reason = jnp.full(grid, Fallback.MOSTLY_ZEROS.value, np.int32)
        return FastOutcome(_blank(grid, plan), reason, 0 * reason)

    accepted = proposer.accepts(matrices, plan)
    results = solved() if accepted is None else only_if(accepted, solved, declined)
    return stacks.split_axes(results, batch, classes)


def _solve_stack(
    proposer: Proposer, plan: Plan, matrices: Matrices, rest: tuple[Problem, Guess | None]
) -> FastOutcome:
    (problem, guess), options = rest, plan.options
    given = scale_matrices(matrices, options.layout)
    prepared = proposer.prepare(given, problem, plan)
    proposed = proposer.propose(prepared, guess, plan)
    outcome, found = _outcome(proposer, given, prepared, proposed, plan)

    proved_failure = proposed.status > _INACCURATE
    status = where(
        found.certified & ~proved_failure, _SOLVED, jnp.maximum(proposed.status, _INACCURATE)
    )
    status = proposer.final_status(status, prepared, outcome.x, options)
    fallback = where(status == _INACCURATE, _why_not(prepared, proposed), Fallback.NONE.value)
    return FastOutcome(
        _as_returned(outcome, status, plan), fallback.ravel(), found.iterations.ravel()
    )


def _outcome(
    proposer: Proposer, given: ScaledMatrices, prepared: Prepared, proposed: Proposed, plan: Plan
) -> tuple[Outcome, ScaledOutcome]:
    """The exact or smoothed outcome that the plan asks for, and the point that it came from."""
    unscaled = partial(_unscaled, given, prepared.vectors, plan)
    if plan.only_smoothed:
        smoothed = smoothed_outcome(proposer, prepared, proposed, plan)
        return unscaled(smoothed), smoothed
    exact = exact_outcome(proposer, prepared, proposed, plan)
    if plan.smoothing == "never":
        return unscaled(exact), exact

    chosen = smoothed_outcome(proposer, prepared, proposed, plan)
    if plan.smoothing == "traced":  # κ may turn out to be zero.
        assert prepared.vectors.smoothing is not None
        chosen = select(prepared.vectors.smoothing > 0, chosen, exact)
    if not plan.exact_value:
        return unscaled(chosen), chosen
    # The caller sees the exact solution, and the smoothed one gives its derivatives.
    seen = unscaled(exact)
    outcome = unscaled(chosen)._replace(
        exact_x=concatenate(seen.x),
        active=seen.active,
        objective=seen.objective,
        residuals=seen.residuals,
    )
    return outcome, chosen._replace(certified=chosen.certified & exact.certified)


def _unscaled(
    given: ScaledMatrices, vectors: ScaledVectors, plan: Plan, found: ScaledOutcome
) -> Outcome:
    """In the caller's units, and still in the shapes of a stack."""
    _, p, m, _ = plan.options.layout
    return Outcome(
        x=in_callers_units(given, vectors, found.point),
        side=found.side,
        softness=found.softness,
        gaps=found.gaps,
        exact_x=None,
        active=found.active[..., p : p + m],
        objective=report.objective(given, vectors, found.point.z, found.penalties),
        residuals=report.residuals(given, vectors, found.point, found.penalties, plan.options),
        status=None,
        degenerate=found.degenerate,
        message=None,
    )


def _why_not(prepared: Prepared, proposed: Proposed) -> jax.Array:
    """The `Fallback` that an example has if it is not solved: the earliest step that failed."""
    no_point = jnp.isnan(proposed.point.z[..., :1])
    reason = where(no_point, Fallback.NO_POINT.value, Fallback.FAILED_CHECK.value)
    reason = where(jnp.isnan(prepared.vectors.primal_unit), Fallback.INVALID_INPUT.value, reason)
    return where(prepared.convex, reason, Fallback.CURVATURE.value)


def _as_returned(outcome: Outcome, status: jax.Array, plan: Plan) -> Outcome:
    """With the shapes and types of `outcome_fields`, and nothing of a failed example's point."""
    count, failed = len(status), status > _INACCURATE
    blank = _blank((count,), plan)

    def like(template: jax.Array, values: jax.Array | float, if_failed: float = 0) -> jax.Array:
        if not template.size:  # The plan does not ask for it.
            return template
        kept = where(failed, if_failed, values)
        full = broadcast(kept, (count, *kept.shape[1:]))
        return full.reshape(template.shape).astype(template.dtype)

    return Outcome(
        x=PrimalDual(*map(like, blank.x, outcome.x)),
        side=like(blank.side, outcome.side),
        softness=like(blank.softness, outcome.softness),
        gaps=like(blank.gaps, outcome.gaps),
        exact_x=like(blank.exact_x, outcome.exact_x),
        active=like(blank.active, outcome.active),
        objective=like(blank.objective, outcome.objective),
        residuals=like(blank.residuals, outcome.residuals, if_failed=np.nan),
        status=status.reshape(count),
        degenerate=like(blank.degenerate, outcome.degenerate),
        message=blank.message,
    )


def _blank(shape: Shape, plan: Plan) -> Outcome:
    n, fields = plan.options.layout.n, outcome_fields(plan)
    blank = Outcome(*[jnp.zeros(shape + own, dtype) for own, dtype in fields])
    return blank._replace(x=PrimalDual(blank.x[..., :n], blank.x[..., n:]))
