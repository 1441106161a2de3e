"""What `elastic` adds to the optimality conditions and to the objective of `conditions.py`.

A soft row is inactive or active like a hard one, or it is violated, and then its multiplier is its
penalty ±ρ.

With smoothing, take one limit at the gap g, which is negative if it is violated. It has a slack
variable t > 0 that costs ρt, and barriers on t and on g + t. Its multiplier y then satisfies
y (g + t) = κ and (ρ - y) t = κ. With a = κ/ρ and the smooth maximum S(g) = (g + √(g² + 4a²)) / 2,

    y = κ / (a + S(g)),    t = a + S(-g).
"""

import jax
import jax.numpy as jnp

from jax_dqp._core.outcome import FAR_GAP, VIOLATED
from jax_dqp._core.problem import HARD, NO_LIMIT, Layout, Problem
from jax_dqp._rules.matrix import join


def soft_penalties(problem: Problem) -> jax.Array:
    """ρ for each constraint. It is zero for a bound, an invalid penalty, or a row marked `HARD`."""
    rho = problem.elastic
    bounds = jnp.zeros(len(problem.lower) - len(rho), rho.dtype)
    return join([jnp.where((rho > 0) & (rho < HARD), rho, 0), bounds])


def with_penalties(y: jax.Array, problem: Problem, side: jax.Array) -> jax.Array:
    """The multipliers, with ±ρ for the violated rows."""
    if problem.elastic is None:
        return y
    rho = soft_penalties(problem)
    return jnp.where(side == VIOLATED, rho, jnp.where(side == -VIOLATED, -rho, y))


def exact_penalty(values: jax.Array, problem: Problem, side: jax.Array) -> jax.Array:
    """Σ ρ·violation, where `values` is Gz.

    A row between limits that cross violates both. It is inactive, and pays for their distance.
    """
    lower, upper = (jnp.where(jnp.abs(x) < NO_LIMIT, x, 0) for x in (problem.lower, problem.upper))
    # Only real limits can cross, and those are the ones that the line above left as they were.
    crossed = (problem.lower > problem.upper) & (lower == problem.lower) & (upper == problem.upper)
    violation = jnp.where(crossed, lower - upper, 0)
    violation = jnp.where(side == VIOLATED, values - upper, violation)
    violation = jnp.where(side == -VIOLATED, lower - values, violation)
    return jnp.sum(soft_penalties(problem) * violation)


def smoothed_multipliers(gaps: jax.Array, problem: Problem, layout: Layout) -> jax.Array:
    """The net y of each row of A and C, from its gaps to the upper and lower limit, (2, p + m).

    The entries of hard rows are finite, and mean nothing.
    """
    kappa, a = _barrier(problem, layout)
    at_each_limit = kappa[None] / (a[None] + _smooth_maximum(gaps, a))
    return at_each_limit[0] - at_each_limit[1]


def smoothed_penalty(gaps: jax.Array, problem: Problem, layout: Layout) -> jax.Array:
    """Σ ρt over every limit that the rows of A and C have. `gaps` is (2, p + m)."""
    a = _barrier(problem, layout)[1]
    # An absent limit would still have a slack of a. Its multiplier vanishes by itself.
    slacks = jnp.where(gaps < FAR_GAP, a[None] + _smooth_maximum(-gaps, a), 0)
    return jnp.sum(soft_penalties(problem)[: len(a)] * slacks.sum(axis=0))


def _barrier(problem: Problem, layout: Layout) -> tuple[jax.Array, jax.Array]:
    """Each row's κ, and a = κ/ρ, the least value of its slack variables. A hard row has a = 0.

    A soft equality is Az - b = u - v, with barriers on u and v. Two one-sided rows would have the
    slacks u, v and the gaps v, u, and so each of those barriers twice. Hence it gets κ/2 here.
    """
    rows = layout.p + layout.m
    kappa = jnp.where(problem.smoothing > 0, problem.smoothing, 1)  # At κ = 0 the result is unused.
    kappa = jnp.where(jnp.arange(rows) < layout.p, kappa / 2, kappa)
    rho = soft_penalties(problem)[:rows]
    return kappa, jnp.where(rho > 0, kappa / jnp.where(rho > 0, rho, 1), 0)


def _smooth_maximum(gap: jax.Array, a: jax.Array) -> jax.Array:
    """S(g), which tends to max(g, 0) as a falls.

    For g < 0 the formula would cancel, so it uses S(g) S(-g) = a².
    """
    gap = jnp.where(a[None] > 0, gap, 1)  # A hard row's result is not used, but must be finite.
    inside = gap > 0
    larger = (jnp.where(inside, gap, -gap) + jnp.sqrt(gap**2 + 4 * a[None] ** 2)) / 2
    return jnp.where(inside, larger, a[None] ** 2 / larger)
