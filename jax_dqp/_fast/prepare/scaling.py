"""The first step of both passes: dense float64 problems, in units where the numbers are near one.

With diagonal scales D for the columns and E for the rows, the matrices become DPD and EGD, where G
is A, C and then an identity for the bounds. Each example's vectors also get a primal unit α and a
dual unit β. The caller's z is αD times ours, and the caller's multipliers are βE times ours. Every
factor is a power of two, so scaling rounds nothing.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jax_dqp._core.plan import Options
from jax_dqp._core.problem import HARD, NO_LIMIT, Layout, Matrices, Matrix, Problem, is_impossible
from jax_dqp._core.rounding import CONVEXITY, resolution
from jax_dqp._core.tolerances import CROSSING
from jax_dqp._fast.linalg.ops import concatenate, diagonal_of, max_norms, where
from jax_dqp._fast.linalg.products import Product, multiply_with_scale
from jax_dqp._fast.tolerances import ABSENT, ZERO

_EXPONENT_BITS, _LEAST_EXPONENT = np.int64(0x7FF << 52), np.int64(1 << 52)
# A column whose entries are all below this fraction of their rows may be only rounding. Scaling it
# all the way would make its cost dwarf the others.
_LEAST_BALANCE = 2.0**-20


class PrimalDual(NamedTuple):
    z: Any  # (examples, right-hand sides, n).
    y: Any  # (examples, right-hand sides, constraints): the multipliers.


class ScaledMatrices(NamedTuple):
    """P with a diagonal near one, and M, the rows of A and C, with largest entries near one."""

    P: jax.Array
    columns: jax.Array  # M'. The loops run faster with this in memory than with M.
    column_scale: jax.Array  # D's diagonal.
    row_scale: jax.Array  # E's diagonal, bounds included.
    row_norm: jax.Array  # Each constraint's largest entry: from 1 to 2, or 0 for a zero row.
    curved: jax.Array  # (examples, 1, 1): P is not zero.
    ridge: Any = None  # What the device added to P's diagonal to make it convex.
    indefinite: Any = None  # (examples, 1, 1), on the device: no ridge of rounding's size does so.

    @property
    def M(self) -> jax.Array:
        return self.columns.mT

    @property
    def boxed(self) -> bool:
        """Whether bounds follow the rows of M."""
        return self.row_scale.shape[-1] > self.columns.shape[2]

    def product(self, z: jax.Array) -> Product:
        """Gz, which is the value of each constraint."""
        on_bounds = z if self.boxed else z[..., :0]
        if not self.columns.size:
            return Product(on_bounds, jnp.abs(on_bounds))
        rows = multiply_with_scale(self.columns, z, transposed=True)
        if not self.boxed:
            return rows
        return Product(concatenate([rows.value, z]), concatenate([rows.scale, jnp.abs(z)]))

    def transposed_product(self, y: jax.Array, long_formula: bool = False) -> Product:
        """G'y. The option is that of `multiply_with_scale`."""
        _, n, m = self.columns.shape
        if not m:
            on_bounds = y if self.boxed else jnp.zeros((*y.shape[:2], n))
            return Product(on_bounds, jnp.abs(on_bounds))
        rows = multiply_with_scale(self.columns, y[..., :m], long_formula=long_formula)
        if not self.boxed:
            return rows
        return Product(rows.value + y[..., m:], rows.scale + jnp.abs(y[..., m:]))


class ScaledVectors(NamedTuple):
    """The rest of a scaled problem. It is NaN for an example that cannot be solved here."""

    q: jax.Array
    # lower ≤ Gz ≤ upper, with ±`ABSENT` for no limit. A constraint with a limit that is infinite on
    # the wrong side has lower = +inf.
    lower: jax.Array
    upper: jax.Array
    penalty: jax.Array | None  # ρ, which is infinite for a hard constraint. None if all are hard.
    hard: jax.Array  # The same as a mask, in a stack that is shared if the penalties are.
    definite: jax.Array  # (examples, 1, 1): P is clearly definite.
    in_A: jax.Array  # Marks the rows of A.
    smoothing: jax.Array | None  # κ.
    primal_unit: jax.Array  # α.
    dual_unit: jax.Array  # β.

    @property
    def hard_A(self) -> jax.Array:
        return self.in_A & self.hard

    @property
    def hard_equality(self) -> jax.Array:
        """The hard rows of A, and any other hard constraint whose two limits are equal."""
        return self.hard & (self.lower == self.upper)


def power_of_two_below(values: jax.Array) -> jax.Array:
    """The largest one that is not above each positive value, and is not subnormal.

    The CPU takes a subnormal number for zero, but a GPU does not, and would then divide by zero.
    """
    bits = jax.lax.bitcast_convert_type(values, np.int64) & _EXPONENT_BITS
    return jax.lax.bitcast_convert_type(jnp.maximum(bits, _LEAST_EXPONENT), np.float64)


def scale_matrices(matrices: Matrices, layout: Layout) -> ScaledMatrices:
    """D is about diag(P)^-½, and E is one over the largest entry of each row of GD."""
    n, p, m, boxed = layout
    P, A, C = (_dense(matrix, rows, n) for matrix, rows in zip(matrices, (n, p, m), strict=True))
    M, P = concatenate([A, C], axis=1), (P + P.mT) / 2
    diagonal, largest = diagonal_of(P), jnp.abs(P).max(axis=1, keepdims=True)
    steepest = largest.max(axis=-1, keepdims=True)
    curved = steepest > 0
    # A semidefinite P has Pᵢⱼ² ≤ Pᵢᵢ·Pⱼⱼ, so this is its diagonal. For an indefinite one it is
    # large enough to keep the other entries of the column from growing.
    needed = jnp.maximum(jnp.abs(diagonal), largest * (largest / steepest))
    # With no positive diagonal entry, a column this small is zero or only rounding.
    in_P = (diagonal > 0) | (largest > CONVEXITY * steepest)
    curvature = where(in_P, needed, where(curved, steepest, 1.0))
    column_scale = 1 / power_of_two_below(jnp.sqrt(curvature))
    # The next step changes only the scales of P's zero columns, so a shared P can stay shared.
    P = P * column_scale * column_scale.mT
    if p + m:
        column_scale = _scale_flat_variables(jnp.abs(M), column_scale, largest == 0)
    M *= column_scale
    row_norm = jnp.abs(M).max(axis=2)[:, None]
    row_scale = 1 / power_of_two_below(where(row_norm > 0, row_norm, 1.0))
    M, row_norm = M * row_scale.mT, row_norm * row_scale
    if boxed:
        row_scale = concatenate([row_scale, 1 / column_scale])
        row_norm = concatenate([row_norm, jnp.ones_like(column_scale)])
    return ScaledMatrices(P, M.mT, column_scale, row_scale, row_norm, curved)


def _dense(matrix: Matrix, rows: int, n: int) -> jax.Array:
    """Only a small sparse problem comes to the fast path. Padding entries are dropped."""
    values = matrix.values.astype(np.float64)
    if matrix.indices is None:
        return values
    count = max(len(values), len(matrix.indices))
    places = jnp.arange(count)[:, None], matrix.indices[..., 0], matrix.indices[..., 1]
    own_values = jnp.broadcast_to(values, (count, values.shape[1]))
    return jnp.zeros((count, rows, n), np.float64).at[places].add(own_values, mode="drop")


def _scale_flat_variables(sizes: jax.Array, column_scale: jax.Array, flat: jax.Array) -> jax.Array:
    """P gives a `flat` variable no unit, so it gets one from the rows, whose entries are `sizes`.

    In that unit, its entry equals the curved variables' largest in the row where it counts most.
    One that shares no row with them is balanced against all the variables of its rows instead, and
    then follows the curved variable whose unit is the least beside its own balance.
    """
    # Each entry over its row's largest, first among the curved variables and then among all.
    largest = max_norms(sizes * where(flat, 0.0, column_scale), sizes)
    ratios = [where(size > 0, sizes / size, 0.0).mT for size in largest]
    to_curved, to_all = (of_column.mT for of_column in max_norms(*ratios))
    balance = where(to_all > 0, 1 / power_of_two_below(jnp.maximum(to_all, _LEAST_BALANCE)), 1.0)
    least = where(flat, np.inf, column_scale / balance).min(axis=2, keepdims=True)
    followed = balance * where(least < np.inf, least, 1.0)
    return where(
        flat, where(to_curved > 0, 1 / power_of_two_below(to_curved), followed), column_scale
    )


def scale_vectors(
    matrices: ScaledMatrices,
    problem: Problem,
    usable: jax.Array,
    definite: jax.Array,
    options: Options,
) -> ScaledVectors:
    """β comes from q, and α from the limits that z = 0 violates, so never from a far limit.

    An example becomes NaN if it is not `usable`, or if one of its numbers is out of range. With an
    impossible limit only its q does, which keeps every solver from it. Its units stay finite, since
    it is infeasible and not invalid.
    """
    q, row_scale = problem.q.astype(np.float64) * matrices.column_scale, matrices.row_scale
    lower, upper = _limits_of(problem, options)
    impossible = is_impossible(problem.lower, problem.upper)
    in_A = jax.lax.broadcasted_iota(np.int32, (1, 1, row_scale.shape[-1]), 2) < options.layout.p
    violation_at_zero = jnp.maximum(jnp.maximum(lower, -upper), 0.0)
    forced_move = violation_at_zero * row_scale * matrices.row_norm
    if options.layout.p:  # Only an inequality can be without its limit.
        forced_move = where(in_A & (upper == np.inf), np.nan, forced_move)

    penalty, hard, smoothing = None, jnp.ones_like(in_A), None
    if problem.elastic is not None:
        rho = problem.elastic.astype(np.float64)
        on_bounds = jnp.full((1, 1, row_scale.shape[-1] - rho.shape[-1]), np.inf)
        penalty = concatenate([where(rho >= HARD, np.inf, rho), on_bounds])
        penalty, hard = penalty / row_scale, penalty == np.inf
        usable &= (rho > 0).all(axis=-1, keepdims=True)
        # Against a curvature of one, a soft row moves z by no more than its penalty.
        forced_move = where(matrices.curved, jnp.minimum(forced_move, penalty), forced_move)
    if problem.smoothing is not None:
        smoothing = problem.smoothing.astype(np.float64)[..., None]
        usable &= (smoothing >= 0) & (smoothing < np.inf)

    limit = where(upper == np.inf, lower, upper)
    reciprocals = where((matrices.row_norm > 0) & (limit != 0), 1 / limit, 1.0)
    slope, move, over_least_limit, infeasible = max_norms(q, forced_move, reciprocals, impossible)
    # A zero row is no constraint if it is off by no more than the rounding in the least limit.
    void = (matrices.row_norm == 0) & hard
    void &= violation_at_zero * jnp.maximum(over_least_limit, 1.0) <= options.rounding
    usable &= slope + move < np.inf  # NaN or infinity anywhere has reached one of the two.

    def unit(size: jax.Array) -> jax.Array:
        # P must keep its diagonal of one, so with curvature the two units are equal.
        tied = where(matrices.curved, jnp.maximum(slope, move), size)
        return where(usable, power_of_two_below(where(tied > 0, tied, 1.0)), np.nan)

    primal_unit, dual_unit = unit(move), unit(slope)
    q = _without_noise(q / dual_unit, matrices.column_scale / dual_unit)
    lower, upper = (
        _without_noise(x * row_scale / primal_unit, row_scale / primal_unit) for x in (lower, upper)
    )
    return ScaledVectors(
        q=where(infeasible, np.nan, q),
        lower=where(impossible, np.inf, where(void, -ABSENT, jnp.maximum(lower, -ABSENT))),
        upper=where(void, ABSENT, jnp.minimum(upper, ABSENT)),
        penalty=None if penalty is None else penalty / dual_unit,
        hard=hard,
        definite=definite,
        in_A=in_A,
        smoothing=None if smoothing is None else smoothing / (primal_unit * dual_unit),
        primal_unit=primal_unit,
        dual_unit=dual_unit,
    )


def _without_noise(values: jax.Array, callers_one: jax.Array) -> jax.Array:
    """With zero for the entries that are below rounding both in our units and in the caller's.

    A simulation at rest leaves such numbers. No solver resolves them, so the relative check would
    fail on a condition that has no other term.
    """
    return where(jnp.abs(values) < ZERO * jnp.minimum(callers_one, 1.0), 0.0, values)


def _limits_of(problem: Problem, options: Options) -> tuple[jax.Array, jax.Array]:
    """The lower and upper limits, with infinities for none. Those that cross by rounding meet.

    An impossible limit is left out here, so that it does not reach the units.
    """
    lower, upper = problem.lower.astype(np.float64), problem.upper.astype(np.float64)
    lower = where(jnp.abs(lower) >= NO_LIMIT, -np.inf, lower)
    upper = where(jnp.abs(upper) >= NO_LIMIT, np.inf, upper)
    meeting = lower - upper <= max(CROSSING, resolution(options.rounding)) * jnp.abs(upper)
    return where(meeting, jnp.minimum(lower, upper), lower), upper


def within_bounds(matrices: ScaledMatrices, vectors: ScaledVectors, z: jax.Array) -> jax.Array:
    """Where constraints conflict by rounding, the caller's bounds still hold exactly."""
    if not matrices.boxed:
        return z
    return jnp.clip(z, *(limit[..., -z.shape[-1] :] for limit in (vectors.lower, vectors.upper)))


def in_our_units(matrices: ScaledMatrices, vectors: ScaledVectors, z: jax.Array) -> jax.Array:
    return z / (matrices.column_scale * vectors.primal_unit)


def in_callers_units(
    matrices: ScaledMatrices, vectors: ScaledVectors, point: PrimalDual
) -> PrimalDual:
    return PrimalDual(
        point.z * (matrices.column_scale * vectors.primal_unit),
        point.y * (matrices.row_scale * vectors.dual_unit),
    )
