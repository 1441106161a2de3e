"""The two functions that the callbacks call: `solve`, and `apply_inverse` for the derivatives.

Everything below this file knows only hard constraints and one solve for each example. So this is
where soft rows become slack variables (`elastic.py`), where `exact_value` becomes two solves, and
where a `Result` becomes the `Outcome` that both paths return. Every array has the leading axes of
`batch`, each of length one if the examples share the array along it.
"""

import dataclasses
import math
from typing import Any

import numpy as np

from jax_dqp._core.outcome import Linearisation, Outcome, failure_bytes, outcome_fields
from jax_dqp._core.plan import Plan
from jax_dqp._core.problem import Array, Guess, Problem, Shape, impossible_limit
from jax_dqp._core.runtime import journal
from jax_dqp._general import batch as batched
from jax_dqp._general import elastic
from jax_dqp._general.broadcasting import as_bundle, map_arrays, owners
from jax_dqp._status import Status


def solve(
    problem: Problem, guess: Guess | None, batch: Shape, plan: Plan, wanted: Array | None = None
) -> Outcome:
    """The outcome of each example. The first failure is raised or described if the plan says so.

    The fast path's fallback passes a mask, `wanted`. Only those examples are then solved, and their
    outcomes come in order on one axis.
    """
    places, shape = None, batch
    if wanted is not None and batch:
        places = np.flatnonzero(wanted)
        problem, guess = _examples(problem, batch, places), _examples(guess, batch, places)
        shape = (len(places),)
    with np.errstate(all="ignore"), journal.writing_to(plan.options.journal):
        outcome, causes = _solve(problem, guess, shape, plan)
    if causes and plan.on_failure != "nothing":
        first = min(causes)
        place_in_batch = first if places is None else places[first]
        status = Status(int(outcome.status.flat[first]))
        cause = causes[first]
        if plan.lifting is not None and status == Status.INFEASIBLE:
            # The lifted problem numbers its rows differently from the caller's.
            lower, upper = (as_bundle(x, shape, first) for x in (problem.lower, problem.upper))
            cause = impossible_limit(lower, upper, plan.callers_layout) or cause
        text = failure_bytes(status, cause, place_in_batch, batch, len(causes), plan)
        outcome.message.reshape(-1, len(text))[first] = text
    return outcome


def apply_inverse(at: Linearisation, rhs: Array, batch: Shape, plan: Plan) -> Array:
    """K⁻¹ rhs for each example's reduced KKT matrix K. The last axis has z, then y.

    It needs no slack variables, since a violated soft row is a term of q and is not in K.
    """
    invert = journal.writing_to(plan.options.journal)(batched.apply_inverse)
    throw = plan.on_failure != "nothing"
    if plan.lifting is None:
        return invert(at, rhs, batch, plan.options, throw)
    # An all-zero soft row can be active, through its slack variable. Without that variable it is
    # coupled to nothing, so it is left out. With smoothing, its own equation is -softness·y = rhs.
    (n, p, m, boxed), (_, A, C) = plan.options.layout, at.matrices
    on_bounds = np.zeros(n * boxed, dtype=bool)
    zero = elastic.join([elastic.zero_rows(A, (p, n)), elastic.zero_rows(C, (m, n)), on_bounds])
    smoothed = at.softness.shape[-1] > 0
    rest = at._replace(side=at.side * ~zero, softness=at.softness * (~zero if smoothed else 1))
    x = invert(rest, rhs, batch, plan.options, throw)
    if smoothed:
        uncoupled = zero & (at.softness > 0) & (at.usable[..., None] != 0)
        own_solution = -rhs[..., n:] / np.where(uncoupled, at.softness, 1)
        x[..., n:] = np.where(uncoupled, own_solution, x[..., n:])
    return x


def _examples(tree: Any, batch: Shape, places: Array) -> Any:
    """Copies of the examples at these flat indices, on one axis. Shared arrays get length 1."""

    def select(array: Array) -> Array:
        own_batch, rest = array.shape[: len(batch)], array.shape[len(batch) :]
        rows = owners(own_batch, batch, places) if max(own_batch) > 1 else [0]
        return array.reshape(math.prod(own_batch), *rest)[rows]

    return map_arrays(select, tree)


def _solve(
    problem: Problem, guess: Guess | None, batch: Shape, plan: Plan
) -> tuple[Outcome, dict[int, str]]:
    """The outcomes without their message, and the cause of each failure by its flat index."""
    options, lifting, hard_problem = plan.options, plan.lifting, problem
    if lifting is not None:
        options = dataclasses.replace(options, layout=lifting.layout)
        hard_problem = elastic.lift(problem, lifting, options.all_dense)
        guess = guess and elastic.lift_guess(guess, problem, lifting)

    exact = None
    exact_causes: dict[int, str] = {}
    if plan.exact_value:  # The solution without smoothing is also the best start for the one with.
        unsmoothed = hard_problem._replace(smoothing=None)
        exact, exact_causes = batched.solve(unsmoothed, guess, batch, options)
        guess = Guess(*np.split(exact.x, [options.layout.n], axis=-1))
        options = dataclasses.replace(options, guess_is_exact=True)
    hard_result, causes = batched.solve(hard_problem, guess, batch, options)

    fields = outcome_fields(plan)
    outcome = Outcome(*(np.zeros(batch + shape, dtype) for shape, dtype in fields))
    result = hard_result if lifting is None else elastic.project(hard_result, lifting)
    if lifting is not None and plan.smoothing != "never":
        result, gaps = elastic.with_smoothing(result, hard_result, problem, lifting)
        outcome.gaps[...] = gaps.reshape(outcome.gaps.shape)
    outcome = outcome._replace(**result._asdict())
    if exact is not None:
        exact = exact if lifting is None else elastic.project(exact, lifting)
        outcome = outcome._replace(
            exact_x=exact.x,
            active=exact.active,
            objective=exact.objective,
            residuals=exact.residuals,
            status=np.where(result.status == Status.SOLVED, exact.status, result.status),
        )
    typed = zip(_with_failures_blanked(outcome), fields, strict=True)
    return Outcome(*(np.asarray(x, dtype) for x, (_, dtype) in typed)), exact_causes | causes


def _with_failures_blanked(outcome: Outcome) -> Outcome:
    """Gives each failed example a zero point, no active constraint, and NaN residuals."""
    failed = (outcome.status > Status.INACCURATE.value)[..., None]
    if not failed.any():
        return outcome
    blanks = {"x": 0, "side": 0, "softness": 0, "exact_x": 0, "active": 0, "residuals": np.nan}
    fields = {name: np.where(failed, x, getattr(outcome, name)) for name, x in blanks.items()}
    return outcome._replace(**fields)
