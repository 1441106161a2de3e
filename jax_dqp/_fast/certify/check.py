"""The KKT conditions of a proposed point, each against its own terms."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jax_dqp._core.outcome import VIOLATED
from jax_dqp._core.plan import Options
from jax_dqp._core.rounding import scale_with_floor
from jax_dqp._core.tolerances import CANCELLED, FAR_OUT, FLOOR, FRAGILE, WEAK
from jax_dqp._fast import tolerances
from jax_dqp._fast.linalg.products import joined, largest, times, times_with_terms, where
from jax_dqp._fast.prepare.scaling import Posed, Scaled
from jax_dqp._fast.tolerances import OPEN


class Slacks(NamedTuple):
    """How far each constraint is inside its two limits, and the size of its terms."""

    upper: jax.Array
    lower: jax.Array
    terms: jax.Array
    floored_terms: jax.Array  # For telling a slack from zero, also where the terms are all zero.

    @property
    def nearest(self) -> jax.Array:
        return jnp.minimum(jnp.abs(self.upper), jnp.abs(self.lower))


def slacks_at(scaled: Scaled, posed: Posed, z: jax.Array) -> Slacks:
    activity, terms = scaled.activity(z)
    # A huge variable sets our unit. It must not lift the floor above the caller's 1 in other rows.
    size = jnp.minimum(jnp.minimum(largest(z)[0], 1.0), scaled.row / (FLOOR * posed.primal))
    floored = scale_with_floor(terms, size)
    return Slacks(posed.upper - activity, activity - posed.lower, terms, floored)


def tidied(
    scaled: Scaled, posed: Posed, z: jax.Array, y: jax.Array, dust: jax.Array | float
) -> tuple[jax.Array, jax.Array]:
    """Removes a solver's rounding from zeros, bounds and penalties, so the check can be strict."""
    z, y = where(jnp.abs(z) <= dust, 0.0, z), where(jnp.abs(y) <= dust, 0.0, y)
    if scaled.boxed:
        push, lower, upper = (x[..., -z.shape[-1] :] for x in (y, posed.lower, posed.upper))
        z = where((push < 0) | (jnp.abs(z - lower) <= dust), lower, z)
        z = where((push > 0) | (jnp.abs(z - upper) <= dust), upper, z)
    if posed.penalty is not None:
        y = where(jnp.abs(y) >= (1 - dust) * posed.penalty, jnp.sign(y) * posed.penalty, y)
        # The proposers ignore a zero row.
        pulled = where(posed.upper < 0, 1.0, where(posed.lower > 0, -1.0, 0.0))
        y = where((scaled.length == 0) & (posed.penalty < np.inf), pulled * posed.penalty, y)
    return z, y


def imbalance(
    scaled: Scaled, posed: Posed, z: jax.Array, y: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """The residual of stationarity, and the size of its terms."""
    (Pz, P_terms), (force, terms) = times_with_terms(scaled.P, z), scaled.force(y)
    # A huge z along a flat direction must not hide a slope.
    P_terms = jnp.minimum(P_terms, (1 + jnp.abs(Pz)) / CANCELLED)
    return Pz + posed.q + force, P_terms + jnp.abs(posed.q) + terms


def is_moderate(
    scaled: Scaled,
    posed: Posed,
    point: tuple[jax.Array, jax.Array],
    terms: jax.Array,
    options: Options,
    size: jax.Array | float = 1.0,
) -> tuple[jax.Array, jax.Array]:
    """For each entry of z and of y: the output holds it, and the data's rounding did not set it."""
    z, y = map(jnp.abs, point)
    most_z = max(FRAGILE / options.curvature_rounding, FAR_OUT)
    most_y = min(FRAGILE / options.rounding, tolerances.LARGEST_MULTIPLIER)
    # Multipliers must balance the gradient, and a soft row's multiplier, whatever their size.
    forces = [times(scaled.P, point[0])]
    if posed.penalty is not None:
        forces.append(where(posed.penalty < np.inf, y, 0.0))
    cost, *forces = largest(z * forces[0], *forces)
    moderate_y = y <= most_y * functools.reduce(jnp.maximum, forces, size)
    # A costly variable needs large ones. They are sound if their row's rounding costs little.
    moderate_y |= (y * terms < most_y * cost) & (terms > 0)
    moderate_z = (z <= most_z * size) | ~scaled.curved
    return (
        moderate_z & (z * scaled.column * posed.primal <= options.output_limit),
        moderate_y & (y * scaled.row * posed.dual <= options.output_limit),
    )


def passes(
    scaled: Scaled,
    posed: Posed,
    point: tuple[jax.Array, jax.Array],
    shift: jax.Array | float,
    options: Options,
) -> jax.Array:
    """Whether every condition holds. `shift` is the rounding found in dependent equalities."""
    (z, y), slacks = point, slacks_at(scaled, posed, point[0])
    moderate_z, met = is_moderate(scaled, posed, point, slacks.terms, options)
    residual, terms = imbalance(scaled, posed, z, y)
    allowed = tolerances.CERTIFIED * slacks.terms + 2 * jnp.abs(shift)
    penalty = np.inf if posed.penalty is None else posed.penalty
    for slack, push in ((slacks.upper, y), (slacks.lower, -y)):
        met &= ((slack >= -allowed) | (push >= penalty)) & ((slack <= allowed) | (push <= 0))
    faults = largest(~(moderate_z & (jnp.abs(residual) <= tolerances.CERTIFIED * terms)), ~met)
    return ~(faults[0] | faults[1])


def sides_at(posed: Posed, y: jax.Array, slacks: Slacks) -> jax.Array:
    """Every constraint at a limit is held, with a multiplier or without."""
    touching = WEAK * slacks.floored_terms
    at_upper = (y > 0) | (y == 0) & ((slacks.upper <= touching) | (posed.lower == posed.upper))
    side = where(at_upper, 1, where((y < 0) | (slacks.lower <= touching), -1, 0))
    if posed.penalty is not None:
        beyond = jnp.minimum(slacks.upper, slacks.lower) < -touching
        side = where(beyond & (jnp.abs(y) >= posed.penalty), VIOLATED * side, side)
    return side.astype(np.int8)


def objective(
    scaled: Scaled, posed: Posed, z: jax.Array, cost_of_slacks: jax.Array | float
) -> jax.Array:
    """½z'Pz + q'z and the penalties, in the caller's units.

    Where z is far along a flat direction, the terms of Pz cancel. So z is split into its leading
    24 bits, whose products with a float32 or integer P are exact, and the small rest.
    """
    leading = jax.lax.reduce_precision(z, exponent_bits=11, mantissa_bits=23)
    Pz = times(scaled.P, leading) + times(scaled.P, z - leading)
    value = (z * (Pz / 2 + posed.q)).sum(axis=-1, keepdims=True)
    if isinstance(cost_of_slacks, jax.Array):
        value += cost_of_slacks.sum(axis=-1, keepdims=True)
    return value * posed.primal * posed.dual


def residuals(
    scaled: Scaled,
    posed: Posed,
    point: tuple[jax.Array, jax.Array],
    cost_of_slacks: jax.Array | float,
    options: Options,
) -> jax.Array:
    """The primal residual, the dual residual and the gap of the point as the caller gets it."""
    z, y = point
    if options.dtype.itemsize < 8:
        z, y = (jax.lax.reduce_precision(x, exponent_bits=11, mantissa_bits=23) for x in point)
    slacks, gradient = slacks_at(scaled, posed, z), times(scaled.P, z) + posed.q
    violation = jnp.maximum(-jnp.minimum(slacks.upper, slacks.lower), 0.0)
    if posed.penalty is not None:
        violation = where(posed.penalty < np.inf, 0.0, violation)
    limit = where(y > 0, posed.upper, posed.lower)
    support = where(jnp.abs(limit) < OPEN, y * limit, 0.0)
    gap = joined([z * gradient, support + cost_of_slacks]).sum(axis=-1, keepdims=True)
    primal, dual = largest(violation / scaled.row, (gradient + scaled.force(y)[0]) / scaled.column)
    return joined(
        [primal * posed.primal, dual * posed.dual, jnp.abs(gap) * posed.primal * posed.dual]
    )
