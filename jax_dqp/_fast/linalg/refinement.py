"""Iterative refinement, which takes a regularised solve to that of the reduced KKT system.

    Pz + force(y) = top,    activity(z) - softness·y = bottom where held,    y = 0 elsewhere

It drops no part of the right-hand side. Where equations conflict, or nearly depend on each other,
it stalls and says so. Otherwise it ends at the multipliers nearest to those that it started from.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jax_dqp._core.tolerances import TINY
from jax_dqp._fast.linalg.control import at_all, loop
from jax_dqp._fast.linalg.linear import Solve, Weights
from jax_dqp._fast.linalg.products import largest, spread, times_with_terms, where
from jax_dqp._fast.prepare.scaling import Scaled

_STEPS = 30
_SLOWEST = 0.5  # Errors that shrink less than this in a step will not get there.
# Of an equation's terms. Rows at an angle θ can hide an error of this over θ².
_RESIDUAL = 1e-13
# A row whose terms are all zero is met once the next step would move the multipliers this little.
_MULTIPLIER_STEP = 1e-12
_GOAL = 0.05  # Of what is allowed. Slow steps come from small angles, which magnify what is left.
_SHARED_ROUNDING = 1e-15  # Of the largest row: dependent rows share out each other's rounding.
_NEGLIGIBLE = 1e-30  # Of the forces: a thorough refinement leaves what is below this.

Vectors = tuple[jax.Array, jax.Array]  # One entry for each variable, and one for each constraint.


class System(NamedTuple):
    scaled: Scaled
    weights: Weights
    solve: Solve
    softness: jax.Array | float
    rhs: Vectors


class _State(NamedTuple):
    steps: jax.Array
    point: Vectors
    residuals: Vectors
    error: jax.Array
    remainder: jax.Array
    going: jax.Array


def refine(
    system: System, start: Vectors | None, wanted: jax.Array, thorough: jax.Array
) -> tuple[Vectors, jax.Array]:
    """The `wanted` solutions, from `start` or from zero, and errors that are at most 1 if met.

    A `thorough` one goes on until each equation is met to its own terms, however small those are.
    """
    top, bottom = system.rhs
    shape = (*top.shape[:2], 1)
    if start is None:
        residuals = top, spread(bottom, (*shape[:2], bottom.shape[-1]))
        # Constants would be ready from the start, and with many such XLA wakes a second thread.
        start = 0 * top, 0 * residuals[1]
    else:
        residuals = residuals_at(system, start)[0]
    unknown = jnp.abs(residuals[0][..., :1]) + np.inf
    first = _State(jnp.int32(0), start, residuals, unknown, unknown, spread(wanted, shape))
    end = loop(
        lambda state: (state.steps < _STEPS) & at_all(state.going),
        partial(_step, system, thorough),
        first,
    )
    return end.point, end.error


def _step(system: System, thorough: jax.Array, state: _State) -> _State:
    (z, y), (dz, dy), going = state.point, system.solve(*state.residuals), state.going
    point = where(going, z + dz, z), where(going, y + dy, y)
    residuals, terms = residuals_at(system, point)
    held_terms = where(system.weights.values > 0, terms[1], 0.0)
    imbalance, forces, row_size = largest(residuals[0], terms[0], held_terms)
    floor = system.weights.regularisation * _MULTIPLIER_STEP * forces + _SHARED_ROUNDING * row_size
    rows, *remainders = largest(
        _row_errors(residuals[1], terms[1], floor),
        *(_unmet(*equations, forces) for equations in zip(residuals, terms, strict=True)),
    )
    error = where(going, jnp.maximum(imbalance / (_RESIDUAL * forces + TINY), rows), state.error)
    remainder = jnp.maximum(*remainders)
    gaining = (error > _GOAL) & _is_shrinking(error, state.error)
    gaining |= thorough & (remainder > 0) & _is_shrinking(remainder, state.remainder)
    return _State(state.steps + 1, point, residuals, error, remainder, going & gaining)


def residuals_at(system: System, point: Vectors) -> tuple[Vectors, Vectors]:
    """What the equations lack, and the size of their terms."""
    (z, y), (top, bottom), scaled = point, system.rhs, system.scaled
    (Pz, P_terms), (force, force_terms) = times_with_terms(scaled.P, z), scaled.force(y)
    (activity, terms), slack = scaled.activity(z), system.softness * y
    unmet = where(system.weights.values > 0, bottom - activity + slack, 0.0)
    sizes = jnp.abs(top) + P_terms + force_terms, terms + jnp.abs(bottom) + jnp.abs(slack)
    return (top - Pz - force, unmet), sizes


def _row_errors(residuals: jax.Array, terms: jax.Array, floor: jax.Array) -> jax.Array:
    """Each by its own terms: a row that only a costly variable can meet has small ones."""
    return residuals / (_RESIDUAL * terms + floor + TINY)


def _unmet(residuals: jax.Array, terms: jax.Array, forces: jax.Array) -> jax.Array:
    """The residuals that are more than the rounding of their own terms."""
    return where(jnp.abs(residuals) > _RESIDUAL * terms + _NEGLIGIBLE * forces, residuals, 0.0)


def _is_shrinking(error: jax.Array, previous: jax.Array) -> jax.Array:
    return error < _SLOWEST * previous
