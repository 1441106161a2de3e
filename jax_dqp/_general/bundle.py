"""Solves a *bundle*: sparse examples with one pattern, which lie on the last axis of every array.

Preparing, polishing and checking them together shares Python's overhead. Only the solver and QDLDL
see them one by one. The steps are the first ones that `single.py` would take: a quick polish of the
warm start, and for the examples that are left, one call to the solver and a quick polish of that.

An example is *certified* if this gives an exact, unique solution with a regular reduced system.
`batch.py` solves each of the others alone, starting from what the solver proposed here.
"""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from jax_dqp._core.plan import Options
from jax_dqp._core.problem import Array, Guess, Problem, peak
from jax_dqp._core.rounding import resolution
from jax_dqp._core.runtime import journal
from jax_dqp._core.tolerances import WEAK
from jax_dqp._general.certify import active_set, polish
from jax_dqp._general.certify.active_set import Candidate
from jax_dqp._general.certify.answer import result_at, with_residuals
from jax_dqp._general.certify.optimality import Check, allowed_multipliers
from jax_dqp._general.certify.settle import distance_to_kink, rests_on_rounding
from jax_dqp._general.linalg.factor import Factoriser, suits_bundle
from jax_dqp._general.prepare.scaled_qp import (
    Point,
    ScaledQP,
    prepare_qp,
    shares_by_sign,
    to_given,
    to_scaled,
)
from jax_dqp._general.result import Result, SolveError
from jax_dqp._general.solvers.choice import calls_for, reason_for
from jax_dqp._general.solvers.form import Verdict
from jax_dqp._general.solvers.handoff import Proposal, call_for_each
from jax_dqp._general.solvers.registry import SIMPLEX
from jax_dqp._status import Status


class BundleAnswer(NamedTuple):
    """What a bundle achieved. An example is named by its place in the bundle."""

    result: Result
    certified: Array  # Marks the examples for which the result is right.
    proposals: dict[int, Proposal]  # The solver's, for some of the others, in the caller's units.


class _Solutions(NamedTuple):
    """The solutions found so far, in scaled units. The arrays start at zero and are filled in."""

    z: Array
    y: Array
    side: Array
    to_kink: Array  # `distance_to_kink`, which is positive once the example has its solution.


def solve(
    problem: Problem, guess: Guess | None, options: Options, factoriser: Factoriser
) -> BundleAnswer:
    """Raises `SolveError` if the preparation finds fault with an example, or there is much fill."""
    qp = prepare_qp(problem, options)
    if not suits_bundle(qp.structure.fill):
        raise SolveError(Status.SOLVER_ERROR, "a bundle has only QDLDL")
    shape = qp.structure.shape
    count = shape[1]
    found = _Solutions(
        np.zeros(qp.q.shape), np.zeros(shape), np.zeros(shape, np.int8), np.zeros(count)
    )
    if guess is not None:
        start, finite = _as_start(qp, to_scaled(qp.structure, *guess))
        side = active_set.sides_of_guess(Check(qp, start))
        polished = polish.quick_polish(qp, start, side, factoriser, finite)
        _record(polished, np.arange(count), found)
    waiting = np.flatnonzero(found.to_kink == 0)
    proposals = _from_solver(qp, waiting, options, factoriser, found) if waiting.size else {}

    result = result_at(Check(qp, Point(found.z, found.y)), found.side, True, options)
    near_kink = found.to_kink <= resolution(options.rounding)
    result = result._replace(degenerate=result.degenerate | near_kink)
    certified = (found.to_kink > 0) & (peak(result.x) <= options.output_limit)
    certified &= ~_has_run_away(qp, found.z * certified)
    return BundleAnswer(with_residuals(result, qp, problem.q, options), certified, proposals)


def _has_run_away(qp: ScaledQP, z: Array) -> Array:
    """Marks the examples whose z has run along a direction that only rounding sees."""
    away = None
    if not qp.structure.surely_definite:
        away = qp.structure.find_runaway(qp.q, qp.lower, qp.upper, z)
    if away is None:
        return np.zeros(z.shape[1], dtype=bool)
    return away.natural_size.reshape(z.shape).max(axis=0) > 0


def _from_solver(
    whole: ScaledQP, examples: Array, options: Options, factoriser: Factoriser, found: _Solutions
) -> dict[int, Proposal]:
    """Solves these examples and records their solutions. Returns the proposals that gave none."""
    qp, n = whole.of(examples), whole.structure.n
    call = calls_for(qp.structure, options)[0]
    journal.record(call.solver, reason_for(qp.structure, call, options))
    proposed, replies = call_for_each(qp, call, options.solver_options)
    solved = np.zeros(len(examples), dtype=bool)
    solved[[place for place, reply in replies.items() if reply.verdict is Verdict.SOLVED]] = True
    start, finite = _as_start(qp, Point(proposed.z.clip(qp.lower[:n], qp.upper[:n]), proposed.y))
    side = active_set.sides_by_multiplier(Check(qp, start))
    polished = polish.quick_polish(qp, start, side, factoriser.of(examples), solved & finite)
    _record(polished, examples, found)

    unfinished = [place for place in replies if not found.to_kink[examples[place]]]
    if not unfinished:
        return {}
    # Alone, an example may be merged and scaled differently, so its point goes in the given units.
    x = to_given(qp.structure, proposed, shares_by_sign(qp, proposed.y))
    proposals = {}
    for place in unfinished:
        reply = replies[place]
        if reply.y is not None or reply.z is None:  # A z without multipliers was not kept.
            point = None if reply.y is None else Point(x[:n, place], x[n:, place])
            proposals[int(examples[place])] = Proposal(
                reply.verdict, reply.detail, point, is_vertex=call.solver == SIMPLEX
            )
    return proposals


def _as_start(qp: ScaledQP, point: Point) -> tuple[Point, Array]:
    """The points with allowed multipliers, and a mask of the finite ones. Others become zero."""
    finite = np.isfinite(peak(point.z) + peak(point.y))
    z, y = np.where(finite, point.z, 0.0), np.where(finite, point.y, 0.0)
    return Point(z, allowed_multipliers(qp, y)), finite


def _record(
    polished: Iterable[tuple[Array, Candidate]], examples: Array, found: _Solutions
) -> None:
    """Runs a quick polish of these examples, and records each point that is exact and unique."""
    system_of_all = None
    for places, (check, side, exact, system, _) in polished:
        assert system is not None
        to_kink = distance_to_kink(check, side)
        passed = exact & (to_kink > WEAK) & ~rests_on_rounding(check, system)
        z, y = check.point
        final_side = active_set.sides(check.qp, side < 0, side > 0, y)  # As `settle` gives it.
        for recorded, new in zip(found, _Solutions(z, y, final_side, to_kink), strict=True):
            recorded[..., examples[places[passed]]] = new[..., passed]
        if len(places) == len(found.to_kink):
            system_of_all = system
    # The backward pass takes the bundle whole, so the system of a part would not serve it.
    if system_of_all is not None:
        system_of_all.keep()
