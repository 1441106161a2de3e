"""The reduced KKT systems of a stack, regularised, by Cholesky factors of a fixed size.

    Pz + force(y) = top,    activity(z) - y / weight = bottom where held,    y = 0 elsewhere

Eliminating y leaves P + M' diag(weight) M, which is definite whenever z is unique, however many
rows are held and whether or not they are dependent. A hard row's weight is the reciprocal of a
small regularisation, which `refinement.py` removes.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jax_dqp._fast.linalg import lapack
from jax_dqp._fast.linalg.products import diagonal_of, gram, joined, plus_diagonal, times, where
from jax_dqp._fast.prepare.scaling import Scaled, power_of_two_below

# It balances its own error against the rounding that the weights put in P.
REGULARISATION = 2.0**-27
LEAST_REGULARISATION = 2.0**-43  # Leaves two digits of a P whose eigenvalues are near one.
_MOST_REGULARISATION = 2.0**-19  # Beyond this, rows at a small angle would converge too slowly.
_PIVOT_NOISE = 1e-13  # Times the largest weight: a smaller pivot may be a zero.
_CLEAR_OF_NOISE = 100
# Damping outweighs the rounding in each diagonal entry, so that a singular matrix has a factor.
_RELATIVE_DAMPING = 4e-15
_LEAST_DAMPING = 1e-11
_STAND_IN_CURVATURE = 2.0**-20  # For curvature that only the held inequalities supply.
# A factor of the inequalities' size repays its extra solves from these sizes on.
_LEAST_VARIABLES, _MOST_ROWS_PER_VARIABLE = 32, 0.75

Solve = Callable[[jax.Array, jax.Array], tuple[jax.Array, jax.Array]]


class Weights(NamedTuple):
    values: jax.Array  # For each constraint; zero where it is not held.
    regularisation: jax.Array | float
    equalities: int  # This many first rows are hard and held in every example.


def regularisation_for(scaled: Scaled, pivot: jax.Array) -> jax.Array:
    """More of it hides less of an ill-conditioned P, whose least pivot is given."""
    wanted = where(scaled.curved & (pivot > 0), _CLEAR_OF_NOISE * _PIVOT_NOISE / pivot, 0.0)
    return power_of_two_below(jnp.clip(wanted, REGULARISATION, _MOST_REGULARISATION))


def weights_for(
    scaled: Scaled,
    held: jax.Array,
    softness: jax.Array | float,
    regularisation: jax.Array | float,
    equalities: int,
) -> Weights:
    """The regularisation grows with a row's length, so that parallel rows share equally."""
    softness = jnp.maximum(softness, regularisation * scaled.length**2)
    return Weights(where(held & (softness > 0), 1 / softness, 0.0), regularisation, equalities)


def with_weights(scaled: Scaled, weights: jax.Array, first: int = 0) -> jax.Array:
    """P + M' diag(weights) M, for the constraints from `first` on."""
    rows = scaled.M.shape[1]
    matrix = scaled.P
    if first < rows:
        matrix += gram(scaled.M[:, first:], weights[..., first:rows])
    return plus_diagonal(matrix, weights[..., rows:]) if scaled.boxed else matrix


def eliminates_z_first(n: int, inequalities: int, shared: bool) -> bool:
    """Whether examples that share P are better served by a factor of their inequalities' size."""
    return shared and n >= _LEAST_VARIABLES and 0 < inequalities <= _MOST_ROWS_PER_VARIABLE * n


def factorise(scaled: Scaled, weights: Weights, damped: bool) -> tuple[Solve, jax.Array]:
    """A solver of the regularised system, and the least pivot beyond the rounding in it.

    A `damped` one also takes a z that is not unique, and hardly moves it along its free directions.
    """
    values, regularisation, equalities = weights
    if equalities:
        # Examples that share these rows share this work.
        length = scaled.length[..., :equalities]
        of_A = where(length > 0, 1 / (regularisation * length**2), 0.0)
        scaled = scaled._replace(P=scaled.P + gram(scaled.M[:, :equalities], of_A))
    shared = len(scaled.P) == len(scaled.M) == 1 < len(values)
    if eliminates_z_first(scaled.P.shape[1], values.shape[-1] - equalities, shared):
        return _factorise_rows(scaled, weights)
    matrix = with_weights(scaled, values, equalities)
    if damped:
        matrix = plus_diagonal(matrix, _RELATIVE_DAMPING * matrix + _LEAST_DAMPING)
    factor, pivot = lapack.cholesky(matrix)

    def solve(top: jax.Array, bottom: jax.Array) -> tuple[jax.Array, jax.Array]:
        z = lapack.divide(factor, top + scaled.force(values * bottom)[0], False, True)
        return z, values * (scaled.activity(z)[0] - bottom)

    return solve, pivot - _PIVOT_NOISE / regularisation


def _factorise_rows(scaled: Scaled, weights: Weights) -> tuple[Solve, jax.Array]:
    """One factor of the shared P, with its equalities, and one of each example's other rows."""
    values, regularisation, equalities = weights
    definite = lapack.cholesky(scaled.P)[1] > _PIVOT_NOISE / regularisation
    damping = _STAND_IN_CURVATURE + _RELATIVE_DAMPING * diagonal_of(scaled.P)
    factor, _ = lapack.cholesky(plus_diagonal(scaled.P, where(definite, 0.0, damping)))
    A, whitened = scaled.M[:, :equalities], lapack.divide(factor, scaled.M[:, equalities:], False)
    of_A, held = values[..., :equalities], values[..., equalities:] > 0
    pairs = where(held & held.mT, whitened @ whitened.mT, 0.0)
    softness = 1 / where(held, values[..., equalities:], 1.0)
    own, pivot = lapack.cholesky(plus_diagonal(pairs, softness + _RELATIVE_DAMPING * pairs))

    def solve(top: jax.Array, bottom: jax.Array) -> tuple[jax.Array, jax.Array]:
        if equalities:
            top += times(A, of_A * bottom[..., :equalities], transposed=True)
        free = lapack.divide(factor, top, False)
        excess = where(held, times(whitened, free) - bottom[..., equalities:], 0.0)
        y = lapack.divide(own, excess, False, True)
        z = lapack.divide(factor, free - times(whitened, y, transposed=True), True)
        return z, joined([of_A * (times(A, z) - bottom[..., :equalities]), y]) if equalities else y

    # Without curvature in some direction, refinement does not converge along it.
    return solve, where(pivot > 0, 1.0, np.nan)
