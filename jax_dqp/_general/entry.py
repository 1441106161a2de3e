"""What the JAX layer asks of the general path: `elastic`, `exact_value`, and failure messages."""

import dataclasses
from typing import Any

import numpy as np

from jax_dqp._core.outcome import Linearisation, Outcome, failure_bytes, outcome_fields
from jax_dqp._core.plan import Lifting, Plan
from jax_dqp._core.problem import Array, Guess, Problem, Shape
from jax_dqp._general import batch as general
from jax_dqp._general import elastic
from jax_dqp._general.broadcasting import map_arrays
from jax_dqp._general.result import Result
from jax_dqp._status import Status


def solve(
    problem: Problem, guess: Guess | None, batch: Shape, plan: Plan, wanted: Array | None = None
) -> Outcome:
    """The outcomes of a batch, or of its `wanted` examples in order, on one axis."""
    places, solved = None, batch
    if wanted is not None and batch:
        places = np.flatnonzero(wanted)
        problem, guess = (_examples(tree, batch, places) for tree in (problem, guess))
        solved = (len(places),)
    with np.errstate(all="ignore"):
        outcome, causes = _solve(problem, guess, solved, plan)
    if causes and plan.on_failure != "nothing":
        first = min(causes)
        place = first if places is None else places[first]
        status = Status(int(outcome.status.flat[first]))
        text = failure_bytes(status, causes[first], place, batch, len(causes), plan)
        outcome.message.reshape(-1, len(text))[first] = text
    return outcome


def apply_inverse(at: Linearisation, rhs: Array, batch: Shape, plan: Plan) -> Array:
    """K⁻¹ rhs. It needs no slack variables: a violated row is simply not held."""
    if plan.lifting is None:
        return general.apply_inverse(at, rhs, batch, plan.options)
    # Only its slack variable let the general path hold a zero row, which moves nothing else.
    (n, p, m, boxed), (_, A, C) = plan.options.layout, at.matrices
    on_bounds = np.zeros(n * boxed, dtype=bool)
    zero = elastic.join([elastic.zero_rows(A, (p, n)), elastic.zero_rows(C, (m, n)), on_bounds])
    smoothed = at.softness.shape[-1] > 0
    rest = at._replace(side=at.side * ~zero, softness=at.softness * (~zero if smoothed else 1))
    x = general.apply_inverse(rest, rhs, batch, plan.options)
    if smoothed:
        soft = zero & (at.softness > 0) & (at.usable[..., None] != 0)
        x[..., n:] = np.where(soft, -rhs[..., n:] / np.where(soft, at.softness, 1), x[..., n:])
    return x


def _examples(tree: Any, batch: Shape, places: Array) -> Any:
    """Copies of some examples' arrays on one axis, of length one for what the batch shares."""
    position = np.unravel_index(places, batch)

    def select(array: Array) -> Array:
        own = [i if n > 1 else 0 for i, n in zip(position, array.shape, strict=False)]
        return array[tuple(own) if max(array.shape[: len(batch)]) > 1 else (*own[1:], [0])]

    return map_arrays(select, tree)


def _solve(
    problem: Problem, guess: Guess | None, batch: Shape, plan: Plan
) -> tuple[Outcome, dict[int, str]]:
    options, lifting, posed = plan.options, plan.lifting, problem
    if lifting is not None:
        options = dataclasses.replace(options, layout=lifting.layout)
        posed = elastic.lift(problem, lifting, options.all_dense)
        guess = guess and elastic.lift_guess(guess, problem, lifting)
    fields = {name: np.zeros(batch + shape, dtype) for name, (shape, dtype) in _named(plan)}

    def for_caller(result: Result) -> Result:
        return result if lifting is None else elastic.project(result, lifting)

    exact = None
    causes: dict[int, str] = {}
    if plan.exact_value:
        exact, causes = general.solve(posed._replace(smoothing=None), guess, batch, options)
        guess = Guess(*np.split(exact.x, [options.layout.n], axis=-1))
        options = dataclasses.replace(options, guess_is_exact=True)
    found, more_causes = general.solve(posed, guess, batch, options)
    causes |= more_causes
    result = for_caller(found)
    if lifting is not None and plan.smoothing != "never":
        result, gaps = _with_softness(result, found, problem, lifting)
        fields["gaps"][...] = gaps.reshape(fields["gaps"].shape)
    if exact is not None:
        exact = for_caller(exact)
        status = np.where(result.status == Status.SOLVED, exact.status, result.status)
        result = result._replace(
            active=exact.active, objective=exact.objective, residuals=exact.residuals, status=status
        )
        fields.update(exact_x=exact.x)

    fields.update({name: getattr(result, name) for name in fields.keys() & set(result._fields)})
    failed = (result.status > Status.INACCURATE)[..., None]
    for name in ("x", "side", "softness", "exact_x", "active"):
        if failed.any():
            fields[name] = np.where(failed, 0, fields[name])
    fields["residuals"] = np.where(failed, np.nan, fields["residuals"])
    return Outcome(*[np.asarray(fields[name], dtype) for name, (_, dtype) in _named(plan)]), causes


def _named(plan: Plan) -> Any:
    return outcome_fields(plan)._asdict().items()


def _with_softness(
    result: Result, lifted: Result, problem: Problem, lifting: Lifting
) -> tuple[Result, Array]:
    """A smoothed problem holds each constraint that has a barrier, and every row of A."""
    softness, gaps = elastic.project_smoothed(lifted, problem, lifting)
    n, p, *_ = lifting.given
    held = (softness > 0) | (np.arange(softness.shape[-1]) < p)
    side = np.where(result.x[..., n:] < 0, -1, 1) * held
    smoothed = problem.smoothing[..., None] > 0
    side, softness = np.where(smoothed, side, result.side), np.where(smoothed, softness, 0.0)
    idle_cost = problem.smoothing * elastic.idle_slacks(problem, lifting)
    return result._replace(
        side=side, softness=softness, objective=result.objective - idle_cost
    ), gaps
