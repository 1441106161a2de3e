"""Finds a checked solution: from the warm start if that works, else from solvers in turn."""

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
from jax_dqp._general.certify.active_set import Candidate, Settled
from jax_dqp._general.certify.diagnosis import diagnosed, raise_if_rows_conflict
from jax_dqp._general.certify.optimality import Check, allowed_multipliers
from jax_dqp._general.certify.threshold import sides_by_threshold
from jax_dqp._general.linalg.factor import Factoriser
from jax_dqp._general.linalg.kkt import reduced_system
from jax_dqp._general.prepare.reduction import Point, ScaledQP
from jax_dqp._general.result import SolveError
from jax_dqp._general.solvers.choice import calls_for
from jax_dqp._general.solvers.form import Verdict
from jax_dqp._general.solvers.handoff import Proposal, call_named, guarded
from jax_dqp._status import Status


class Found(NamedTuple):
    settled: Settled
    complaint: str | None = None  # Why the point is inaccurate, if it is.


class Attempt(NamedTuple):
    solver: str
    run: Callable[[ScaledQP], Proposal]
    last_resort: bool = False  # Only worth its cost if no point has passed.
    hasty: bool = False  # The next attempt costs less than a stubborn refinement of this one.


def from_warm_start(qp: ScaledQP, guess: Point, factoriser: Factoriser) -> Settled | None:
    """A solution, if correcting the guess's active set finds one."""
    start = Point(guess.z, allowed_multipliers(qp, guess.y))
    side = active_set.sides_of_guess(Check(qp, start))
    for _, candidate in active_set.shortcut(qp, start, side, factoriser):
        return active_set.settle(candidate, factoriser)
    return None


def named_attempts(qp: ScaledQP, options: Options, guess: Array | None) -> Iterator[Attempt]:
    for call in calls_for(qp.structure, options):
        run = partial(call_named, call=call, options=options.solver_options, guess=guess)
        yield Attempt(call.solver, run, call.last_resort, call.patience is not None)
        guess = None


def from_solvers(
    qp: ScaledQP,
    attempts: Iterable[Attempt],
    options: Options,
    factoriser: Factoriser,
    first: Proposal | None = None,
) -> Found:
    """`first` is the proposal of the first attempt, if that was made already."""
    allowed = max(SOLVER_ALLOWANCE * options.tol, LEAST_ALLOWED, qp.structure.rounding)
    best: Candidate | None = None
    claimed = examined = passed = robust = False
    pending = list(attempts)
    while pending and not (robust and pending[0].last_resort):
        attempt = pending[0]
        (proposal, report), first = _run(attempt, qp, first), None
        solved, capped = proposal.verdict is Verdict.SOLVED, proposal.verdict is Verdict.CAPPED
        hopeless = np.inf if solved or is_small(options.layout) else HOPELESS
        candidate = None
        crossed = _crossed_far_limits(qp, proposal) if solved else 0.0
        if not crossed:
            worst = allowed if capped else hopeless
            candidate = _improve(qp, proposal, options, factoriser, worst, attempt.hasty)
        claimed |= solved
        if candidate is not None and candidate.check.fragile:
            raise_if_rows_conflict(qp, candidate.check.point.y)
        if candidate is not None and (best is None or _rank(candidate) < _rank(best)):
            best = candidate
        passed = best is not None and bool(best.exact or best.check.loose_error <= allowed)
        robust = best is not None and passed and not best.check.fragile
        precise = best is not None and (best.exact or proposal.is_vertex)
        done = capped or (robust and precise) or (passed and not options.refine)
        last = len(pending) == 1 or (robust and pending[1].last_resort)

        # Retries cannot help a problem that has no solution, so ask that first.
        trusted = (
            best is not None and (best.exact or (passed and claimed)) and not best.check.far_out
        )
        interrupted = attempt.hasty and proposal.verdict is Verdict.STOPPED
        doubted = (
            not ((solved and proposal.has_multipliers) or interrupted)
            or qp.structure.rounding > FLOAT32_ROUNDING
        )
        revised = qp
        if crossed:
            revised, examined = replace(qp, limits=qp.limits.admitting(crossed)), False
        elif not (trusted or examined) and (doubted or done or last):
            revised, examined = diagnosed(qp)
        if revised is not qp and not capped:
            qp, best, passed, robust = revised, None, False, False
        elif done:
            break
        else:
            pending.pop(0)

    if best is None:
        raise SolveError(Status.SOLVER_ERROR, report)
    settled = active_set.settle(best, factoriser)
    if options.refine and not best.exact:
        settled = settled._replace(degenerate=True)  # The active set could not be confirmed.
    if passed:
        return Found(settled)
    error = f"the best point has a relative KKT error of {best.check.loose_error:.1e}"
    return Found(settled, f"{report}, and {error}")


def _crossed_far_limits(qp: ScaledQP, proposal: Proposal) -> float:
    """The size of the largest limit that the solver was spared and its point violates, or 0."""
    if proposal.point is None or not any(far.any() for far in qp.limits.far):
        return 0.0
    activity = qp.structure.activity(proposal.point.z)
    return qp.limits.far_sizes(activity < qp.lower, activity > qp.upper).max(initial=0.0)


def _rank(candidate: Candidate) -> tuple[bool, bool, bool, float]:
    check = candidate.check
    precise = bool(candidate.exact or check.error <= check.qp.structure.rounding)
    return not precise, precise and bool(check.fragile), not candidate.exact, float(check.error)


def _run(attempt: Attempt, qp: ScaledQP, known: Proposal | None) -> tuple[Proposal, str]:
    """The proposal, and a clause that describes it."""
    proposal = known or guarded(partial(attempt.run, qp), Proposal)
    if proposal.verdict is Verdict.RAISED:
        return proposal, f"{attempt.solver} raised {proposal.detail}"
    report = f"{attempt.solver} {proposal.verdict.value} ({proposal.detail})"
    if proposal.point is not None and not all(np.isfinite(part).all() for part in proposal.point):
        return proposal._replace(point=None), f"{report} with NaN or infinity in its point"
    return proposal, report


def _improve(
    qp: ScaledQP,
    proposal: Proposal,
    options: Options,
    factoriser: Factoriser,
    worst: float,
    hasty: bool,
) -> Candidate | None:
    """The solver's point with its active set, refined unless its error is above `worst`."""
    if proposal.point is None:
        return None
    check = _within_bounds(qp, proposal.point)
    side = _first_sides(check, proposal.has_multipliers, options)
    if not proposal.has_multipliers:
        check = Check(qp, _with_multipliers(qp, check.point, side, factoriser))
    if proposal.is_vertex and check.error <= EXACT and options.active_tol is None:
        return Candidate(check, side, exact=True)
    given = Candidate(check, side)
    if not options.refine or (worst < np.inf and check.loose_error > worst):
        return given
    refined = active_set.refine(qp, check.point, side, factoriser, hasty)
    if refined.exact:
        return refined
    return min(refined._replace(check=_within_bounds(qp, refined.check.point)), given, key=_rank)


def _within_bounds(qp: ScaledQP, point: Point) -> Check:
    """An inexact point's error belongs in the rows, whose terms say how much is too much."""
    n = qp.structure.n
    z = point.z.clip(qp.lower[:n], qp.upper[:n])
    return Check(qp, Point(z, allowed_multipliers(qp, point.y)))


def _first_sides(check: Check, has_multipliers: bool, options: Options) -> Array:
    if options.active_tol is not None:
        return sides_by_threshold(check.qp, check.point, options.active_tol, options.normalize)
    if has_multipliers:
        return active_set.sides_by_multiplier(check)
    sizes = np.maximum(check.primal_terms, check.primal_size)
    return active_set.sides_by_slack(check, SOLVER_ALLOWANCE * options.tol * sizes)


def _with_multipliers(qp: ScaledQP, point: Point, side: Array, factoriser: Factoriser) -> Point:
    """Step 4 of the paper's algorithm. With no constraints, no solver has given z either."""
    system = reduced_system(qp.structure, side != 0, factoriser)
    solved = system.solve(-qp.q, qp.limits.at(side), point).point
    z, y = active_set.with_allowed_signs(qp, solved, side)
    return Point(point.z if np.any(qp.limits.exist) else z, y)
