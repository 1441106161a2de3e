"""Iterative refinement, which takes the regularised solve of `factor.py` to the exact solution of

    Pz + G'y = top,    Gz - softness·y = bottom where active,    y = 0 elsewhere.

It drops no part of the right-hand side. Where equations conflict, or nearly depend on each other,
it stalls and says so. Otherwise it ends at the multipliers nearest to those that it started from.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jax_dqp._core.tolerances import TINY
from jax_dqp._fast.linalg import factor
from jax_dqp._fast.linalg.factor import Weights
from jax_dqp._fast.linalg.ops import any_example, broadcast, loop, max_norms, where
from jax_dqp._fast.linalg.products import multiply_with_scale
from jax_dqp._fast.prepare.scaling import PrimalDual, ScaledMatrices, ScaledVectors
from jax_dqp._fast.tolerances import STABLE

# An error that shrinks by less than this in a step has stalled. At the slowest rate that is
# allowed, the most steps gain nine digits.
_SLOWEST_RATE, _MOST_STEPS = 0.5, 30
# The residual allowed to an equation, relative to its scale. It is just above rounding, because
# rows at an angle θ can hide an error in y of this over θ².
_RESIDUAL = 1e-13
# Refinement goes on to this fraction of what is allowed while it gains. Slow steps come from small
# angles, which magnify what is left.
_GOAL = 0.05
# A row whose terms are all zero has no scale. It is met once the next step would move its
# multiplier by less than this, relative to the scale of stationarity.
_MULTIPLIER_STEP = 1e-12
# Dependent rows share out each other's rounding, so each may keep this much of the largest scale.
_SHARED_ROUNDING = 1e-15
# A thorough refinement stops at this fraction of the scale of stationarity. It would otherwise
# chase an entry that is exactly zero all the way to underflow.
_NEGLIGIBLE = 1e-30


class Blocks(NamedTuple):
    """A vector over the equations."""

    top: jax.Array  # For stationarity, with an entry for each variable.
    bottom: jax.Array  # With an entry for each constraint.


class Residuals(NamedTuple):
    value: Blocks  # The right-hand side less the left.
    scale: Blocks  # The sum of the magnitudes of each equation's terms.


class System(NamedTuple):
    matrices: ScaledMatrices
    weights: Weights  # Positive for the active constraints.
    solve: Callable[[jax.Array, jax.Array], PrimalDual]  # Of the regularised system.
    softness: jax.Array | float
    rhs: Blocks


class Refined(NamedTuple):
    point: PrimalDual
    error: jax.Array  # The worst residual over what it is allowed, so at most 1 once converged.


class _State(NamedTuple):
    steps: jax.Array  # One count for each system, since a single number would need its own kernels.
    point: PrimalDual
    residual: Blocks
    error: jax.Array
    remainder: jax.Array  # The largest residual that is above the rounding of its own equation.
    going: jax.Array


def on_active_set(
    matrices: ScaledMatrices,
    vectors: ScaledVectors,
    side: jax.Array,
    shift: jax.Array | float,
    regularisation: jax.Array | float,
    equalities: int,
) -> System:
    """The factorised system whose solution is the QP's, if `side` is its active set."""
    active = jnp.abs(side) == 1
    weights = factor.weights_for(matrices, active, 0.0, regularisation, equalities)
    solve = factor.factorise(matrices, weights, damping=0.0).solve
    limits = where(active, where(side > 0, vectors.upper, vectors.lower) + shift, 0.0)
    return System(matrices, weights, solve, 0.0, Blocks(-vectors.q, limits))


def refine(
    system: System, start: PrimalDual | None, wanted: jax.Array, thorough: jax.Array
) -> Refined:
    """Solves the `wanted` systems, from `start` or from zero.

    Stationarity is measured against its largest scale. A `thorough` refinement goes on until each
    of its equations is also met to its own scale, however small that is.
    """
    top, bottom = system.rhs
    shape = (*top.shape[:2], 1)
    if start is None:
        residual = Blocks(top, broadcast(bottom, (*shape[:2], bottom.shape[-1])))
        # Constants would be ready from the start, and with many such XLA wakes a second thread.
        start = PrimalDual(0 * residual.top, 0 * residual.bottom)
    else:
        residual = residuals_at(system, start).value
    zero = 0 * residual.top[..., :1]
    end = loop(
        lambda state: any_example(state.going),
        partial(_step, system, thorough),
        _State(zero, start, residual, zero + np.inf, zero + np.inf, broadcast(wanted, shape)),
    )
    return Refined(end.point, end.error)


def residuals_at(system: System, point: PrimalDual) -> Residuals:
    (z, y), (top, bottom), matrices = point, system.rhs, system.matrices
    Pz, Gty = multiply_with_scale(matrices.P, z), matrices.transposed_product(y)
    Gz, slack = matrices.product(z), system.softness * y
    primal = where(system.weights.values > 0, bottom - Gz.value + slack, 0.0)
    return Residuals(
        Blocks(top - Pz.value - Gty.value, primal),
        Blocks(jnp.abs(top) + Pz.scale + Gty.scale, Gz.scale + jnp.abs(bottom) + jnp.abs(slack)),
    )


def _step(system: System, thorough: jax.Array, state: _State) -> _State:
    (z, y), (dz, dy), going = state.point, system.solve(*state.residual), state.going
    point = PrimalDual(where(going, z + dz, z), where(going, y + dy, y))
    residual, scale = residuals_at(system, point)
    active_scale = where(system.weights.values > 0, scale.bottom, 0.0)
    dual_residual, dual_scale, row_scale = max_norms(residual.top, scale.top, active_scale)

    def beyond_rounding(residual: jax.Array, scale: jax.Array) -> jax.Array:
        return where(
            jnp.abs(residual) > _RESIDUAL * scale + _NEGLIGIBLE * dual_scale, residual, 0.0
        )

    # Each row has its own scale, since one that only a costly variable can meet has a small one.
    floor = system.weights.regularisation * _MULTIPLIER_STEP * dual_scale
    floor += _SHARED_ROUNDING * row_scale
    row_errors = residual.bottom / (_RESIDUAL * scale.bottom + floor + TINY)
    # A residual that stays above a stable solve's may belong to a tiny singular value.
    unstable = jnp.abs(residual.bottom) / (STABLE * row_scale + floor + TINY)
    row_errors = where(unstable > 1, jnp.maximum(unstable, jnp.abs(row_errors)), row_errors)
    primal_error, *remainders = max_norms(row_errors, *map(beyond_rounding, residual, scale))
    dual_error = dual_residual / (_RESIDUAL * dual_scale + TINY)
    error = where(going, jnp.maximum(dual_error, primal_error), state.error)
    remainder = jnp.maximum(*remainders)

    gaining = (error > _GOAL) & (error < _SLOWEST_RATE * state.error)
    gaining |= thorough & (remainder > 0) & (remainder < _SLOWEST_RATE * state.remainder)
    steps = state.steps + 1
    return _State(steps, point, residual, error, remainder, going & gaining & (steps < _MOST_STEPS))
