"""Solves sparse examples that share a pattern together. Only the solver sees them one by one.

It answers for the examples that have a unique solution and a regular reduced system. The others
are left to `single.py`, with what their solver found.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from jax_dqp._core.plan import Options
from jax_dqp._core.problem import Array, Guess, Problem, peak
from jax_dqp._core.rounding import resolution
from jax_dqp._core.tolerances import WEAK
from jax_dqp._general.certify import active_set
from jax_dqp._general.certify.active_set import Candidate
from jax_dqp._general.certify.optimality import Check, allowed_multipliers
from jax_dqp._general.certify.result import result_at, with_residuals
from jax_dqp._general.linalg.factor import Factoriser
from jax_dqp._general.prepare.reduction import (
    Point,
    ScaledQP,
    member_sides,
    reduce,
    reduce_point,
    restore,
    shares,
)
from jax_dqp._general.result import Result
from jax_dqp._general.solvers.choice import calls_for
from jax_dqp._general.solvers.form import Verdict
from jax_dqp._general.solvers.handoff import Proposal, call_for_each
from jax_dqp._general.solvers.registry import SIMPLEX


class Answers(NamedTuple):
    result: Result
    certified: Array  # The examples for which it holds.
    proposals: dict[int, Proposal]  # Of the solver on the others, in the caller's units.


class _Progress(NamedTuple):
    """What is known of each example; the arrays are filled in place."""

    point: Point
    side: Array
    margin: Array  # To the nearest kink; 0 until the example is certified.


def solve(
    problem: Problem, guess: Guess | None, options: Options, factoriser: Factoriser
) -> Answers:
    qp = reduce(problem, options)
    shape = qp.structure.shape
    nowhere = Point(np.zeros(qp.q.shape), np.zeros(shape))
    progress = _Progress(nowhere, np.zeros(shape, np.int8), np.zeros(shape[1]))
    if guess is not None:
        start, usable = _cleaned(qp, reduce_point(qp.structure, *guess))
        side = active_set.sides_of_guess(Check(qp, start))
        found = active_set.shortcut(qp, start, side, factoriser, usable)
        _certify(found, np.arange(shape[1]), progress)
    waiting = np.flatnonzero(progress.margin == 0)
    proposals = _from_solver(qp, waiting, options, factoriser, progress) if waiting.size else {}

    result = result_at(Check(qp, progress.point), progress.side, True, options)
    result = result._replace(
        degenerate=result.degenerate | (progress.margin <= resolution(options.rounding))
    )
    certified = (progress.margin > 0) & (peak(result.x) <= options.output_limit)
    certified &= ~_has_run_away(qp, progress.point.z * certified)
    return Answers(with_residuals(result, qp, problem.q, options), certified, proposals)


def _has_run_away(qp: ScaledQP, z: Array) -> Array:
    """The examples whose z has run along a direction that only rounding sees."""
    away = (
        None
        if qp.structure.surely_definite
        else qp.structure.find_runaway(qp.q, qp.lower, qp.upper, z)
    )
    sizes = np.zeros(z.shape) if away is None else away.natural_size.reshape(z.shape)
    return sizes.max(axis=0) > 0


def _from_solver(
    qp: ScaledQP, examples: Array, options: Options, factoriser: Factoriser, progress: _Progress
) -> dict[int, Proposal]:
    """Returns the proposals of the examples that stay uncertified."""
    qp, n = qp.of(examples), qp.structure.n
    call = calls_for(qp.structure, options)[0]
    found, replies = call_for_each(qp, call, options.solver_options)
    solved = np.zeros(len(examples), dtype=bool)
    solved[[place for place, reply in replies.items() if reply.verdict is Verdict.SOLVED]] = True
    start, usable = _cleaned(qp, found._replace(z=found.z.clip(qp.lower[:n], qp.upper[:n])))
    side = active_set.sides_by_multiplier(Check(qp, start))
    corrected = active_set.shortcut(qp, start, side, factoriser.of(examples), solved & usable)
    _certify(corrected, examples, progress)

    left = {
        place: reply for place, reply in replies.items() if not progress.margin[examples[place]]
    }
    if not left:
        return {}
    pushing = member_sides(qp, np.sign(found.y).astype(np.int8)) != 0
    x = restore(qp.structure, found, shares(qp.structure, pushing))
    return {
        int(examples[place]): Proposal(
            reply.verdict,
            reply.detail,
            None if reply.y is None else Point(x[:n, place], x[n:, place]),
            is_vertex=call.solver == SIMPLEX,
        )
        for place, reply in left.items()
        if reply.y is not None or reply.z is None
    }


def _cleaned(qp: ScaledQP, point: Point) -> tuple[Point, Array]:
    """With allowed multipliers and no NaN; and the examples that had none."""
    finite = np.isfinite(peak(point.z) + peak(point.y))
    z, y = (np.where(finite, part, 0.0) for part in point)
    return Point(z, allowed_multipliers(qp, y)), finite


def _certify(
    found: Iterable[tuple[Array, Candidate]], examples: Array, progress: _Progress
) -> None:
    """Takes those of `examples` whose point is exact, and the only solution."""
    last = None
    for places, (check, side, exact, system) in found:
        margin = active_set.margin_of(check, side)
        assert system is not None
        passed = exact & (margin > WEAK) & ~active_set.rests_on_rounding(check, system)
        side = active_set.sides(check.qp, side < 0, side > 0, check.point.y)
        known = *progress.point, progress.side, progress.margin
        for whole, values in zip(known, (*check.point, side, margin), strict=True):
            whole[..., examples[places[passed]]] = values[..., passed]
        if len(places) == len(progress.margin):  # The backward pass takes the stack whole.
            last = system
    if last is not None:
        last.keep()
