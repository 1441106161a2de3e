"""`elastic` as an ordinary QP with slack variables, for the general path.

    min ½z'Pz + q'z + ρ's   s.t.   Az - s₁ + s₂ = b,   Cz - s₃ ≤ d,   Cz + s₄ ≥ d_lower,   s ≥ 0

A hard row among soft ones keeps its slack variable, with a coefficient of zero. Arrays have the
leading axes of a batch.
"""

from typing import Any, NamedTuple

import numpy as np

from jax_dqp._core.outcome import FAR_GAP, VIOLATED
from jax_dqp._core.plan import Lifting
from jax_dqp._core.problem import HARD, NO_LIMIT, Array, Guess, Matrices, Matrix, Problem
from jax_dqp._general.result import Result

_OUTSIDE = 2**30  # An index that stays padding after a shift.


def join(parts: list[Any], axis: int = -1) -> Array:
    """`concatenate`, with the axes before `axis` broadcast."""
    batch = np.broadcast_shapes(*(np.shape(part)[:axis] for part in parts))
    return np.concatenate([np.broadcast_to(x, batch + np.shape(x)[axis:]) for x in parts], axis)


def _pairs(matrix: Matrix, shape: tuple[int, int]) -> Matrix:
    """The matrix in sparse form, with padding moved far outside."""
    if matrix.indices is None:
        batch = matrix.values.shape[:-2]
        indices = np.indices(shape, np.int32).reshape(2, -1).T[(None,) * len(batch)]
        return Matrix(matrix.values.reshape(*batch, shape[0] * shape[1]), indices)
    limits = np.array(shape, np.int32)
    indices = np.where(matrix.indices < 0, matrix.indices + limits, matrix.indices)
    real = ((indices >= 0) & (indices < limits)).all(axis=-1, keepdims=True)
    return Matrix(matrix.values, np.where(real, indices, _OUTSIDE))


def lift(problem: Problem, lifting: Lifting, dense: bool) -> Problem:
    (n, p, m, boxed), sides, slacks = lifting.given, lifting.sides, lifting.slacks
    (P, A, C), dtype = problem.matrices, problem.q.dtype
    penalty = problem.elastic[..., lifting.slack_rows]
    soft = penalty < HARD
    coefficients = (-lifting.slack_signs * soft).astype(dtype)

    def with_slacks(block: Matrix, height: int, copies: int, own: slice) -> Matrix:
        """Stacks copies of a block, and adds the columns of its `own` slack variables."""
        column, values = np.arange(slacks)[own], coefficients[..., own]
        row = np.arange(len(column)) % max(copies * height, 1)
        if dense or not height:
            added = np.zeros((*values.shape[:-1], copies * height, slacks), dtype)
            added[..., row, column] = values
            return Matrix(join([np.concatenate([block.values] * copies, -2), added]))
        stored, indices = _pairs(block, (height, n))
        shifted = [indices + np.array([copy * height, 0], np.int32) for copy in range(copies)]
        added = np.stack([row, n + column], axis=1).astype(np.int32)
        return Matrix(join([*[stored] * copies, values]), join([*shifted, added], -2))

    def limits(given: Array, side: int, on_slacks: float) -> Array:
        rows, absent = given[..., p : p + m], side * np.inf
        copies = [rows if copy == side else np.full(m, absent) for copy in sides] or [rows]
        bounds = given[..., p + m :] if boxed else np.full(n, absent)
        return join([given[..., :p], *copies, bounds, np.full(slacks, on_slacks)])

    padding = [(0, 0)] * (P.values.ndim - 2) + [(0, slacks)] * 2
    matrices = Matrices(
        Matrix(np.pad(P.values, padding)) if dense else _pairs(P, (n, n)),
        with_slacks(A, p, 1, slice(lifting.on_A)),
        with_slacks(C, m, max(len(sides), 1), slice(lifting.on_A, None)),
    )
    return problem._replace(
        matrices=matrices,
        q=join([problem.q, np.where(soft, penalty, 1.0)]),
        lower=limits(problem.lower, -1, 0.0),
        upper=limits(problem.upper, 1, np.inf),
        elastic=np.minimum(problem.elastic, HARD).min(axis=-1, initial=1.0),
    )


def lift_guess(guess: Guess, problem: Problem, lifting: Lifting) -> Guess:
    """`problem` is the caller's own, and `guess` has its rows' values after z."""
    (n, p, m, boxed), rows, signs = lifting.given, lifting.slack_rows, lifting.slack_signs
    penalty = problem.elastic[..., rows]
    soft = penalty < HARD
    limit = np.where(signs > 0, problem.upper[..., rows], problem.lower[..., rows])
    beyond = np.where(soft & (np.abs(limit) < FAR_GAP), signs * (guess.z[..., n + rows] - limit), 0)
    z = join([guess.z[..., :n], np.maximum(beyond, 0)])
    if guess.y is None:
        return Guess(z)
    mu = guess.y[..., p : p + m]
    copies = [side * np.maximum(side * mu, 0) for side in lifting.sides] or [mu]
    pushes = signs * guess.y[..., rows]
    pushes = np.where(rows < p, pushes, np.maximum(pushes, 0))
    on_slacks = np.where(soft, np.minimum(pushes - penalty, 0), -1.0)
    mu_box = guess.y[..., p + m :] if boxed else np.zeros(n)
    return Guess(z, join([guess.y[..., :p], *copies, mu_box, on_slacks]))


def idle_slacks(problem: Problem, lifting: Lifting) -> Array:
    """How many slack variables belong to a hard row or to no limit. Smoothing makes each cost κ."""
    rows = lifting.slack_rows
    limit = np.where(lifting.slack_signs > 0, problem.upper[..., rows], problem.lower[..., rows])
    return np.sum((problem.elastic[..., rows] >= HARD) | (np.abs(limit) >= NO_LIMIT), axis=-1)


def zero_rows(matrix: Matrix, shape: tuple[int, int]) -> Array:
    if matrix.indices is None:
        return np.asarray(~matrix.values.any(axis=-1))
    rows, filled = np.broadcast_arrays(_pairs(matrix, shape).indices[..., 0], matrix.values != 0)
    zero = np.ones((*rows.shape[:-1], shape[0] + 1), dtype=bool)
    np.put_along_axis(zero, np.where(filled & (rows < shape[0]), rows, shape[0]), False, axis=-1)
    return zero[..., :-1]


class _Parts(NamedTuple):
    """A vector over the lifted constraints. A middle axis counts copies, or slacks of a row."""

    A: Array
    C: Array
    bounds: Array
    A_slacks: Array
    C_slacks: Array


def _on_slacks(values: Array, lifting: Lifting) -> tuple[Array, Array]:
    (_, p, m, _), batch = lifting.given, values.shape[:-1]
    of_A, of_C = np.split(values, [lifting.on_A], axis=-1)
    return of_A.reshape(*batch, 2 * lifting.soft_A, p), of_C.reshape(*batch, len(lifting.sides), m)


def _parts(values: Array, lifting: Lifting) -> _Parts:
    n, p, m, boxed = lifting.given
    A, C, bounds, slacks = np.split(values, np.cumsum([p, lifting.layout.m, n]), axis=-1)
    copies = C.reshape(*C.shape[:-1], max(len(lifting.sides), 1), m)
    return _Parts(A, copies, bounds[..., : n * boxed], *_on_slacks(slacks, lifting))


def project(result: Result, lifting: Lifting) -> Result:
    """Back to the caller's variables and rows. `softness` is left to `project_smoothed`."""
    n, m = lifting.given.n, lifting.given.m
    y, side = _parts(result.x[..., lifting.layout.n :], lifting), _parts(result.side, lifting)
    x = join([result.x[..., :n], y.A, y.C.sum(axis=-2), y.bounds])

    side_A, side_C = side.A, side.C[..., 0, :]
    if lifting.soft_A:
        above, below = np.moveaxis(side.A_slacks == 0, -2, 0)
        side_A = np.where(above | below, VIOLATED * (1 * above - below), side_A)
    if lifting.sides:
        signs, violated = np.array(lifting.sides)[:, None], side.C_slacks == 0
        held = (side.C != 0) & ~violated
        # Where both limits are held, the larger multiplier says which one matters.
        stronger = np.argmax(np.where(held, np.abs(y.C), -1.0), axis=-2)
        beyond = VIOLATED * (signs * violated).sum(axis=-2)
        side_C = np.where(held.any(axis=-2), signs[stronger, 0], beyond)
    active = result.active.reshape(*x.shape[:-1], y.C.shape[-2], m).any(axis=-2)
    return result._replace(
        x=x, side=join([side_A, side_C, side.bounds]).astype(np.int8), active=active
    )


def project_smoothed(result: Result, problem: Problem, lifting: Lifting) -> tuple[Array, Array]:
    """The softness of the caller's constraints, and each row's distance to its two limits.

    The distances come from the multipliers and slack variables, so that nothing cancels.
    """
    (n, p, m, _), size = lifting.given, lifting.layout.n
    batch, kappa = result.status.shape, problem.smoothing[..., None, None].astype(float)
    x = result.x.astype(float)
    y, lifted = _parts(x[..., size:], lifting), _parts(result.softness, lifting)
    slack = x[..., n:size] * (problem.elastic[..., lifting.slack_rows] < HARD)
    of_A, of_C = _on_slacks(slack, lifting)

    gaps = np.full((*batch, 2, p + m), FAR_GAP)
    softness_C = lifted.C[..., 0, :]
    if lifting.soft_A:
        gaps[..., :p] = of_A[..., ::-1, :] - of_A
    if lifting.sides:
        room = kappa / np.abs(y.C)
        places = [(1 - side) // 2 for side in lifting.sides]
        gaps[..., places, p:] = np.minimum(room - of_C, FAR_GAP)
        softness_C = 1 / (kappa / (room**2 + of_C**2)).sum(axis=-2)
    softness = join([(of_A**2 / kappa).sum(axis=-2), softness_C, lifted.bounds])
    return np.where(softness < HARD, softness, 0.0), np.where(np.isnan(gaps), FAR_GAP, gaps)
