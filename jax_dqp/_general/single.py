"""Solves any one problem."""

from dataclasses import replace

import numpy as np

from jax_dqp._core.plan import Options
from jax_dqp._core.problem import Guess, Matrices, Problem, largest
from jax_dqp._general import search, smoothing
from jax_dqp._general.certify import active_set
from jax_dqp._general.certify.optimality import Check
from jax_dqp._general.certify.result import result_at, with_residuals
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
    guess: Guess | None,
    options: Options,
    factoriser: Factoriser,
    first: Proposal | None = None,
) -> tuple[Result, str | None]:
    """The result, and the cause if it is inaccurate. Other failures raise `SolveError`.

    `first` is the proposal of the first attempt, in the caller's units, if that was made already.
    """
    smoothed = problem.smoothing is not None and problem.smoothing > 0
    qp = reduce(problem, options, merge=not smoothed)
    if guess is not None and not all(np.isfinite(x).all() for x in guess if x is not None):
        guess = None
    if smoothed:
        result, complaint = _smoothed(qp, problem, guess, options, factoriser), None
    else:
        settled, complaint = _find(qp, problem, guess, options, factoriser, first)
        check, side, exact, system = settled.candidate
        assert system is not None
        system.keep()
        qp, result = check.qp, result_at(check.qp, check.point, side, exact, options)
        status = Status.SOLVED if complaint is None else Status.INACCURATE
        result = result._replace(status=status, degenerate=result.degenerate | settled.degenerate)
    if not largest(result.x) <= options.output_limit:
        cause = f"the solution overflows its type, which ends at {options.output_limit:.5g}"
        raise SolveError(Status.INVALID_INPUT, cause)
    return with_residuals(result, qp, problem.q, options), complaint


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
    structure, (n, p, m, _) = qp.structure, options.layout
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
        found = _find(reduce(problem, options), problem, None, options, factoriser)
        check, side, exact, _ = found.settled.candidate
        x = result_at(check.qp, check.point, side, exact, options).x
        start = reduce_point(structure, x[:n], x[n:])
        centre = smoothing.centre_from_solution(qp, start, kappa, factoriser)

    point = centre.point
    softness = centre.softness[structure.group] * structure.factor**2 * structure.scaling.cost
    held = filled & (softness < _MAX_SOFTNESS)
    softness = np.where(held, softness, 0.0).astype(options.dtype).astype(float)
    sides = oriented(structure, np.where(point.y < 0, -1, 1)) * held
    pressing = active_set.sides_by_multiplier(Check(qp, point)) != 0
    active = (pressing[structure.group] & filled)[p : p + m]
    system = system_of(structure, held, softness, factoriser)
    degenerate = system.null_direction() is not None
    x = restore(structure, point, shares(structure, filled))
    return Result(x, sides, softness, active, None, Status.SOLVED, degenerate)
