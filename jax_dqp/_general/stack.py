"""Solves sparse examples that share a pattern together. Only the solver sees them one by one.

It answers for the examples that have a unique solution and a regular reduced system. The others
are left to `single.py`, with what their solver found.
"""

from typing import NamedTuple

import numpy as np

from jax_dqp._core.plan import Options
from jax_dqp._core.problem import Array, Guess, Problem, peak
from jax_dqp._core.tolerances import EXACT, NOISE, ROUGH, WEAK
from jax_dqp._general.certify import active_set
from jax_dqp._general.certify.optimality import Check, allowed_multipliers
from jax_dqp._general.certify.result import result_at, with_residuals
from jax_dqp._general.linalg.factor import Factoriser
from jax_dqp._general.linalg.kkt import reduced_system
from jax_dqp._general.operators import some_examples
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
from jax_dqp._general.solvers.handoff import Outcome, call_for_each
from jax_dqp._general.solvers.registry import SIMPLEX

_WORTH_CHECKING = 8


class Answers(NamedTuple):
    result: Result
    certified: Array  # The examples for which it holds.
    outcomes: dict[int, Outcome]  # Of the solver on the others, in the caller's units.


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
        _certify(_Part(qp, np.arange(shape[1]), start, side), usable, factoriser, progress)
    waiting = np.flatnonzero(progress.margin == 0)
    outcomes = _from_solver(qp, waiting, options, factoriser, progress) if waiting.size else {}

    result = result_at(qp, progress.point, progress.side, True, options)
    result = result._replace(degenerate=result.degenerate | (progress.margin <= options.rounding))
    certified = (progress.margin > 0) & (peak(result.x) <= options.output_limit)
    return Answers(with_residuals(result, qp, problem.q, options), certified, outcomes)


class _Part(NamedTuple):
    """The examples of a stack that are still being worked on."""

    qp: ScaledQP
    examples: Array
    point: Point
    side: Array

    def of(self, chosen: Array) -> "_Part":
        places = np.flatnonzero(chosen)
        return _Part(self.qp.of(places), *some_examples(self[1:], places))


def _from_solver(
    qp: ScaledQP, examples: Array, options: Options, factoriser: Factoriser, progress: _Progress
) -> dict[int, Outcome]:
    """Returns the outcomes of the examples that stay uncertified."""
    qp, n = qp.of(examples), qp.structure.n
    call = calls_for(qp.structure, options)[0]
    found, replies = call_for_each(qp, call, options.solver_options)
    solved = np.zeros(len(examples), dtype=bool)
    solved[[place for place, reply in replies.items() if reply.verdict is Verdict.SOLVED]] = True
    start, usable = _cleaned(qp, found._replace(z=found.z.clip(qp.lower[:n], qp.upper[:n])))
    side = active_set.sides_by_multiplier(Check(qp, start))
    _certify(_Part(qp, examples, start, side), solved & usable, factoriser, progress)

    left = {
        place: reply for place, reply in replies.items() if not progress.margin[examples[place]]
    }
    if not left:
        return {}
    pushing = member_sides(qp, np.sign(found.y).astype(np.int8)) != 0
    x = restore(qp.structure, found, shares(qp.structure, pushing))
    return {
        int(examples[place]): Outcome(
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


def _certify(part: _Part, hopeful: Array, factoriser: Factoriser, progress: _Progress) -> None:
    """Corrects the active sets of the hopeful examples, as `active_set.shortcut` does for one."""
    allowed_changes = np.full(len(hopeful), len(part.side) // 8)
    for remaining in reversed(range(active_set.SHORTCUT_ROUNDS)):
        if not hopeful.any():
            return
        if 2 * hopeful.sum() <= len(hopeful):
            part, allowed_changes, hopeful = (
                part.of(hopeful),
                allowed_changes[hopeful],
                hopeful[hopeful],
            )
        qp, examples, point, side = part
        own = factoriser._replace(slots=[factoriser.slots[example] for example in examples])
        system = reduced_system(qp.structure, side != 0, own)
        top, target = -qp.q, qp.limits.at(side)
        point = system.estimate(top, target, point)
        _, corrected, _ = active_set.correct(qp, point, side, ROUGH)
        steady = hopeful & (corrected == side).all(axis=0)
        # Checking costs as much as a round, so it waits until it can end the work on many.
        if steady.sum() >= min(hopeful.sum(), max(_WORTH_CHECKING, len(hopeful) / 2)) or (
            steady.any() and not remaining
        ):
            point, regular = system.solve_plainly(top, target, point)
            check, corrected, _ = active_set.correct(qp, point, side, NOISE)
            steady = hopeful & (corrected == side).all(axis=0)
            _record(check, side, examples, steady & regular, progress)
            hopeful = hopeful & regular & ~steady
            if len(examples) == len(progress.margin) and not hopeful.any():
                system.keep()
        changes = np.count_nonzero(corrected != side, axis=0)
        hopeful = hopeful & (changes <= np.maximum(active_set.FEW_CHANGES, allowed_changes))
        part = _Part(qp, examples, point, np.where(hopeful, corrected, side))
        allowed_changes = changes


def _record(check: Check, side: Array, examples: Array, solved: Array, progress: _Progress) -> None:
    """Takes the examples whose point is exact, and the only solution."""
    margin = active_set.margin_of(check, side)
    passed = solved & (check.error <= EXACT) & (margin > WEAK) & ~(check.far_out | check.fragile)
    side = active_set.sides(check.qp, side < 0, side > 0, check.point.y)
    known = *progress.point, progress.side, progress.margin
    for whole, values in zip(known, (*check.point, side, margin), strict=True):
        whole[..., examples[passed]] = values[..., passed]
