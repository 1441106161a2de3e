"""Dense float64 problems in units where the numbers are near one.

Every factor is a power of two, so scaling rounds nothing.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jax_dqp._core.plan import Options
from jax_dqp._core.problem import HARD, NO_LIMIT, Layout, Matrices, Matrix, Problem
from jax_dqp._core.rounding import resolution
from jax_dqp._core.tolerances import CROSSING
from jax_dqp._fast.certify.active_set import Limits
from jax_dqp._fast.linalg.products import (
    anywhere,
    diagonal_of,
    joined,
    largest,
    times_with_terms,
    where,
)
from jax_dqp._fast.tolerances import OPEN

_EXPONENT_BITS = np.int64(0x7FF << 52)
_MAGNIFIED = 2.0**500  # Lifts any entry of P far above the curvature that counts as none.


class Scaled(NamedTuple):
    """P with a diagonal near one, and the rows of A and C with largest entries near one."""

    P: jax.Array
    M: jax.Array
    column: jax.Array  # The caller's z is `column` times ours.
    row: jax.Array  # What each constraint was multiplied by, bounds included.
    length: jax.Array  # Each constraint's largest entry after that: from 1 to 2, or 0.
    curved: jax.Array  # P is not zero.
    ridge: Any = None  # What the device added to P's diagonal to make it convex.

    @property
    def boxed(self) -> bool:
        return self.row.shape[-1] > self.M.shape[1]

    def activity(self, z: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The value of each constraint, and the size of its terms."""
        if not self.M.shape[1]:
            return (z, jnp.abs(z)) if self.boxed else (z[..., :0], z[..., :0])
        rows, terms = times_with_terms(self.M, z)
        return (joined([rows, z]), joined([terms, jnp.abs(z)])) if self.boxed else (rows, terms)

    def force(self, y: jax.Array) -> tuple[jax.Array, jax.Array]:
        """The constraints' transpose times their multipliers, and the size of its terms."""
        _, rows, n = self.M.shape
        if not rows:
            return (y, jnp.abs(y)) if self.boxed else (jnp.zeros((*y.shape[:2], n)),) * 2
        if not self.boxed:
            return times_with_terms(self.M, y, transposed=True)
        force, terms = times_with_terms(self.M, y[..., :rows], transposed=True)
        return force + y[..., rows:], terms + jnp.abs(y[..., rows:])


class Posed(NamedTuple):
    """The vectors of a scaled problem. They are NaN for an example that cannot be solved here."""

    q: jax.Array
    lower: jax.Array
    upper: jax.Array
    penalty: jax.Array | None  # Infinite for a hard constraint.
    hard: jax.Array  # The same as a mask, in a stack that is shared if the penalties are.
    definite: jax.Array  # P is clearly so.
    of_A: jax.Array  # Marks the rows of A.
    smoothing: jax.Array | None
    primal: jax.Array  # The unit of z, beyond `column`.
    dual: jax.Array  # The unit of q and the multipliers.

    @property
    def limits(self) -> Limits:
        return Limits(self.lower, self.upper, self.penalty)

    @property
    def hard_A(self) -> jax.Array:
        return self.of_A & self.hard


def power_of_two_below(values: jax.Array) -> jax.Array:
    """The largest one that is not above each positive value."""
    bits = jax.lax.bitcast_convert_type(values, np.int64) & _EXPONENT_BITS
    return jax.lax.bitcast_convert_type(bits, np.float64)


def _dense(matrix: Matrix, rows: int, n: int) -> jax.Array:
    values = matrix.values.astype(np.float64)
    if matrix.indices is None:
        return values
    count = max(len(values), len(matrix.indices))
    places = jnp.arange(count)[:, None], matrix.indices[..., 0], matrix.indices[..., 1]
    values = jnp.broadcast_to(values, (count, values.shape[1]))
    return jnp.zeros((count, rows, n), np.float64).at[places].add(values, mode="drop")


def scale(matrices: Matrices, layout: Layout) -> Scaled:
    n, p, m, boxed = layout
    P, A, C = (_dense(matrix, rows, n) for matrix, rows in zip(matrices, (n, p, m), strict=True))
    diagonal = diagonal_of(P)
    steepest = diagonal.max(axis=-1, keepdims=True)
    curved = steepest > 0
    diagonal = where(diagonal > 0, diagonal, where(curved, steepest, 1.0))
    column = 1 / power_of_two_below(jnp.sqrt(diagonal))
    # With no positive diagonal entry, P is zero or it is not convex, however small it is.
    P = (P + P.mT) * (column * column.mT * where(curved, 0.5, _MAGNIFIED))
    M = joined([A, C], axis=1)
    if p + m:
        column = _by_rows(jnp.abs(M), column, flat=~anywhere(P != 0).mT)
    M *= column
    length = jnp.abs(M).max(axis=2)[:, None]
    row = 1 / power_of_two_below(where(length > 0, length, 1.0))
    M, length = M * row.mT, length * row
    if boxed:
        row, length = joined([row, 1 / column]), joined([length, jnp.ones_like(column)])
    return Scaled(P, M, column, row, length, curved)


def _by_rows(sizes: jax.Array, column: jax.Array, flat: jax.Array) -> jax.Array:
    """A variable with no curvature gets the unit at which it counts as much as its rows' others."""
    others = (sizes * where(flat, 0.0, column)).max(axis=2, keepdims=True)
    share = where(others > 0, sizes / others, 0.0).max(axis=1, keepdims=True)
    return where(flat & (share > 0), 1 / power_of_two_below(share), column)


def pose(
    scaled: Scaled, problem: Problem, usable: jax.Array, definite: jax.Array, options: Options
) -> Posed:
    """The units come from q and from the limits that zero violates, never from a far limit."""
    q, lower, upper = (x.astype(np.float64) for x in (problem.q, problem.lower, problem.upper))
    q, row, penalty = q * scaled.column, scaled.row, None
    of_A = jax.lax.broadcasted_iota(np.int32, (1, 1, row.shape[-1]), 2) < options.layout.p
    hard = jnp.ones_like(of_A)
    lower = where(jnp.abs(lower) >= NO_LIMIT, -np.inf, lower)
    upper = where(jnp.abs(upper) >= NO_LIMIT, np.inf, upper)
    # Limits that cross by rounding were meant to meet.
    meeting = lower - upper <= max(CROSSING, resolution(options.rounding)) * jnp.abs(upper)
    lower = where(meeting, jnp.minimum(lower, upper), lower)
    violation = jnp.maximum(jnp.maximum(lower, -upper), 0.0)
    forced = violation * row * scaled.length
    if options.layout.p:  # Only an inequality can be without its limit.
        forced = where(of_A & (upper == np.inf), np.nan, forced)

    # A zero row is no constraint if it is off by no more than the rounding in the least limit.
    limit = where(upper == np.inf, lower, upper)
    smallness = where((scaled.length > 0) & (limit != 0), 1 / limit, 1.0)
    void = scaled.length == 0

    if problem.elastic is not None:
        given = problem.elastic.astype(np.float64)
        on_bounds = jnp.full((1, 1, row.shape[-1] - given.shape[-1]), np.inf)
        penalty = joined([where(given >= HARD, np.inf, given), on_bounds])
        penalty, hard = penalty / row, penalty == np.inf
        usable &= (given > 0).all(axis=-1, keepdims=True)
        forced = where(scaled.curved, jnp.minimum(forced, penalty), forced)
        void &= hard
    smoothing = problem.smoothing
    if smoothing is not None:
        smoothing = smoothing.astype(np.float64)[..., None]
        usable &= (smoothing >= 0) & (smoothing < np.inf)

    # Curvature ties the two units together. NaN or infinity anywhere reaches one of the sizes.
    slope, forced, smallness = largest(q, forced, smallness)
    void &= violation * jnp.maximum(smallness, 1.0) <= options.rounding
    both, usable = jnp.maximum(slope, forced), usable & (slope + forced < np.inf)
    primal, dual = (
        where(usable, power_of_two_below(where(size > 0, size, 1.0)), np.nan)
        for size in (where(scaled.curved, both, alone) for alone in (forced, slope))
    )
    return Posed(
        q=q / dual,
        lower=where(void, -OPEN, jnp.maximum(lower * row / primal, -OPEN)),
        upper=where(void, OPEN, jnp.minimum(upper * row / primal, OPEN)),
        penalty=None if penalty is None else penalty / dual,
        hard=hard,
        definite=definite,
        of_A=of_A,
        smoothing=None if smoothing is None else smoothing / (primal * dual),
        primal=primal,
        dual=dual,
    )


def restore(
    scaled: Scaled, posed: Posed, z: jax.Array, y: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """z and the multipliers in the caller's units."""
    return z * (scaled.column * posed.primal), y * (scaled.row * posed.dual)
