"""What `elastic` adds to the optimality conditions and to the objective.

A soft row is held at a limit like a hard one, or it is violated, and then its multiplier is its
penalty ρ. With smoothing, its multiplier is a smooth function of its distance to each limit.
"""

import jax
import jax.numpy as jnp

from jax_dqp._core.outcome import FAR_GAP, VIOLATED
from jax_dqp._core.problem import HARD, NO_LIMIT, Layout, Problem
from jax_dqp._rules.matrix import join


def soft_penalties(problem: Problem) -> jax.Array:
    """ρ for each constraint, and zero for a hard one or an invalid one."""
    rho = problem.elastic
    bounds = jnp.zeros(len(problem.lower) - len(rho), rho.dtype)
    return join([jnp.where((rho > 0) & (rho < HARD), rho, 0), bounds])


def with_penalties(y: jax.Array, problem: Problem, side: jax.Array) -> jax.Array:
    """The multipliers, with ±ρ for the violated rows."""
    if problem.elastic is None:
        return y
    rho = soft_penalties(problem)
    return jnp.where(side == VIOLATED, rho, jnp.where(side == -VIOLATED, -rho, y))


def exact_penalty(activity: jax.Array, problem: Problem, side: jax.Array) -> jax.Array:
    """ρ times the violations. A row between limits that cross violates both."""
    lower, upper = (jnp.where(jnp.abs(x) < NO_LIMIT, x, 0) for x in (problem.lower, problem.upper))
    crossed = (problem.lower > problem.upper) & (lower == problem.lower) & (upper == problem.upper)
    violation = jnp.where(crossed, lower - upper, 0)
    violation = jnp.where(side == VIOLATED, activity - upper, violation)
    violation = jnp.where(side == -VIOLATED, lower - activity, violation)
    return jnp.sum(soft_penalties(problem) * violation)


def smoothed_multipliers(gaps: jax.Array, problem: Problem, layout: Layout) -> jax.Array:
    """Of the rows of A and C, from their distances to the upper and the lower limit."""
    kappa, least = _barrier(problem, layout)
    pushes = kappa[None] / (least[None] + _opening(gaps, least))
    return pushes[0] - pushes[1]


def smoothed_penalty(gaps: jax.Array, problem: Problem, layout: Layout) -> jax.Array:
    """ρ times the slack variables, which smoothing keeps positive."""
    least = _barrier(problem, layout)[1]
    slacks = jnp.where(gaps < FAR_GAP, least[None] + _opening(-gaps, least), 0)
    return jnp.sum(soft_penalties(problem)[: len(least)] * slacks.sum(axis=0))


def _barrier(problem: Problem, layout: Layout) -> tuple[jax.Array, jax.Array]:
    """Each row's κ, and κ/ρ, which is the least value of its slack variables.

    A soft equality has two barriers where two one-sided rows have four, and comes to the same as
    those with half the κ.
    """
    rows = layout.p + layout.m
    kappa = jnp.where(problem.smoothing > 0, problem.smoothing, 1)
    kappa = jnp.where(jnp.arange(rows) < layout.p, kappa / 2, kappa)
    rho = soft_penalties(problem)[:rows]
    return kappa, jnp.where(rho > 0, kappa / jnp.where(rho > 0, rho, 1), 0)


def _opening(gap: jax.Array, least: jax.Array) -> jax.Array:
    """(gap + √(gap² + 4·least²)) / 2, a smooth max(gap, 0), without cancellation."""
    gap = jnp.where(least[None] > 0, gap, 1)  # A hard row's result is not used, but must be finite.
    inside = gap > 0
    larger = (jnp.where(inside, gap, -gap) + jnp.sqrt(gap**2 + 4 * least[None] ** 2)) / 2
    return jnp.where(inside, larger, least[None] ** 2 / larger)
