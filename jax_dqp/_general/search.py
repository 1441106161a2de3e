"""Finds a checked solution of one example: from its warm start, or else from solvers in turn.

After each solver, `from_solvers` polishes the proposal, keeps the best point so far, and decides:

- to stop, if that point is good enough or the user's limit on the solver was reached;
- to repeat the solver, if a far limit turned out to matter or the diagnosis corrected the limits;
- to raise, if the diagnosis finds that there is no solution;
- or else to go on to the next solver.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from jax_dqp._core.plan import Options
from jax_dqp._core.problem import Array, is_small
from jax_dqp._core.rounding import FLOAT32_ROUNDING
from jax_dqp._core.tolerances import EXACT, HOPELESS, LEAST_ALLOWED, SOLVER_ALLOWANCE
from jax_dqp._general.certify import active_set
from jax_dqp._general.certify.active_set import Candidate
from jax_dqp._general.certify.diagnosis import diagnose, raise_if_rows_conflict
from jax_dqp._general.certify.optimality import Check, allowed_multipliers
from jax_dqp._general.certify.settle import Settled, settle
from jax_dqp._general.linalg.factor import Factoriser
from jax_dqp._general.linalg.kkt import reduced_system
from jax_dqp._general.prepare.scaled_qp import Point, ScaledQP
from jax_dqp._general.result import SolveError
from jax_dqp._general.solvers.choice import calls_for
from jax_dqp._general.solvers.form import Verdict
from jax_dqp._general.solvers.handoff import Proposal, call_named, guarded
from jax_dqp._status import Status


class Found(NamedTuple):
    """What a search ends with, unless it raises."""

    settled: Settled
    complaint: str | None = None  # Why the point is inaccurate, if it is.


class Attempt(NamedTuple):
    """One call to a named solver or to the user's function."""

    solver: str  # How an error message refers to it.
    run: Callable[[ScaledQP], Proposal]
    last_resort: bool = False  # It is skipped once there is a robust point.
    hasty: bool = False  # Its iterations are few, and the next attempt beats a long polish.


class _Standing(NamedTuple):
    """How good the best point so far is."""

    passed: bool = False  # It is exact, or its error is within what `tol` allows.
    robust: bool = False  # It has passed, and does not hinge on the rounding in the rows.
    trusted: bool = False  # It shows that the problem has a solution, so no diagnosis is needed.
    final: bool = False  # No further solver would be worth its cost.


class _Rank(NamedTuple):
    """Candidates are compared by these fields in turn, and the least is the best."""

    imprecise: bool  # It is not exact, and its error is above the rounding in the data.
    fragile: bool  # It is precise, but only by huge multipliers.
    inexact: bool
    error: float


def from_warm_start(qp: ScaledQP, guess: Point, factoriser: Factoriser) -> Settled | None:
    """The solution, if a quick polish of the guess's active set finds it."""
    start = Point(guess.z, allowed_multipliers(qp, guess.y))
    side = active_set.sides_of_guess(Check(qp, start))
    for _, candidate in active_set.quick_polish(qp, start, side, factoriser):
        return settle(candidate, factoriser)
    return None


def named_attempts(qp: ScaledQP, options: Options, guess: Array | None) -> Iterator[Attempt]:
    """The attempts of a named solver or "auto". Only the first starts from `guess`, a scaled z."""
    for call in calls_for(qp.structure, options):
        run = partial(call_named, call=call, options=options.solver_options, guess=guess)
        yield Attempt(call.solver, run, call.last_resort, hasty=call.patience is not None)
        guess = None


def from_solvers(
    qp: ScaledQP,
    attempts: Iterable[Attempt],
    options: Options,
    factoriser: Factoriser,
    first: Proposal | None = None,
) -> Found:
    """The best point that the attempts lead to. Raises `SolveError` if they give none.

    `first` is the proposal of the first attempt, if a bundle has made that already.
    """
    best: Candidate | None = None
    success_reported = diagnosed = False
    pending = list(attempts)
    while pending:
        attempt = pending[0]
        proposal, report = _run(attempt, qp, first)
        first = None
        success_reported |= proposal.verdict is Verdict.SOLVED
        capped = proposal.verdict is Verdict.CAPPED
        crossed = _largest_crossed_limit(qp, proposal)
        if proposal.point is not None and not crossed:
            candidate = _candidate_from(qp, proposal, options, factoriser, attempt.hasty)
            if candidate.check.fragile:
                raise_if_rows_conflict(qp, candidate.check.point.y)
            best = candidate if best is None else min(best, candidate, key=_rank)

        standing = _standing_of(best, proposal, success_reported, options)
        later = pending[1:]
        if standing.robust and later and later[0].last_resort:
            later = []
        ending = capped or standing.final or not later

        # More attempts cannot help a problem that has no solution, so that is asked first.
        revised, in_doubt = qp, ending or _casts_doubt(proposal, attempt, qp)
        if crossed:
            revised, diagnosed = replace(qp, limits=qp.limits.admitting(crossed)), False
        elif in_doubt and not (standing.trusted or diagnosed):
            revised, diagnosed = diagnose(qp)

        if revised is not qp and not capped:
            qp, best = revised, None  # The same attempt is repeated.
        else:
            pending = [] if ending else later

    if best is None:
        raise SolveError(Status.SOLVER_ERROR, report)
    settled = settle(best, factoriser)
    if options.refine and not best.exact:
        settled = settled._replace(degenerate=True)  # The active set could not be confirmed.
    if standing.passed:
        return Found(settled)
    error = f"the best point has a relative KKT error of {best.check.loose_error:.1e}"
    return Found(settled, f"{report}, and {error}")


def _allowed_error(qp: ScaledQP, options: Options) -> float:
    """The largest `loose_error` with which a point that is not exact still counts as solved."""
    return max(SOLVER_ALLOWANCE * options.tol, LEAST_ALLOWED, qp.structure.rounding)


def _standing_of(
    best: Candidate | None, latest: Proposal, success_reported: bool, options: Options
) -> _Standing:
    """Judges the best point. `success_reported` says whether any solver so far has claimed one."""
    if best is None:
        return _Standing()
    check, exact = best.check, bool(best.exact)
    passed = exact or bool(check.loose_error <= _allowed_error(check.qp, options))
    robust = passed and not check.fragile
    trusted = (exact or (passed and success_reported)) and not check.far_out
    # No solver improves on an exact point or on the simplex method. Without a polish none is
    # sought.
    final = (robust and (exact or latest.is_vertex)) or (passed and not options.refine)
    return _Standing(passed, robust, trusted, final)


def _casts_doubt(proposal: Proposal, attempt: Attempt, qp: ScaledQP) -> bool:
    """Whether the way that a solver ended is a reason to suspect that there is no solution."""
    complete = proposal.verdict is Verdict.SOLVED and proposal.has_multipliers
    cut_short_by_us = attempt.hasty and proposal.verdict is Verdict.STOPPED
    half_precision = qp.structure.rounding > FLOAT32_ROUNDING  # Its limits often conflict.
    return half_precision or not (complete or cut_short_by_us)


def _largest_crossed_limit(qp: ScaledQP, proposal: Proposal) -> float:
    """The magnitude of the largest far limit that a successful solver's point violates, or 0."""
    if proposal.verdict is not Verdict.SOLVED or proposal.point is None or not qp.limits.far.any():
        return 0.0
    values = qp.structure.product(proposal.point.z)
    return qp.limits.far_sizes(values < qp.lower, values > qp.upper).max(initial=0.0)


def _rank(candidate: Candidate) -> _Rank:
    check = candidate.check
    precise = bool(candidate.exact or check.error <= check.qp.structure.rounding)
    fragile = precise and bool(check.fragile)
    return _Rank(not precise, fragile, not candidate.exact, float(check.error))


def _run(attempt: Attempt, qp: ScaledQP, known: Proposal | None) -> tuple[Proposal, str]:
    """The proposal, with no point unless that is finite, and a clause for an error message."""
    proposal = known or guarded(partial(attempt.run, qp), Proposal)
    if proposal.verdict is Verdict.RAISED:
        return proposal, f"{attempt.solver} raised {proposal.detail}"
    report = f"{attempt.solver} {proposal.verdict.value} ({proposal.detail})"
    if proposal.point is not None and not all(np.isfinite(part).all() for part in proposal.point):
        return proposal._replace(point=None), f"{report} with NaN or infinity in its point"
    return proposal, report


def _candidate_from(
    qp: ScaledQP, proposal: Proposal, options: Options, factoriser: Factoriser, hasty: bool
) -> Candidate:
    """The proposed point with its active set, or the polish of it if that is better."""
    assert proposal.point is not None
    check = _within_bounds(qp, proposal.point)
    side = _first_sides(check, proposal.has_multipliers, options)
    if not proposal.has_multipliers:
        check = Check(qp, _with_multipliers(qp, check.point, side, factoriser))
    if proposal.is_vertex and check.error <= EXACT and options.active_tol is None:
        return Candidate(check, side, exact=True)
    unpolished = Candidate(check, side)
    if not _worth_polishing(check, proposal.verdict, options):
        return unpolished
    polished = active_set.polish(qp, check.point, side, factoriser, hasty)
    if polished.exact:
        return polished
    clipped = polished._replace(check=_within_bounds(qp, polished.check.point))
    return min(clipped, unpolished, key=_rank)


def _worth_polishing(check: Check, verdict: Verdict, options: Options) -> bool:
    """Whether to polish a solver's point. Far from a solution, that is slow and seldom succeeds."""
    if not options.refine:
        return False
    if verdict is Verdict.CAPPED:  # The user limited the work, so a polish must not take it over.
        return bool(check.loose_error <= _allowed_error(check.qp, options))
    if verdict is Verdict.SOLVED or is_small(options.layout):
        return True
    return bool(check.loose_error <= HOPELESS)


def _within_bounds(qp: ScaledQP, point: Point) -> Check:
    """The check of an inexact point, with z clipped to its bounds.

    That moves the error into the rows, which have a scale to judge it by. A bound at zero has none.
    """
    n = qp.structure.n
    z = point.z.clip(qp.lower[:n], qp.upper[:n])
    return Check(qp, Point(z, allowed_multipliers(qp, point.y)))


def _first_sides(check: Check, has_multipliers: bool, options: Options) -> Array:
    """A proposal's active set: by the user's threshold, by its multipliers, or by its slacks."""
    if options.active_tol is not None:
        return active_set.sides_by_threshold(
            check.qp, check.point, options.active_tol, options.normalize
        )
    if has_multipliers:
        return active_set.sides_by_multiplier(check)
    scale = np.maximum(check.primal_scale, check.primal_size)
    return active_set.sides_by_slack(check, SOLVER_ALLOWANCE * options.tol * scale)


def _with_multipliers(qp: ScaledQP, point: Point, side: Array, factoriser: Factoriser) -> Point:
    """Step 4 of the paper's algorithm: the reduced system gives the missing multipliers.

    With no limits at all, no solver was called, and z comes from that system too.
    """
    system = reduced_system(qp.structure, side != 0, factoriser)
    solution = system.solve(-qp.q, qp.limits.at(side), point).point
    z, y = active_set.with_allowed_signs(qp, solution, side)
    return Point(point.z if qp.limits.exist.any() else z, y)
