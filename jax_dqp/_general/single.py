"""Solves one example whose `ScaledQP` is ready, with or without smoothing.

`repair.py` has chosen the form of P. This file chooses where the solution comes from: the warm
start, the user's function, or the named solvers, all through `search.py`. With smoothing it then
goes on from that solution to the smoothed point, through `smoothing.py`.

A warm start may save time, but must not change the answer. So what it leads to is kept only if the
solution is unique.
"""

from dataclasses import replace
from functools import partial

import numpy as np

from jax_dqp._core.plan import Options
from jax_dqp._core.problem import Guess, Problem, is_smoothed
from jax_dqp._general import search, smoothing
from jax_dqp._general.certify import active_set, rays
from jax_dqp._general.certify.answer import Answer, answer_at, result_at
from jax_dqp._general.certify.optimality import Check
from jax_dqp._general.differentiate.inverse import system_of
from jax_dqp._general.linalg.factor import Factoriser
from jax_dqp._general.prepare.scaled_qp import (
    ScaledQP,
    oriented,
    prepare_qp,
    shares_among,
    to_given,
    to_scaled,
)
from jax_dqp._general.result import Result
from jax_dqp._general.solvers.handoff import Proposal, call_function
from jax_dqp._general.solvers.registry import takes_guess
from jax_dqp._status import Status

# A constraint with this softness or more, in the caller's units, is left out of the reduced system.
# The backward pass may get it in float32, which ends at 3e38.
_MAX_SOFTNESS = 1e30


def solve(
    problem: Problem,
    qp: ScaledQP,
    guess: Guess | None,
    options: Options,
    factoriser: Factoriser,
    first: Proposal | None = None,
) -> Answer:
    """The answer for `qp`, which is the scaled form of `problem`. A failure raises `SolveError`.

    `first` is the proposal of the first attempt, in the caller's units, if a bundle has made that.
    """
    if guess is not None and not all(np.isfinite(x).all() for x in guess if x is not None):
        guess = None
    if is_smoothed(problem):
        return Answer(qp, _smoothed(qp, problem, guess, options, factoriser))
    found = _find(qp, problem, guess, options, factoriser, first)
    if found.complaint is None:
        rays.raise_if_only_rounding_stops(found.settled.candidate, factoriser)
    return answer_at(found.settled, found.complaint, options)


def from_nearby_answer(
    near: Answer, problem: Problem, qp: ScaledQP, options: Options, factoriser: Factoriser
) -> Answer | None:
    """The answer from that of a problem which differs by rounding. None if it needs a solver."""
    start = to_scaled(qp.structure, *np.split(near.result.x, [qp.structure.n]))
    if is_smoothed(problem):
        centre = smoothing.centre_from_guess(qp, start, _scaled_kappa(qp, problem), factoriser)
        return centre and Answer(qp, _result_at_centre(qp, centre, options, factoriser))
    settled = search.from_warm_start(qp, start, options, factoriser) if options.refine else None
    return settled and answer_at(settled, None, options)


def _find(
    qp: ScaledQP,
    problem: Problem,
    guess: Guess | None,
    options: Options,
    factoriser: Factoriser,
    first: Proposal | None = None,
) -> search.Found:
    """The solution without smoothing."""
    start = None if guess is None else to_scaled(qp.structure, *guess)
    if start is not None and options.refine:
        settled = search.from_warm_start(qp, start, options, factoriser)
        if settled is not None and settled.unique:
            return search.Found(settled)
        if settled is not None:
            start = None  # There are several solutions, and the guess would choose among them.

    if not isinstance(options.solver, str):
        run = partial(
            call_function,
            function=options.solver,
            q=problem.q,
            sparse=not options.all_dense,
            options=options.solver_options,
        )
        # The function gets the caller's whole problem, so no limit counts as far.
        whole = replace(qp, limits=qp.limits.admitting(np.inf))
        attempt = search.Attempt("the solver function", run, "it is given", factorises=False)
        return search.from_solvers(whole, [attempt], options, factoriser)

    if start is not None and takes_guess(options.solver):
        warm_attempts = search.named_attempts(qp, options, start.z)
        found = search.from_solvers(qp, warm_attempts, options, factoriser)
        if found.settled.unique:
            return found
    if first is not None and first.point is not None:
        first = first._replace(point=to_scaled(qp.structure, *first.point))
    cold_attempts = search.named_attempts(qp, options, None)
    return search.from_solvers(qp, cold_attempts, options, factoriser, first)


def _scaled_kappa(qp: ScaledQP, problem: Problem) -> float:
    """κ in scaled units. A multiplier times its slack has the units of the objective."""
    return float(qp.structure.scaling.cost * problem.smoothing)


def _smoothed(
    qp: ScaledQP, problem: Problem, guess: Guess | None, options: Options, factoriser: Factoriser
) -> Result:
    """The smoothed point, from the guess or else from the solution without smoothing."""
    structure, n, kappa = qp.structure, options.layout.n, _scaled_kappa(qp, problem)
    if qp.limits.dropped_constant_rows:
        raise smoothing.no_interior()

    centre = None
    if guess is not None and options.guess_is_exact:
        centre = smoothing.centre_from_solution(qp, to_scaled(structure, *guess), kappa, factoriser)
    elif guess is not None:
        centre = smoothing.centre_from_guess(qp, to_scaled(structure, *guess), kappa, factoriser)
    if centre is None:
        # `qp` has a barrier for each row, but the solvers and the polish need merged rows.
        merged = prepare_qp(problem, options, repair=structure.repaired)
        unsmoothed = _find(merged, problem, None, options, factoriser).settled.candidate
        rays.raise_if_only_rounding_stops(unsmoothed, factoriser)
        check, side, exact, _, _ = unsmoothed
        x = result_at(check, side, exact, options).x
        start = to_scaled(structure, x[:n], x[n:])
        centre = smoothing.centre_from_solution(qp, start, kappa, factoriser)
    return _result_at_centre(qp, centre, options, factoriser)


def _result_at_centre(
    qp: ScaledQP, centre: smoothing.Centre, options: Options, factoriser: Factoriser
) -> Result:
    """The smoothed point in the caller's terms. Every constraint with a limit has a side."""
    structure, (_, p, m, _), point = qp.structure, options.layout, centre.point
    filled = ~structure.empty
    given_softness = centre.softness[structure.group] * structure.ratio**2 * structure.scaling.cost
    in_system = filled & (given_softness < _MAX_SOFTNESS)
    # Rounded as the backward pass will get it, so that it finds this same system in the cache.
    softness = np.where(in_system, given_softness, 0.0).astype(options.dtype).astype(float)
    system = system_of(structure, in_system, softness, factoriser)
    degenerate = system.null_direction() is not None
    if structure.curvature_rounding:
        degenerate |= bool(system.least_curvature < structure.curvature_rounding)
    # No slack is zero, so a row is reported as active if its multiplier outweighs its slack.
    active_groups = active_set.sides_by_multiplier(Check(qp, point)) != 0
    return Result(
        x=to_given(structure, point, shares_among(structure, filled)),
        side=oriented(structure, np.where(point.y < 0, -1, 1)) * in_system,
        softness=softness,
        active=(active_groups[structure.group] & filled)[p : p + m],
        objective=None,
        residuals=None,
        status=Status.SOLVED,
        degenerate=degenerate,
    )
