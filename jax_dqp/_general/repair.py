"""Solves one example by the rule of `_core/rounding.py`: as given, and repaired only if need be.

It stands between `batch.py` and `single.py`, and decides which form of the problem the latter gets.
For float64 data, and for a clearly definite P, that is simply the given one. Otherwise there are
two repairs. P may lose the curvature that is only rounding (`curvature.py`), and a z that has run
along a direction which only rounding sees may be drawn back (`_core/runaway.py`).
"""

from contextlib import suppress

import numpy as np

from jax_dqp._core import runaway
from jax_dqp._core.plan import Options
from jax_dqp._core.problem import Array, Guess, Matrix, Problem, is_smoothed, largest
from jax_dqp._core.rounding import SUSPECT, SWAMPED
from jax_dqp._general import single
from jax_dqp._general.certify.answer import Answer, with_residuals
from jax_dqp._general.differentiate.inverse import deciding_system
from jax_dqp._general.linalg.factor import Factoriser
from jax_dqp._general.prepare.curvature import is_definite_as_given
from jax_dqp._general.prepare.scaled_qp import prepare_qp
from jax_dqp._general.result import Result, SolveError
from jax_dqp._general.solvers.handoff import Proposal
from jax_dqp._status import Status

_SWAMPED_ROWS = (
    "z is so large, along a direction that the rows hardly see, that rounding it breaks them. "
    "Fix that direction, as a reference node does in a network, or use float64"
)
_SWAMPED_CURVATURE = (
    "P is indefinite by its rounding, and z depends on curvature that is just as slight. Build P "
    "in float64, or write its squares with variables of their own, tied to z by equalities"
)


def solve(
    problem: Problem,
    guess: Guess | None,
    options: Options,
    factoriser: Factoriser,
    first: Proposal | None = None,
) -> tuple[Result, str | None]:
    """The result, and the cause if it is inaccurate. Other failures raise `SolveError`.

    `first` is the proposal of the first attempt, in the caller's units, if a bundle has made that.
    """
    answer = _with_sound_curvature(problem, guess, options, factoriser, first)
    qp, result, complaint = _drawn_back(answer, problem, options, factoriser)
    if not largest(result.x) <= options.output_limit:
        cause = f"the solution overflows its type, which ends at {options.output_limit:.5g}"
        raise SolveError(Status.INVALID_INPUT, cause)
    return with_residuals(result, qp, problem.q, options), complaint


def _with_sound_curvature(
    problem: Problem,
    guess: Guess | None,
    options: Options,
    factoriser: Factoriser,
    first: Proposal | None = None,
) -> Answer:
    """The answer for the given P. If that fails or leaves z undetermined, for the repaired one."""
    merge = not is_smoothed(problem)
    given = prepare_qp(problem, options, merge)
    if not given.structure.curvature_rounding:
        return single.solve(problem, given, guess, options, factoriser, first)
    as_given = None
    if is_definite_as_given(given.structure.given_P):
        with suppress(SolveError):  # If the cause is real, the repaired problem raises it again.
            as_given = single.solve(problem, given, guess, options, factoriser, first)
            if as_given.complaint is None and not _only_rounding_stopped(as_given):
                return as_given

    repaired = prepare_qp(problem, options, merge, repair=True)
    if as_given is not None and repaired.structure.flats is None:
        return as_given
    answer = single.solve(problem, repaired, guess, options, factoriser)
    if answer.complaint is not None or repaired.structure.flats is None:
        return answer
    # Solvers need a semidefinite P, but on the active set that they found the given one may serve.
    softness = answer.result.softness if is_smoothed(problem) else None
    active = answer.result.side != 0
    if deciding_system(problem.matrices, active, softness, options, factoriser).structure.repaired:
        return _unless_held_by_ridge(answer, problem)
    nearby = single.from_nearby_answer(answer, problem, given, options, factoriser)
    return nearby or _unless_held_by_ridge(answer, problem)


def _unless_held_by_ridge(answer: Answer, problem: Problem) -> Answer:
    """The answer for a repaired P. It is inaccurate if the ridge bears a real part of the load."""
    qp, result, _ = answer
    assert qp.structure.flats is not None
    z = result.x[: qp.structure.n]
    load = max(largest(problem.q), largest(qp.structure.given_P @ z))
    if largest(qp.structure.flats.ridge * z) <= SUSPECT * load:
        return answer
    return Answer(qp, result._replace(status=Status.INACCURATE), _SWAMPED_CURVATURE)


def _only_rounding_stopped(answer: Answer) -> bool:
    """Whether z went so far along a slight curvature that the rounding in Pz rivals q and Pz."""
    qp, result, _ = answer
    if not result.degenerate:
        return False
    structure = qp.structure
    z = result.x[: structure.n] / structure.scaling.column
    noise = structure.curvature_rounding * largest(structure.abs_P @ np.abs(z))
    # Limits can force a large z too, and then it is no fault of P.
    gradient_size = max(largest(qp.q), largest(structure.P @ z), float(qp.limits.sizes.forced))
    return noise > SWAMPED * gradient_size


def _drawn_back(
    answer: Answer, problem: Problem, options: Options, factoriser: Factoriser
) -> Answer:
    """The same answer, unless its z has run along a direction that only rounding sees."""
    qp, n = answer.qp, options.layout.n
    if qp.structure.surely_definite:
        return answer
    given = runaway.QP(qp.structure.given_P, problem.q, qp.structure.given_M, *qp.limits.given)
    away = runaway.find_runaway(given, answer.result.x[:n], options.rounding)
    if away is None:
        return answer
    steps: list[Answer] = []

    def proximal_step(ridge: Array, centre: Array) -> tuple[Array, Array] | None:
        """z and y for the objective plus ½ Σ ridgeⱼ (zⱼ - centreⱼ)², or None if that fails."""
        matrices = problem.matrices._replace(P=_plus_diagonal(problem.matrices.P, ridge))
        damped = problem._replace(matrices=matrices, q=problem.q - ridge * centre)
        try:
            steps.append(_with_sound_curvature(damped, None, options, factoriser))
        except SolveError as error:
            if error.status == Status.INFEASIBLE:  # Only rounding let a point meet the rows.
                raise
            return None
        _, result, complaint = steps[-1]
        return (result.x[:n], result.x[n:]) if complaint is None else None

    objective_unit = float(qp.units.primal * qp.units.dual / qp.structure.scaling.cost)
    if runaway.draw_back(given, away, proximal_step, objective_unit, options.rounding):
        return Answer(qp, steps[-1].result._replace(degenerate=True))
    # z stays where it is. That is inaccurate if its rounding rivals what is left of some row's sum.
    least_left = away.cancellation[away.cancellation > 0].min()
    if options.rounding > SWAMPED * least_left:
        return Answer(qp, answer.result._replace(status=Status.INACCURATE), _SWAMPED_ROWS)
    return answer


def _plus_diagonal(P: Matrix, diagonal: Array) -> Matrix:
    """P + diag(diagonal) in float64. The values of a dense P are flattened, and stay so."""
    if P.indices is None:
        return Matrix(P.values + np.diag(diagonal).ravel())
    places = np.flatnonzero(diagonal)
    indices = np.concatenate([P.indices, np.stack([places, places], axis=1)])
    return Matrix(np.concatenate([P.values, diagonal[places]]), indices)
