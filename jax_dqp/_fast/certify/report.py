"""The objective and the three residuals that a `Solution` reports, in the caller's units.

They decide nothing, and XLA drops them if the caller does not read them. `penalties` is ρ times
the violation of each soft row, or zero if there are none.
"""

import jax
import jax.numpy as jnp
import numpy as np

from jax_dqp._core.plan import Options
from jax_dqp._fast.certify.check import slacks_at
from jax_dqp._fast.linalg.ops import concatenate, max_norms, where
from jax_dqp._fast.linalg.products import multiply
from jax_dqp._fast.prepare.scaling import PrimalDual, ScaledMatrices, ScaledVectors
from jax_dqp._fast.tolerances import ABSENT


def objective(
    matrices: ScaledMatrices, vectors: ScaledVectors, z: jax.Array, penalties: jax.Array | float
) -> jax.Array:
    """½z'Pz + q'z + Σ penalties.

    Where z is far along a flat direction, the terms of Pz cancel. So z is split into its leading
    24 bits, whose products with a float32 or integer P are exact, and the small rest.
    """
    leading = _with_float32_digits(z)
    Pz = multiply(matrices.P, leading) + multiply(matrices.P, z - leading)
    value = (z * (Pz / 2 + vectors.q)).sum(axis=-1, keepdims=True)
    if isinstance(penalties, jax.Array):
        value += penalties.sum(axis=-1, keepdims=True)
    return value * vectors.primal_unit * vectors.dual_unit


def residuals(
    matrices: ScaledMatrices,
    vectors: ScaledVectors,
    point: PrimalDual,
    penalties: jax.Array | float,
    options: Options,
) -> jax.Array:
    """The largest hard violation, ‖Pz + q + G'y‖∞, and |z'Pz + q'z + y'limits + Σ penalties|.

    They are those of the point as the caller gets it, so after rounding to float32.
    """
    z, y = map(_with_float32_digits, point) if options.dtype.itemsize < 8 else point
    gradient = multiply(matrices.P, z) + vectors.q
    violation = jnp.maximum(-slacks_at(matrices, vectors, z).least, 0.0)
    if vectors.penalty is not None:
        violation = where(vectors.penalty < np.inf, 0.0, violation)
    limit = where(y > 0, vectors.upper, vectors.lower)
    y_times_limit = where(jnp.abs(limit) < ABSENT, y * limit, 0.0)
    gap = concatenate([z * gradient, y_times_limit + penalties]).sum(axis=-1, keepdims=True)
    stationarity = gradient + matrices.transposed_product(y).value
    primal, dual = max_norms(violation / matrices.row_scale, stationarity / matrices.column_scale)
    primal_unit, dual_unit = vectors.primal_unit, vectors.dual_unit
    return concatenate(
        [primal * primal_unit, dual * dual_unit, jnp.abs(gap) * primal_unit * dual_unit]
    )


def _with_float32_digits(values: jax.Array) -> jax.Array:
    return jax.lax.reduce_precision(values, exponent_bits=11, mantissa_bits=23)
