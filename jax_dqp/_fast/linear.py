"""The reduced KKT systems of a stack, by Cholesky factors of a fixed size.

    Pz + force(y) = top,    activity(z) - softness·y = bottom where held,    y = 0 elsewhere

A held row gets a stiff spring in place of its equation, which leaves a definite n × n matrix
whenever z is unique, however many rows are held and whether or not they are dependent.
Refinement then removes the springs' give, and ends at the multipliers of least norm.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jax_dqp._core.plan import Options
from jax_dqp._fast import tolerances
from jax_dqp._fast.control import loop
from jax_dqp._fast.products import gram, joined, largest, spread, times, where
from jax_dqp._fast.scaling import Scaled, power_of_two

GIVE = 2.0**-27  # Of a spring. It balances the spring's error against the rounding in P beside it.
_MOST_GIVE = 2.0**-19
_PIVOT_NOISE = 1e-13  # Times the stiffest spring: a smaller pivot may be a zero.
_PROXIMAL = 2.0**-20  # Stands in for curvature that only the held inequalities supply.
_STEPS = 40
_SLOWEST = 0.85  # Steps that shrink less than this will not get there.
_TINY = 1e-100  # The least change that is not yet convergence.
_FRESH = 2.0  # Stands for the change before a first step; no real one exceeds 1.

Solve = Callable[[jax.Array, jax.Array], tuple[jax.Array, jax.Array]]


class Springs(NamedTuple):
    stiffness: jax.Array  # For each constraint; zero where it is not held.
    give: jax.Array | float
    rigid: int  # This many first rows are hard and held in every example.


def springs(
    scaled: Scaled,
    held: jax.Array,
    softness: jax.Array | float,
    give: jax.Array | float,
    rigid: int,
) -> Springs:
    """The give grows with a row's length, so that parallel rows share their load equally."""
    compliance = jnp.maximum(softness, give * scaled.length**2)
    return Springs(where(held & (compliance > 0), 1 / compliance, 0.0), give, rigid)


def cholesky(matrix: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The factor, and its least pivot, which is NaN if there is no factor."""
    count, n, _ = matrix.shape
    factor = jax.lax.linalg.cholesky(matrix, symmetrize_input=False)
    return factor, factor.reshape(count, 1, n * n)[..., :: n + 1].min(axis=-1, keepdims=True) ** 2


def least_pivot(scaled: Scaled, options: Options) -> jax.Array:
    """Of P plus the curvature that counts as none. NaN if P is not convex."""
    return cholesky(plus_diagonal(scaled.P, tolerances.flat_curvature(options)))[1]


def plus_diagonal(matrix: jax.Array, diagonal: jax.Array | float) -> jax.Array:
    shape = (1, *matrix.shape[1:])
    rows, columns = (jax.lax.broadcasted_iota(np.int32, shape, axis) for axis in (1, 2))
    return matrix + where(rows == columns, diagonal, 0.0)


def with_springs(scaled: Scaled, stiffness: jax.Array, first: int = 0) -> jax.Array:
    """P plus the springs of the constraints from `first` on."""
    rows = scaled.M.shape[1]
    matrix = scaled.P
    if first < rows:
        matrix += gram(scaled.M[:, first:], stiffness[..., first:rows])
    return plus_diagonal(matrix, stiffness[..., rows:]) if scaled.boxed else matrix


def _divide(factor: jax.Array, vectors: jax.Array, transposed: bool = False) -> jax.Array:
    """The inverse of a lower triangular factor, or of its transpose, times each vector."""
    columns = vectors.reshape(len(factor), -1, vectors.shape[-1]).mT
    solved = jax.lax.linalg.triangular_solve(
        factor, columns, left_side=True, lower=True, transpose_a=transposed
    )
    return solved.mT.reshape(vectors.shape)


def eliminates_z_first(n: int, inequalities: int, shared: bool) -> bool:
    """Whether examples that share P are better served by a factor of their inequalities' size."""
    return shared and n >= 32 and 0 < inequalities <= 0.75 * n


def factorise(scaled: Scaled, springs: Springs) -> tuple[Solve, jax.Array]:
    """A solver of the system with springs, and the least pivot beyond the rounding in it."""
    stiffness, give, rigid = springs
    if rigid:
        # Examples that share these rows share this work.
        length = scaled.length[..., :rigid]
        weights = where(length > 0, 1 / (give * length**2), 0.0)
        scaled = scaled._replace(P=scaled.P + gram(scaled.M[:, :rigid], weights))
    shared = len(scaled.P) == len(scaled.M) == 1 < len(stiffness)
    if eliminates_z_first(scaled.P.shape[1], stiffness.shape[-1] - rigid, shared):
        return _factorise_rows(scaled, springs)
    factor, pivot = cholesky(with_springs(scaled, stiffness, rigid))

    def solve(top: jax.Array, bottom: jax.Array) -> tuple[jax.Array, jax.Array]:
        z = _divide(factor, _divide(factor, top + scaled.force(stiffness * bottom)[0]), True)
        return z, stiffness * (scaled.activity(z)[0] - bottom)

    return solve, pivot - _PIVOT_NOISE / give


def _factorise_rows(scaled: Scaled, springs: Springs) -> tuple[Solve, jax.Array]:
    """One factor of the shared P, with its rigid rows, and one of each example's other rows."""
    stiffness, give, rigid = springs
    definite = cholesky(scaled.P)[1] > _PIVOT_NOISE / give
    factor, _ = cholesky(plus_diagonal(scaled.P, where(definite, 0.0, _PROXIMAL)))
    A, whitened = scaled.M[:, :rigid], _divide(factor, scaled.M[:, rigid:])
    of_A, held = stiffness[..., :rigid], stiffness[..., rigid:] > 0
    pairs = where(held & held.mT, whitened @ whitened.mT, 0.0)
    own, pivot = cholesky(plus_diagonal(pairs, 1 / where(held, stiffness[..., rigid:], 1.0)))

    def solve(top: jax.Array, bottom: jax.Array) -> tuple[jax.Array, jax.Array]:
        if rigid:
            top += times(A, of_A * bottom[..., :rigid], transposed=True)
        free = _divide(factor, top)
        excess = where(held, times(whitened, free) - bottom[..., rigid:], 0.0)
        y = _divide(own, _divide(own, excess), True)
        z = _divide(factor, free - times(whitened, y, transposed=True), True)
        return z, joined([of_A * (times(A, z) - bottom[..., :rigid]), y]) if rigid else y

    # Without curvature in some direction, refinement diverges along it.
    return solve, where(pivot > 0, 1.0, np.nan)


class _Refinement(NamedTuple):
    steps: jax.Array
    x: jax.Array
    bottom: jax.Array  # Without the part that dependent rows cannot meet, once that is found.
    change: jax.Array  # The last step relative to x. Zero once converged, NaN once failed.


def solve_reduced(
    scaled: Scaled,
    held: jax.Array,
    softness: jax.Array | float,
    rhs: tuple[jax.Array, jax.Array],
    rigid: int,
    options: Options,
) -> tuple[jax.Array, jax.Array]:
    """The least-squares z and y as one vector, and whether they were reached."""
    (top, bottom), flat = rhs, tolerances.flat_curvature(options)
    # Softer springs hide less of an ill-conditioned P, and must not resolve float32's rounding.
    least = GIVE * (16 if options.dtype.itemsize < 8 else 1)
    wanted = where(scaled.curved, 100 * _PIVOT_NOISE / least_pivot(scaled, options), 0.0)
    those = springs(
        scaled, held, softness, power_of_two(jnp.clip(wanted, least, _MOST_GIVE)), rigid
    )
    solve, pivot = factorise(scaled, those)
    shape = (*top.shape[:2], 1)
    change = where(spread(pivot, shape) > flat, _FRESH, np.nan)
    start = _Refinement(jnp.int32(0), jnp.zeros_like(joined(rhs)), bottom, change)
    end = loop(
        lambda state: (state.steps < _STEPS) & (state.change > 0).any(),
        lambda state: _refine(scaled, those, solve, softness, top, state, options),
        start,
    )
    return end.x, end.change == 0


def _refine(
    scaled: Scaled,
    springs: Springs,
    solve: Solve,
    softness: jax.Array | float,
    top: jax.Array,
    state: _Refinement,
    options: Options,
) -> _Refinement:
    (steps, x, bottom, previous), n = state, top.shape[-1]
    z, y = x[..., :n], x[..., n:]
    unmet = bottom - scaled.activity(z)[0] + softness * y
    dz, dy = solve(top - times(scaled.P, z) - scaled.force(y)[0], unmet)
    step, load = joined([dz, dy]), springs.stiffness * unmet
    moved = x + step
    drive = where(springs.stiffness > 0, bottom + softness * y, 0.0)
    z_size, y_size, z_step, y_step, load_size, force_size, drive = largest(
        z + dz, y + dy, dz, dy, load, scaled.force(load)[0], drive
    )
    size = jnp.maximum(z_size, y_size)

    # The springs magnify rounding, which moves dependent rows' multipliers for ever.
    loaded = load_size * springs.give > 1e-14 * size
    change = jnp.maximum(z_step, where(loaded | (previous == _FRESH), y_step, 0.0))
    change = where(size == 0, _TINY, jnp.clip(change / size, _TINY, 1.0))
    # The next step would be smaller by the same ratio as this one.
    accuracy = 1e-11 if options.dtype.itemsize < 8 else 1e-13
    moving, converged = previous > 0, (change * change <= accuracy * previous) | (change <= 1e-10)
    # Where P is slight, a z that the rows drive is tiny beside y, and the give must not swamp it.
    allowed = (1e-7 if options.dtype.itemsize < 8 else 1e-10) * z_size / springs.give
    converged &= (drive == 0) | (y_step <= allowed + 1e-15 * y_size)

    # Springs that are loaded and yet exert no force belong to dependent rows in conflict. What
    # they leave unmet is the least-squares residual, so drop it and find their multipliers anew.
    dependent = tolerances.parallel(options)
    # Earlier steps leave some force, which is excused only once the steps stop shrinking.
    leftover = jnp.minimum(dependent**2 * size / springs.give, 1e-2 * load_size)
    conflict = force_size <= dependent * load_size + where(change > 0.6 * previous, leftover, 0.0)
    conflict &= moving & ~converged & loaded & (previous < _FRESH)
    dropped = spread(conflict & (softness == 0), y.shape)

    # What is left of an entry that the last step cancelled, up to that step's error, is zero.
    error = jnp.clip(100 * change, 1e-6 * previous, 1e-2 * previous) * jnp.abs(step)
    error += where(jnp.arange(x.shape[-1]) < n, 1e-13 * previous * z_step, 0.0)
    moved = where(converged & (jnp.abs(moved) * previous <= error), 0.0, moved)
    change = where((previous < 1) & (change > _SLOWEST * previous), np.nan, change)
    kept = joined([z, where(dropped, 0.0, y)])
    return _Refinement(
        steps=steps + 1,
        x=where(moving & ~conflict, moved, kept),
        bottom=where(dropped, bottom - unmet, bottom),
        change=where(moving, where(converged, 0.0, where(conflict, _FRESH, change)), previous),
    )
