"""Finds a checked solution of one example: from its warm start, or else from solvers in turn.

After each solver, `from_solvers` polishes the proposal. If that does not end soon, and the solver
has given what it can, interior-point steps of our own go on from there, once (`interior.py`). It
keeps the best point so far, and decides:

- to stop, if that point is exact or the user's limit on the solver was reached;
- to repeat the solver, if a far limit turned out to matter or the diagnosis corrected the limits;
- to raise, if the diagnosis finds that there is no solution;
- or else to go on to the next solver.

Only an exact point is SOLVED. With `refine=False` none is sought, and the solver's point is judged
by `tol`.
"""

from collections.abc import Callable, Iterable, Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from jax_dqp._core.plan import Options
from jax_dqp._core.problem import Array, is_small
from jax_dqp._core.rounding import FLOAT32_ROUNDING
from jax_dqp._core.runtime import journal
from jax_dqp._core.tolerances import HOPELESS, LEAST_ALLOWED, SOLVER_ALLOWANCE, TIGHT
from jax_dqp._general.certify import active_set, confirmation, interior, polish, rounds
from jax_dqp._general.certify.active_set import Candidate
from jax_dqp._general.certify.diagnosis import diagnose, raise_if_rows_conflict
from jax_dqp._general.certify.optimality import Check, within_bounds
from jax_dqp._general.certify.polish import Effort
from jax_dqp._general.certify.settle import Settled, settle
from jax_dqp._general.linalg.factor import Factoriser
from jax_dqp._general.linalg.fill import TooLarge
from jax_dqp._general.linalg.kkt import reduced_system
from jax_dqp._general.prepare.scaled_qp import Point, ScaledQP
from jax_dqp._general.result import SolveError
from jax_dqp._general.solvers.choice import calls_for, reason_for
from jax_dqp._general.solvers.form import Verdict
from jax_dqp._general.solvers.handoff import Proposal, call_named, guarded
from jax_dqp._general.solvers.registry import GRADIENTS, SIMPLEX
from jax_dqp._status import Status

# How long a polish goes on. A round costs about as much as two interior steps, and a solver's call
# as much as ten rounds.
_HASTY = Effort(rounds=2, cheaply=True)
_BEFORE_STEPS = Effort(rounds=4, shrinking=True)
_AFTER_STEPS = Effort(rounds=4)
_THOROUGH = Effort(rounds=25)
_RETRY = "what ran before it gave no confirmed solution"


class Found(NamedTuple):
    """What a search ends with, unless it raises."""

    settled: Settled
    complaint: str | None = None  # Why the point is inaccurate, if it is.


class Attempt(NamedTuple):
    """One call to a named solver or to the user's function."""

    solver: str  # How an error message refers to it.
    run: Callable[[ScaledQP], Proposal]
    reason: str  # Why it is made, for `explain_path`.
    factorises: bool  # It would factorise the whole KKT matrix.
    hasty: bool = False  # Its iterations are few, and the next attempt beats a long polish.
    loose: bool = False  # A later attempt asks the same solver for more digits.


class _Standing(NamedTuple):
    """How good the best point so far is."""

    passed: bool = False  # It is exact or, with no polish, its error is within what `tol` allows.
    trusted: bool = False  # It shows that the problem has a solution, so no diagnosis is needed.
    final: bool = False  # No further solver would be worth its cost.


class _Rank(NamedTuple):
    """Candidates are compared by these fields in turn, and the least is the best."""

    inexact: bool
    fragile: bool  # It is exact, but only by huge multipliers.
    error: float


def from_warm_start(
    qp: ScaledQP, guess: Point, options: Options, factoriser: Factoriser
) -> Settled | None:
    """The solution, if a few rounds from the guess's active set find it.

    A round moves the edge of a contact by one cell. Where rounds are costly, projected gradients
    move it first, with half of their usual budget.
    """
    call = calls_for(qp.structure, options)[0]
    if call.solver == GRADIENTS and call.patience and qp.has_inequalities:
        journal.record(call.solver, reason_for(qp.structure, call, options))
        proposal = call_named(qp, call._replace(patience=call.patience // 2), {}, guess.z)
        if proposal.verdict is Verdict.SOLVED:
            proposed = _as_candidate(qp, proposal, options, factoriser)
            found = polish.polish(qp, proposed.check.point, proposed.side, factoriser, _HASTY)
            return _if_beyond_doubt(found, factoriser)
        if proposal.verdict is Verdict.STOPPED and proposal.point is not None:
            guess = proposal.point
    point, side, steady, system = rounds.from_guess(qp, guess, factoriser)
    if system is None or not steady:
        return None
    system.keep()
    return _if_beyond_doubt(polish.polish(qp, point, side, factoriser, _BEFORE_STEPS), factoriser)


def _if_beyond_doubt(found: Candidate, factoriser: Factoriser) -> Settled | None:
    """A huge point may pass the check on an infeasible problem, which only a search finds out."""
    suspect = found.check.far_out or found.check.fragile
    return settle(found, factoriser) if found.exact and not suspect else None


def named_attempts(qp: ScaledQP, options: Options, guess: Array | None) -> Iterator[Attempt]:
    """The attempts of a named solver or "auto". Only the first starts from `guess`, a scaled z."""
    calls = calls_for(qp.structure, options)
    reason = reason_for(qp.structure, calls[0], options)
    costly = options.solver == "auto" and not qp.structure.dense and qp.structure.fill.budget(1)
    if costly and options.refine and not qp.has_inequalities:
        yield Attempt("a linear solve", _origin, "there are no inequalities", factorises=False)
        calls, reason = [call for call in calls if call.solver != GRADIENTS], _RETRY
    for number, call in enumerate(calls):
        loose = any(x.solver == call.solver and x.tol < call.tol for x in calls[number:])
        run = partial(call_named, call=call, options=options.solver_options, guess=guess)
        # The simplex method's factors are of a basis, and the prediction says nothing of them.
        factorises = call.solver not in (GRADIENTS, SIMPLEX)
        yield Attempt(call.solver, run, reason, factorises, call.hasty, loose)
        guess, reason = None, _RETRY


def _origin(qp: ScaledQP) -> Proposal:
    """With equalities alone there is one active set, and the polish needs no start."""
    zero = Point(np.zeros(qp.structure.n), np.zeros(qp.structure.shape))
    return Proposal(Verdict.SOLVED, "no solver is needed", zero)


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
    try:
        return _in_turn(qp, list(attempts), options, factoriser, first)
    except TooLarge:
        if options.solver == "auto":  # Iterations also fail where there is no solution.
            diagnose(qp, factoriser)
        raise


def _in_turn(
    qp: ScaledQP,
    attempts: list[Attempt],
    options: Options,
    factoriser: Factoriser,
    first: Proposal | None,
) -> Found:
    best: Candidate | None = None
    success_reported = diagnosed = stepped = False
    pending, conflict = attempts, 0.0
    while pending:
        attempt = pending[0]
        proposal, report = _run(attempt, qp, first, options)
        first = None
        success_reported |= proposal.verdict is Verdict.SOLVED
        capped = proposal.verdict is Verdict.CAPPED
        crossed, in_conflict = _largest_crossed_limit(qp, proposal), False
        if proposal.point is not None and not crossed:
            effort = _HASTY if attempt.hasty else _THOROUGH if stepped else _BEFORE_STEPS
            if proposal.is_vertex:  # It is a few pivots from exact, and steps would lead away.
                effort = _THOROUGH
            proposed = _as_candidate(qp, proposal, options, factoriser)
            candidate = proposed
            if not proposed.exact and _worth_polishing(proposed, proposal, options, effort):
                candidate = _polished(
                    proposed, proposed.check.point, proposed.side, factoriser, effort
                )
            # Steps cannot converge if there is no solution, so a claim of that is examined first.
            refused = proposal.verdict is Verdict.NO_SOLUTION and not diagnosed
            may_step = options.refine and effort is _BEFORE_STEPS and not (capped or refused)
            if may_step and not (candidate.exact or _can_do_better(attempt, proposal, proposed)):
                candidate, stepped = _after_steps(candidate, proposed.check, factoriser), True
            in_conflict = candidate.in_conflict
            if candidate.check.fragile:
                raise_if_rows_conflict(qp, candidate.check.point.y)
            best = candidate if best is None else min(best, candidate, key=_rank)

        standing, later = _standing_of(best, success_reported, options), pending[1:]
        ending = capped or standing.final or not later

        # More attempts cannot help a problem that has no solution, so that is asked first.
        revised, in_doubt = qp, ending or in_conflict or _casts_doubt(proposal, attempt, qp)
        if crossed:
            revised, diagnosed = replace(qp, limits=qp.limits.admitting(crossed)), False
        elif in_doubt and not (standing.trusted or diagnosed):
            revised, diagnosed, moved_by = diagnose(qp, factoriser)
            conflict = max(conflict, moved_by)
            # The earlier attempts had limits that conflict, so their failure says nothing.
            pending = attempts if moved_by else pending

        if revised is not qp and not capped:
            qp, best, stepped = revised, None, False  # The first pending attempt is repeated.
        else:
            pending = [] if ending else later

    if best is None:
        raise SolveError(Status.SOLVER_ERROR, report)
    if not (standing.passed or capped) and conflict > max(
        TIGHT, 2 * float(qp.structure.row_rounding)
    ):
        cause = f"no point satisfies all the constraints, though one comes within {conflict:.0e}"
        raise SolveError(Status.INFEASIBLE, cause)
    settled = settle(best, factoriser)
    if standing.passed:
        return Found(settled)
    error = f"the best point has a relative KKT error of {best.check.loose_error:.1e}"
    if options.refine and best.check.loose_error <= _allowed_error(qp, options):
        error += (
            ", but its active set could not be confirmed, so it may still be far from the "
            "solution. The problem may be too ill-conditioned for the precision of its data"
        )
    return Found(settled, f"{report}, and {error}")


def _allowed_error(qp: ScaledQP, options: Options) -> float:
    """The largest `loose_error` with which a solver's own point has met `tol`."""
    return max(SOLVER_ALLOWANCE * options.tol, LEAST_ALLOWED, qp.structure.rounding)


def _standing_of(best: Candidate | None, success_reported: bool, options: Options) -> _Standing:
    """Judges the best point. `success_reported` says whether any solver so far has claimed one."""
    if best is None:
        return _Standing()
    check, _, exact, system, _ = best
    if not options.refine:
        passed = bool(exact or check.loose_error <= _allowed_error(check.qp, options))
        return _Standing(passed, passed and success_reported and not check.far_out, passed)
    if not exact:
        return _Standing()
    # A regular system has one solution, however large it is, and every solver would lead to that.
    determined = (check.far_out or check.fragile) and system is not None and system.regular
    return _Standing(True, determined or not check.far_out, determined or not check.fragile)


def _casts_doubt(proposal: Proposal, attempt: Attempt, qp: ScaledQP) -> bool:
    """Whether the way that a solver ended is a reason to suspect that there is no solution."""
    cut_short_by_us = attempt.hasty and proposal.verdict is Verdict.STOPPED
    half_precision = qp.structure.rounding > FLOAT32_ROUNDING  # Its limits often conflict.
    return half_precision or not (proposal.is_complete or cut_short_by_us)


def _can_do_better(attempt: Attempt, proposal: Proposal, proposed: Candidate) -> bool:
    """Whether the solver is doing well. More of its steps are then cheaper than ours."""
    converged = proposal.verdict is Verdict.SOLVED and proposed.check.loose_error <= HOPELESS
    return attempt.loose and bool(converged)


def _largest_crossed_limit(qp: ScaledQP, proposal: Proposal) -> float:
    """The magnitude of the largest far limit that a successful solver's point violates, or 0."""
    if proposal.verdict is not Verdict.SOLVED or proposal.point is None or not qp.limits.far.any():
        return 0.0
    values = qp.structure.product(proposal.point.z)
    return qp.limits.far_sizes(values < qp.lower, values > qp.upper).max(initial=0.0)


def _rank(candidate: Candidate) -> _Rank:
    check, exact = candidate.check, bool(candidate.exact)
    return _Rank(not exact, exact and bool(check.fragile), float(check.error))


def _run(
    attempt: Attempt, qp: ScaledQP, known: Proposal | None, options: Options
) -> tuple[Proposal, str]:
    """The proposal, with no point unless that is finite, and a clause for an error message."""
    if attempt.factorises and not (qp.structure.dense or qp.structure.fill.fits()):
        raise TooLarge(qp.structure.fill)
    journal.record(attempt.solver, attempt.reason)
    proposal = known or guarded(partial(attempt.run, qp), Proposal)
    if proposal.verdict is Verdict.RAISED:
        return proposal, f"{attempt.solver} raised {proposal.detail}"
    report = f"{attempt.solver} {proposal.verdict.value} ({proposal.detail})"
    if proposal.point is None:
        return proposal, report
    finite = all(np.isfinite(part).all() for part in proposal.point)
    gave_up = proposal.verdict in (Verdict.STOPPED, Verdict.NO_SOLUTION)
    if gave_up and options.refine and (not finite or Check(qp, proposal.point).far_out):
        # The solver has diverged, and zero is the better start for the polish.
        return proposal._replace(point=Point(*map(np.zeros_like, proposal.point))), report
    if not finite:
        return proposal._replace(point=None), f"{report} with NaN or infinity in its point"
    return proposal, report


def _as_candidate(
    qp: ScaledQP, proposal: Proposal, options: Options, factoriser: Factoriser
) -> Candidate:
    """The proposed point with its active set. Only a vertex can be exact as it is."""
    assert proposal.point is not None
    check = within_bounds(qp, proposal.point)
    side = _first_sides(check, proposal.has_multipliers, options)
    if not proposal.has_multipliers:
        check = Check(qp, _with_multipliers(qp, check.point, side, factoriser))
    if proposal.is_vertex and options.active_tol is None:
        return confirmation.of_vertex(check, side, factoriser)
    return Candidate(check, side)


def _worth_polishing(
    proposed: Candidate, proposal: Proposal, options: Options, effort: Effort
) -> bool:
    """Whether to polish a solver's point. Far from a solution, that is slow and seldom succeeds."""
    check = proposed.check
    if not options.refine:
        return False
    if proposal.verdict is Verdict.CAPPED:  # The user limited the work, so we do not take it over.
        return bool(check.loose_error <= _allowed_error(check.qp, options))
    last_chance = proposal.verdict is Verdict.SOLVED and effort is not _BEFORE_STEPS
    cheap = is_small(options.layout) or not check.qp.has_inequalities
    return last_chance or cheap or bool(check.loose_error <= HOPELESS)


def _polished(
    best: Candidate, start: Point, side: Array, factoriser: Factoriser, effort: Effort
) -> Candidate:
    """The polish of a point and its active set, unless `best` is better."""
    qp = best.check.qp
    found = polish.polish(qp, start, side, factoriser, effort)
    if found.exact:
        return found
    better = min(found._replace(check=within_bounds(qp, found.check.point)), best, key=_rank)
    return better._replace(in_conflict=found.in_conflict or best.in_conflict)


def _after_steps(best: Candidate, start: Check, factoriser: Factoriser) -> Candidate:
    """`best`, or a better point from interior steps that begin at a solver's."""
    for point, side in interior.likely_active_sets(start, factoriser):
        best = _polished(best, point, side, factoriser, _AFTER_STEPS)
        if best.exact:
            break
    return best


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
