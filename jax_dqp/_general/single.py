"""Solves one reduced problem, exactly or with smoothing."""

from dataclasses import replace

import numpy as np

from jax_dqp._core.plan import Options
from jax_dqp._core.problem import Guess, Matrices, Problem, is_smoothed
from jax_dqp._general import search, smoothing
from jax_dqp._general.certify import active_set
from jax_dqp._general.certify.optimality import Check
from jax_dqp._general.certify.result import Answer, answer_at, result_at
from jax_dqp._general.differentiate.inverse import system_of
from jax_dqp._general.linalg.factor import Factoriser
from jax_dqp._general.prepare.reduction import (
    ScaledQP,
    oriented,
    reduce,
    reduce_point,
    restore,
    shares,
)
from jax_dqp._general.prepare.structure import structure_of
from jax_dqp._general.result import Result, SolveError
from jax_dqp._general.solvers.choice import calls_for
from jax_dqp._general.solvers.handoff import Proposal, call_function
from jax_dqp._general.solvers.registry import RELEASES_GIL, takes_guess
from jax_dqp._status import Status

_MAX_SOFTNESS = 1e30  # Beyond this a limit has no effect, and float32 would overflow.


def solve(
    problem: Problem,
    qp: ScaledQP,
    guess: Guess | None,
    options: Options,
    factoriser: Factoriser,
    first: Proposal | None = None,
) -> Answer:
    """`qp` is the reduced form of `problem`, with its P as given or repaired.

    `first` is the proposal of the first attempt, in the caller's units, if that was made already.
    """
    if guess is not None and not all(np.isfinite(x).all() for x in guess if x is not None):
        guess = None
    if is_smoothed(problem):
        return Answer(qp, _smoothed(qp, problem, guess, options, factoriser))
    settled, complaint = _find(qp, problem, guess, options, factoriser, first)
    return answer_at(settled, complaint, options)


def corrected(
    near: Answer, problem: Problem, qp: ScaledQP, options: Options, factoriser: Factoriser
) -> Answer | None:
    """The solution of `qp` from that of a problem which differs by rounding, with no solver."""
    start = reduce_point(qp.structure, *np.split(near.result.x, [qp.structure.n]))
    if is_smoothed(problem):
        kappa = float(qp.structure.scaling.cost * problem.smoothing)
        centre = smoothing.centre_from_guess(qp, start, kappa, factoriser)
        return centre and Answer(qp, _result_at_centre(qp, centre, options, factoriser))
    settled = search.from_warm_start(qp, start, factoriser) if options.refine else None
    return settled and answer_at(settled, None, options)


def lets_go_of_gil(matrices: Matrices, options: Options) -> bool:
    """Whether the solver that runs first does, so that other examples can run beside it."""
    if options.solver != "auto":
        return options.solver in RELEASES_GIL
    try:
        return calls_for(structure_of(matrices, options), options)[0].solver in RELEASES_GIL
    except SolveError:
        return False


def _find(
    qp: ScaledQP,
    problem: Problem,
    guess: Guess | None,
    options: Options,
    factoriser: Factoriser,
    first: Proposal | None = None,
) -> search.Found:
    start = None if guess is None or first is not None else reduce_point(qp.structure, *guess)
    if start is not None and options.refine:
        settled = search.from_warm_start(qp, start, factoriser)
        if settled is not None and settled.unique:
            return search.Found(settled)
        if settled is not None:
            start = None  # It would choose among the solutions.
    function = options.solver
    if not isinstance(function, str):
        vectors = problem.q, *qp.limits.given
        sparse, settings = not options.all_dense, options.solver_options
        attempt = search.Attempt(
            "the solver function",
            lambda qp: call_function(function, qp.structure, vectors, sparse, settings),
        )
        # The function gets the caller's problem, far limits and all.
        qp = replace(qp, limits=qp.limits.admitting(np.inf))
        return search.from_solvers(qp, [attempt], options, factoriser)
    if start is not None and takes_guess(function):
        attempts = search.named_attempts(qp, options, start.z)
        found = search.from_solvers(qp, attempts, options, factoriser)
        if found.settled.unique:  # Or the guess may have chosen among the solutions.
            return found
    if first is not None and first.point is not None:
        first = first._replace(point=reduce_point(qp.structure, *first.point))
    attempts = search.named_attempts(qp, options, None)
    return search.from_solvers(qp, attempts, options, factoriser, first)


def _smoothed(
    qp: ScaledQP, problem: Problem, guess: Guess | None, options: Options, factoriser: Factoriser
) -> Result:
    structure, (n, p, _, _) = qp.structure, options.layout
    kappa = float(structure.scaling.cost * problem.smoothing)
    filled = ~structure.empty
    if qp.limits.dropped_constant_rows or (qp.equality[structure.group] & filled)[p:].any():
        raise smoothing.no_interior()

    centre = None
    if guess is not None:
        start = reduce_point(structure, *guess)
        find = (
            smoothing.centre_from_solution
            if options.guess_is_exact
            else smoothing.centre_from_guess
        )
        centre = find(qp, start, kappa, factoriser)
    if centre is None:
        found = _find(
            reduce(problem, options, repair=structure.repaired), problem, None, options, factoriser
        )
        check, side, exact, _ = found.settled.candidate
        x = result_at(check, side, exact, options).x
        start = reduce_point(structure, x[:n], x[n:])
        centre = smoothing.centre_from_solution(qp, start, kappa, factoriser)
    return _result_at_centre(qp, centre, options, factoriser)


def _result_at_centre(
    qp: ScaledQP, centre: smoothing.Centre, options: Options, factoriser: Factoriser
) -> Result:
    structure, (_, p, m, _), point = qp.structure, options.layout, centre.point
    filled = ~structure.empty
    softness = centre.softness[structure.group] * structure.factor**2 * structure.scaling.cost
    held = filled & (softness < _MAX_SOFTNESS)
    softness = np.where(held, softness, 0.0).astype(options.dtype).astype(float)
    sides = oriented(structure, np.where(point.y < 0, -1, 1)) * held
    pressing = active_set.sides_by_multiplier(Check(qp, point)) != 0
    active = (pressing[structure.group] & filled)[p : p + m]
    system = system_of(structure, held, softness, factoriser)
    degenerate = system.null_direction() is not None
    if structure.curvature_rounding:
        degenerate |= bool(system.least_curvature < structure.curvature_rounding)
    x = restore(structure, point, shares(structure, filled))
    return Result(x, sides, softness, active, None, None, Status.SOLVED, degenerate)
