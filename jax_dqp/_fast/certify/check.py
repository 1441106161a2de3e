"""The KKT check, which every exact point must pass, whichever proposer gave it.

    Pz + q + G'y = 0,    lower ≤ Gz ≤ upper,    y > 0 only at upper,    y < 0 only at lower

A soft row may be beyond its limit if |y| is its penalty ρ. Each condition is measured against its
own scale, so that a large one excuses no small one: |G||z| for a constraint, and that of
`dual_residual` for stationarity. The `is_far` tests are for points that pass only because z is
huge. Vectors are (examples, 1, length), in the scaled units.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jax_dqp._core.plan import Options
from jax_dqp._core.rounding import FLOAT32_ROUNDING, FLOAT64_ROUNDING, SUSPECT, scale_with_floor
from jax_dqp._core.tolerances import CANCELLED, FAR_OUT, FLOOR, FRAGILE
from jax_dqp._crossing.types import Xp
from jax_dqp._fast.linalg.ops import any_entry, max_norms, where
from jax_dqp._fast.linalg.products import Product, multiply, multiply_with_scale, precise_affine
from jax_dqp._fast.prepare.scaling import PrimalDual, ScaledMatrices, ScaledVectors
from jax_dqp._fast.tolerances import CERTIFIED, ROUNDED_SLOPE

# Relative to the gradient. Larger multipliers come from rows that nearly conflict, and at the
# check's tolerance they could hide an error of 1e-5 in stationarity.
_LARGEST_MULTIPLIER = 1e6


class Slacks(NamedTuple):
    """How far each constraint is inside its two limits. A violation is negative."""

    upper: jax.Array
    lower: jax.Array
    scale: jax.Array  # |G||z|.
    floored_scale: jax.Array  # For telling a slack from zero, also where all its terms are zero.

    @property
    def least(self) -> jax.Array:
        return jnp.minimum(self.upper, self.lower)

    @property
    def distance(self) -> jax.Array:
        """To the nearer limit, from either side of it."""
        return jnp.minimum(jnp.abs(self.upper), jnp.abs(self.lower))


def slacks_at(matrices: ScaledMatrices, vectors: ScaledVectors, z: jax.Array) -> Slacks:
    Gz = matrices.product(z)
    # A huge variable sets our unit. It must not lift the floor above the caller's 1 in other rows.
    callers_one = matrices.row_scale / vectors.primal_unit
    size = jnp.minimum(jnp.minimum(max_norms(z)[0], 1.0), callers_one / FLOOR)
    floored = scale_with_floor(Gz.scale, size)
    return Slacks(vectors.upper - Gz.value, Gz.value - vectors.lower, Gz.scale, floored)


def dual_residual(
    matrices: ScaledMatrices, vectors: ScaledVectors, point: PrimalDual, precise: bool = False
) -> Product:
    """r = Pz + q + G'y, and the scale |P||z| + |q| + |G|'|y| that r is compared with.

    A step that corrects r puts the rounding of Pz + q, times P's condition, into z. A `precise` r
    has far less of that rounding, for three more products.
    """
    Pz, Gty = multiply_with_scale(matrices.P, point.z), matrices.transposed_product(point.y)
    # The cap keeps a huge z along a flat direction from hiding a slope.
    P_scale = jnp.minimum(Pz.scale, (1 + jnp.abs(Pz.value)) / CANCELLED)
    gradient = precise_affine(matrices.P, point.z, vectors.q) if precise else Pz.value + vectors.q
    return Product(gradient + Gty.value, P_scale + jnp.abs(vectors.q) + Gty.scale)


def snapped(
    matrices: ScaledMatrices, vectors: ScaledVectors, point: PrimalDual, zero: jax.Array | float
) -> PrimalDual:
    """Puts entries within `zero` of zero, a bound or a penalty exactly there.

    That removes a solver's rounding where the check has no scale to measure it against. A variable
    whose bound has a multiplier goes to that bound from any distance, which the check then judges.
    """
    z, y = (where(jnp.abs(x) <= zero, 0.0, x) for x in point)
    if matrices.boxed:
        on_bounds, lower, upper = (
            x[..., -z.shape[-1] :] for x in (y, vectors.lower, vectors.upper)
        )
        z = where((on_bounds < 0) | (jnp.abs(z - lower) <= zero), lower, z)
        z = where((on_bounds > 0) | (jnp.abs(z - upper) <= zero), upper, z)
    if vectors.penalty is not None:
        y = where(jnp.abs(y) >= (1 - zero) * vectors.penalty, jnp.sign(y) * vectors.penalty, y)
        # The proposers ignore a zero row. A soft one is violated if its limits exclude zero.
        sign = where(vectors.upper < 0, 1.0, where(vectors.lower > 0, -1.0, 0.0))
        soft_zero_row = (matrices.row_norm == 0) & (vectors.penalty < np.inf)
        y = where(soft_zero_row, sign * vectors.penalty, y)
    return PrimalDual(z, y)


def passes(
    matrices: ScaledMatrices,
    vectors: ScaledVectors,
    point: PrimalDual,
    shift: jax.Array | float,
    options: Options,
    residual: Product | None = None,
) -> jax.Array:
    """Whether every condition holds. `shift` is the rounding found in dependent equalities.

    A caller that already has the point's `dual_residual` can give it.
    """
    slacks = slacks_at(matrices, vectors, point.z)
    moderate = is_moderate(matrices, vectors, point, slacks.scale, options)
    residual = dual_residual(matrices, vectors, point) if residual is None else residual
    by_variable = moderate.z & (jnp.abs(residual.value) <= CERTIFIED * residual.scale)

    # A shifted row is off by the shift itself, so twice that leaves room for the solve's error.
    allowed = CERTIFIED * slacks.scale + 2 * jnp.abs(shift)
    penalty = np.inf if vectors.penalty is None else vectors.penalty
    by_constraint = moderate.y
    for slack, multiplier in ((slacks.upper, point.y), (slacks.lower, -point.y)):
        feasible = (slack >= -allowed) | (multiplier >= penalty)
        complementary = (slack <= allowed) | (multiplier <= 0)
        by_constraint &= feasible & complementary
    bad_variable, bad_constraint = max_norms(~by_variable, ~by_constraint)  # Two `any`, one kernel.
    return ~(bad_variable | bad_constraint)


def is_rounding_conflict(shift: Xp, scale: Xp, options: Options) -> Xp:
    """Whether float32's rounding explains that active constraints conflict, on NumPy or JAX.

    `shift` is their least-squares residual r, so G'r = 0, and r'r is by how much they conflict when
    added up with the weights r. The test is r'r ≤ Σ|rᵢ|·scaleᵢ·FLOAT32_ROUNDING/2.
    """
    excess = shift**2 - FLOAT32_ROUNDING / 2 * abs(shift) * scale
    return (excess.sum(axis=-1, keepdims=True) <= 0) & (options.rounding > FLOAT64_ROUNDING)


def is_moderate(
    matrices: ScaledMatrices,
    vectors: ScaledVectors,
    point: PrimalDual,
    row_scales: jax.Array,
    options: Options,
    size: jax.Array | float = 1.0,
) -> PrimalDual:
    """A mask for z and one for y: the entries too small to come from rounding or to overflow.

    Rounding lets rows that conflict meet far away, with huge multipliers, and the relative check
    alone would pass that point. `row_scales` is |G||z|, and `size` the size expected of z and y.
    An entry is moderate if

        |zⱼ| ≤ most_z · size,  or the problem is linear;
        |yᵢ| ≤ most_y · max(size, ‖Pz‖∞, ‖y of soft rows‖∞),
            or |yᵢ|(|G||z|)ᵢ < most_y · max|zⱼ(Pz)ⱼ|.
    """
    abs_z, abs_y = map(jnp.abs, point)
    # Both are where rounding would change the gradient by the fraction FRAGILE. In float32 that
    # would rule out sound values of z, and in float64 it would admit any y, hence the second terms.
    most_z = max(FRAGILE / options.curvature_rounding, FAR_OUT)
    most_y = min(FRAGILE / options.rounding, _LARGEST_MULTIPLIER)
    # Multipliers must balance Pz, and those of soft rows, however large these are.
    Pz = multiply(matrices.P, point.z)
    on_soft_rows = [] if vectors.penalty is None else [where(vectors.penalty < np.inf, abs_y, 0.0)]
    cost, *to_balance = max_norms(abs_z * Pz, Pz, *on_soft_rows)
    moderate_y = abs_y <= most_y * functools.reduce(jnp.maximum, to_balance, size)
    # A variable with a huge weight in P needs large multipliers. They are sound if their row's
    # rounding, times the multiplier, changes the objective by little.
    moderate_y |= (abs_y * row_scales < most_y * cost) & (row_scales > 0)
    moderate_z = (abs_z <= most_z * size) | ~matrices.curved
    return PrimalDual(
        moderate_z & (abs_z * matrices.column_scale * vectors.primal_unit <= options.output_limit),
        moderate_y & (abs_y * matrices.row_scale * vectors.dual_unit <= options.output_limit),
    )


def is_far_for_P(
    matrices: ScaledMatrices,
    vectors: ScaledVectors,
    z: jax.Array,
    options: Options,
    fraction: jax.Array | float = SUSPECT,
) -> jax.Array:
    """Whether the rounding in Pz may have stopped z: it is above this fraction of q, which is 1.

    So may a ridge, if its slope is more than rounding could give.
    """
    noise = options.curvature_rounding / fraction * multiply_with_scale(matrices.P, z).scale
    noise = where(vectors.definite, 0.0, noise)
    if matrices.ridge is not None:
        noise = jnp.maximum(noise, matrices.ridge * jnp.abs(z) / ROUNDED_SLOPE)
    return max_norms(noise)[0] > 1


def is_far_for_rows(
    matrices: ScaledMatrices, vectors: ScaledVectors, z: jax.Array, options: Options
) -> jax.Array:
    """Whether the terms of some row are large and cancel. `_core/runaway.py` can then tell why."""
    if options.rounding <= FLOAT64_ROUNDING or not matrices.M.shape[1]:
        return jnp.zeros((1, 1, 1), bool)
    Gz = matrices.product(z)
    cancels = options.rounding * Gz.scale > SUSPECT * (1 + jnp.abs(Gz.value))
    return ~vectors.definite & any_entry(cancels)
