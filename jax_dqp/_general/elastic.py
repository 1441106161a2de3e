"""Rewrites soft rows as an ordinary QP with slack variables, and maps that QP's result back.

`entry.py` calls it around the solve. For the penalties ρ, the *lifted* problem is

    min ½z'Pz + q'z + ρ's   s.t.   Az - s₁ + s₂ = b,   Cz - s₃ ≤ d,   Cz + s₄ ≥ d_lower,   s ≥ 0.

Its variables are z and then s. Its constraints are the rows of A, one *copy* of C for each kind of
limit that the caller gave, the bounds on z, and the bounds on s. `Lifting` says which slack
variables there are, and for each its row and its sign: +1 if it relaxes an upper limit.

The shapes must not depend on the values. So a hard row among soft ones keeps its slack variables,
with a coefficient of 0 and a cost of 1. All arrays have the leading axes of a batch.
"""

from typing import Any, NamedTuple

import numpy as np

from jax_dqp._core.outcome import FAR_GAP, VIOLATED
from jax_dqp._core.plan import Lifting
from jax_dqp._core.problem import HARD, NO_LIMIT, Array, Guess, Matrices, Matrix, Problem
from jax_dqp._general.result import Result

# The index that padding gets. It must lie beyond any lifted matrix, and still fit in 32 bits once a
# copy's offset is added.
_OUTSIDE = 2**30


class _OnSlacks(NamedTuple):
    """A vector over the slack variables, split by the rows that they relax."""

    A: Array  # (..., 2, p), for s₁ and s₂. The middle axis is empty if A is hard.
    C: Array  # (..., copies, m). Likewise.


class _OnConstraints(NamedTuple):
    """A vector over the lifted constraints, split by their kind."""

    A: Array  # (..., p).
    C: Array  # (..., copies, m), with one copy if C is hard.
    bounds: Array  # Those on z: (..., n), or empty if the caller gave none.
    slack_bounds: _OnSlacks


def join(parts: list[Any], axis: int = -1) -> Array:
    """`np.concatenate` along a negative axis, with the axes before it broadcast."""
    batch = np.broadcast_shapes(*(np.shape(part)[:axis] for part in parts))
    return np.concatenate([np.broadcast_to(x, batch + np.shape(x)[axis:]) for x in parts], axis)


def lift(problem: Problem, lifting: Lifting, dense: bool) -> Problem:
    """The lifted problem. Its matrices are dense if `dense`, and otherwise sparse."""
    (n, p, m, boxed), sides, slacks = lifting.given, lifting.sides, lifting.slacks
    (P, A, C), dtype = problem.matrices, problem.q.dtype
    penalty = problem.elastic[..., lifting.slack_rows]
    soft = penalty < HARD
    pinned = _hard_equalities_of_C(problem, lifting)
    coefficients = (-lifting.slack_signs * soft).astype(dtype)

    def with_slacks(block: Matrix, height: int, copies: int, own: slice) -> Matrix:
        """Copies of A or C above one another, with entries for their `own` slack variables."""
        slack, values = np.arange(slacks)[own], coefficients[..., own]
        row = np.arange(len(slack)) % max(copies * height, 1)
        if dense or not height:
            new_columns = np.zeros((*values.shape[:-1], copies * height, slacks), dtype)
            new_columns[..., row, slack] = values
            return Matrix(join([np.concatenate([block.values] * copies, -2), new_columns]))
        stored, indices = _as_sparse(block, (height, n))
        of_copies = [indices + np.array([copy * height, 0], np.int32) for copy in range(copies)]
        of_slacks = np.stack([row, n + slack], axis=1).astype(np.int32)
        return Matrix(join([*[stored] * copies, values]), join([*of_copies, of_slacks], -2))

    def limits(given: Array, side: int, on_slacks: float) -> Array:
        """The lifted limits on one side. A copy of C has only those of its own side.

        But a hard row with equal limits stays an equality, in the first copy.
        """
        of_C, absent = given[..., p : p + m], side * np.inf
        copies = [
            np.where(np.where(pinned, place == 0, copy == side), of_C, absent)
            for place, copy in enumerate(sides)
        ] or [of_C]
        bounds = given[..., p + m :] if boxed else np.full(n, absent)
        return join([given[..., :p], *copies, bounds, np.full(slacks, on_slacks)])

    padding = [(0, 0)] * (P.values.ndim - 2) + [(0, slacks)] * 2
    matrices = Matrices(
        Matrix(np.pad(P.values, padding)) if dense else _as_sparse(P, (n, n)),
        with_slacks(A, p, 1, slice(lifting.on_A)),
        with_slacks(C, m, max(len(sides), 1), slice(lifting.on_A, None)),
    )
    return problem._replace(
        matrices=matrices,
        q=join([problem.q, np.where(soft, penalty, 1.0)]),
        lower=limits(problem.lower, -1, 0.0),
        upper=limits(problem.upper, 1, np.inf),
        # The penalties are in q now. The least is kept so that `prepare_qp` can reject a bad one.
        elastic=np.minimum(problem.elastic, HARD).min(axis=-1, initial=1.0),
    )


def lift_guess(guess: Guess, problem: Problem, lifting: Lifting) -> Guess:
    """A warm start for the lifted problem. `problem` is the caller's, and `guess.z` is (z, Az, Cz).

    A slack variable starts at its row's violation. Stationarity gives the multiplier of its bound:
    sign · (its row's multiplier) - ρ, which cannot be positive.
    """
    (n, p, m, boxed), rows, signs = lifting.given, lifting.slack_rows, lifting.slack_signs
    penalty, limit = problem.elastic[..., rows], _relaxed_limits(problem, lifting)
    soft = penalty < HARD
    violation = np.maximum(signs * (guess.z[..., n + rows] - limit), 0)
    z = join([guess.z[..., :n], np.where(soft & (np.abs(limit) < FAR_GAP), violation, 0)])
    if guess.y is None:
        return Guess(z)

    lam, mu = guess.y[..., :p], guess.y[..., p : p + m]
    mu_box = guess.y[..., p + m :] if boxed else np.zeros(n)
    of_copies = [side * np.maximum(side * mu, 0) for side in lifting.sides] or [mu]
    signed = signs * guess.y[..., rows]
    of_own_row = np.where(rows < p, signed, np.maximum(signed, 0))  # A copy of C has only one sign.
    of_slack_bounds = np.where(soft, np.minimum(of_own_row - penalty, 0), -1.0)
    return Guess(z, join([lam, *of_copies, mu_box, of_slack_bounds]))


def project(lifted: Result, lifting: Lifting) -> Result:
    """The result for the caller's variables and rows. `with_smoothing` completes a smoothed one.

    A row's multiplier is the sum over its copies. It is violated, with the side ±2, if the bound
    s ≥ 0 of one of its slack variables is inactive.
    """
    n, m = lifting.given.n, lifting.given.m
    y = _on_constraints(lifted.x[..., lifting.layout.n :], lifting)
    side = _on_constraints(lifted.side, lifting)
    x = join([lifted.x[..., :n], y.A, y.C.sum(axis=-2), y.bounds])

    side_A, side_C = side.A, side.C[..., 0, :]
    if lifting.soft_A:
        above, below = np.moveaxis(side.slack_bounds.A == 0, -2, 0)
        side_A = np.where(above | below, VIOLATED * (1 * above - below), side_A)
    if lifting.sides:
        signs, violated = np.array(lifting.sides)[:, None], side.slack_bounds.C == 0
        at_limit = (side.C != 0) & ~violated
        # If both copies are at their limit, the larger multiplier says which one matters.
        stronger = np.argmax(np.where(at_limit, np.abs(y.C), -1.0), axis=-2)
        side_if_violated = VIOLATED * (signs * violated).sum(axis=-2)
        own_side = np.take_along_axis(side.C, stronger[..., None, :], axis=-2)[..., 0, :]
        side_C = np.where(at_limit.any(axis=-2), own_side, side_if_violated)
    sides = join([side_A, side_C, side.bounds]).astype(np.int8)
    active = lifted.active.reshape(*x.shape[:-1], y.C.shape[-2], m).any(axis=-2)
    return lifted._replace(x=x, side=sides, active=active)


def with_smoothing(
    projected: Result, lifted: Result, problem: Problem, lifting: Lifting
) -> tuple[Result, Array]:
    """Gives the examples with κ > 0 their softness, sides and objective. Also returns the gaps.

    No row of a smoothed problem counts as violated. The reduced system has every constraint with a
    positive softness, and every equality.
    """
    softness, gaps = _softness_and_gaps(lifted, problem, lifting)
    n, p, m, _ = lifting.given
    pinned = _hard_equalities_of_C(problem, lifting) & (projected.side[..., p : p + m] != 0)
    active = (softness > 0) | join([np.ones(p, bool), pinned, projected.side[..., p + m :] != 0])
    side = np.where(projected.x[..., n:] < 0, -1, 1) * active
    smoothed = problem.smoothing[..., None] > 0
    # The slack variables of a hard row, or of an absent limit, relax nothing. Yet each costs κ.
    hard = problem.elastic[..., lifting.slack_rows] >= HARD
    idle = hard | (np.abs(_relaxed_limits(problem, lifting)) >= NO_LIMIT)
    result = projected._replace(
        side=np.where(smoothed, side, projected.side),
        softness=np.where(smoothed, softness, 0.0),
        objective=projected.objective - problem.smoothing * idle.sum(axis=-1),
    )
    return result, gaps


def zero_rows(matrix: Matrix, shape: tuple[int, int]) -> Array:
    """Marks the rows that have no nonzero entry, in each example of a dense or sparse matrix."""
    if matrix.indices is None:
        return np.asarray(~matrix.values.any(axis=-1))
    height = shape[0]
    rows, nonzero = np.broadcast_arrays(
        _as_sparse(matrix, shape).indices[..., 0], matrix.values != 0
    )
    # Each entry clears its row's mark. Zeros and padding clear that of one spare row at the end.
    zero = np.ones((*rows.shape[:-1], height + 1), dtype=bool)
    np.put_along_axis(zero, np.where(nonzero & (rows < height), rows, height), False, axis=-1)
    return zero[..., :-1]


def _softness_and_gaps(lifted: Result, problem: Problem, lifting: Lifting) -> tuple[Array, Array]:
    """The softness d(value)/d(multiplier) of the caller's constraints, and the gaps of its rows.

    The gaps, of shape (..., 2, p + m), are the distances to the upper and the lower limit, negative
    if that is violated. They come from the slack variables and multipliers, so that nothing
    cancels:

    - a soft row of A has Az - b = s₁ - s₂, and the softness (s₁² + s₂²) / κ;
    - a copy of C, with the multiplier y, is at a distance r = κ / |y| from its lifted limit. Its
      gap is r - s, and its softness (r² + s²) / κ. Two copies add their reciprocals.
    """
    (n, p, m, _), lifted_n = lifting.given, lifting.layout.n
    batch, kappa = lifted.status.shape, problem.smoothing[..., None, None].astype(float)
    x = lifted.x.astype(float)
    y = _on_constraints(x[..., lifted_n:], lifting)
    lifted_softness = _on_constraints(lifted.softness, lifting)
    soft = problem.elastic[..., lifting.slack_rows] < HARD
    s = _on_slacks(x[..., n:lifted_n] * soft, lifting)

    gaps = np.full((*batch, 2, p + m), FAR_GAP)
    softness_A, softness_C = (s.A**2 / kappa).sum(axis=-2), lifted_softness.C[..., 0, :]
    if lifting.soft_A:
        gaps[..., :p] = s.A[..., ::-1, :] - s.A
    if lifting.sides:
        r = kappa / np.abs(y.C)
        upper_or_lower = [0 if side > 0 else 1 for side in lifting.sides]
        gaps[..., upper_or_lower, p:] = np.minimum(r - s.C, FAR_GAP)
        softness_C = 1 / (kappa / (r**2 + s.C**2)).sum(axis=-2)
        softness_C = np.where(_hard_equalities_of_C(problem, lifting), 0.0, softness_C)
    softness = join([softness_A, softness_C, lifted_softness.bounds])
    # A row with no limit has an infinite softness, and κ = 0 gives NaN. Both are written as 0.
    return np.where(softness < HARD, softness, 0.0), np.where(np.isnan(gaps), FAR_GAP, gaps)


def _hard_equalities_of_C(problem: Problem, lifting: Lifting) -> Array:
    """Marks the hard rows of C whose two limits agree."""
    rows = slice(lifting.given.p, lifting.given.p + lifting.given.m)
    is_hard = problem.elastic[..., rows] >= HARD
    return is_hard & (problem.lower[..., rows] == problem.upper[..., rows])


def _relaxed_limits(problem: Problem, lifting: Lifting) -> Array:
    """For each slack variable, the caller's limit that it relaxes."""
    rows = lifting.slack_rows
    return np.where(lifting.slack_signs > 0, problem.upper[..., rows], problem.lower[..., rows])


def _as_sparse(matrix: Matrix, shape: tuple[int, int]) -> Matrix:
    """The matrix in sparse form, with no negative index, and with padding that stays padding."""
    if matrix.indices is None:
        batch = matrix.values.shape[:-2]
        every_place = np.indices(shape, np.int32).reshape(2, -1).T
        values = matrix.values.reshape(*batch, shape[0] * shape[1])
        return Matrix(values, every_place[(None,) * len(batch)])
    ends = np.array(shape, np.int32)
    indices = np.where(matrix.indices < 0, matrix.indices + ends, matrix.indices)
    inside = ((indices >= 0) & (indices < ends)).all(axis=-1, keepdims=True)
    return Matrix(matrix.values, np.where(inside, indices, _OUTSIDE))


def _on_slacks(values: Array, lifting: Lifting) -> _OnSlacks:
    (_, p, m, _), batch = lifting.given, values.shape[:-1]
    of_A, of_C = np.split(values, [lifting.on_A], axis=-1)
    return _OnSlacks(
        of_A.reshape(*batch, 2 * lifting.soft_A, p), of_C.reshape(*batch, len(lifting.sides), m)
    )


def _on_constraints(values: Array, lifting: Lifting) -> _OnConstraints:
    n, p, m, boxed = lifting.given
    A, C, bounds, slacks = np.split(values, np.cumsum([p, lifting.layout.m, n]), axis=-1)
    copies = C.reshape(*C.shape[:-1], max(len(lifting.sides), 1), m)
    return _OnConstraints(A, copies, bounds[..., : n * boxed], _on_slacks(slacks, lifting))
