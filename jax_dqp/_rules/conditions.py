"""The reduced KKT conditions F(x, data) = 0 and the objective, as JAX functions."""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.ad_checkpoint import checkpoint_name

from jax_dqp._assemble import split
from jax_dqp._core.outcome import Outcome
from jax_dqp._core.problem import NO_LIMIT, Layout, Matrices, Matrix, Problem
from jax_dqp._rules import elastic
from jax_dqp._rules.matrix import join, matvec, transpose


def is_held(side: jax.Array) -> jax.Array:
    """Which constraints are in the reduced system."""
    return (side == 1) | (side == -1)


def conditions(x: jax.Array, problem: Problem, outcome: Outcome, layout: Layout) -> jax.Array:
    """F. Constraints outside the active set are masked, which keeps shapes static."""
    n, p, m, _ = layout
    P, A, C = _finite(problem.matrices)
    side, held = outcome.side, is_held(outcome.side)
    y = elastic.with_penalties(jnp.where(held, x[n:], 0), problem, side)
    z, lam, mu, mu_box = split(join([x[:n], y]), layout)
    stationarity = (matvec(P, z, n) + matvec(transpose(P), z, n)) / 2 + problem.q
    stationarity += matvec(transpose(A), lam, n) + matvec(transpose(C), mu, n) + mu_box

    activity = _activity(z, problem, layout)
    unmet = activity - jnp.where(side == 1, problem.upper, jnp.where(held, problem.lower, 0))
    if problem.smoothing is not None:
        sign, index = side.astype(y.dtype), jnp.arange(len(y))
        by_multiplier = held & (index >= p)
        if problem.elastic is not None:
            # A soft row's multiplier can be too near ρ to tell its slack, so start from the gaps.
            gaps = _gaps(activity, problem, outcome, layout)
            wanted = join([elastic.smoothed_multipliers(gaps, problem, layout), y[p + m :]])
            by_gaps = (index < p + m) & (outcome.softness > 0)
            by_gaps &= elastic.soft_penalties(problem) > 0
            unmet = jnp.where(by_gaps, outcome.softness * (wanted - y), unmet)
            by_multiplier &= ~by_gaps
        unmet += sign * _smoothed_slack(sign * y, problem, by_multiplier)
    return join([stationarity, jnp.where(held, unmet, 0)])


def objective(problem: Problem, outcome: Outcome, layout: Layout) -> jax.Array:
    """The value that the path found in float64, with the derivatives of the Lagrangian."""
    x, rest = outcome.x, outcome._replace(x=None)
    return keeping_rule(partial(_optimal_value, layout))(x, problem, rest)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _optimal_value(layout: Layout, x: jax.Array, problem: Problem, outcome: Outcome) -> jax.Array:
    return outcome.objective


@partial(_optimal_value.defjvp, symbolic_zeros=True)
def _(layout: Layout, primals: Any, tangents: Any) -> Any:
    """The envelope theorem: where the Lagrangian is stationary in x, x's tangent adds nothing.

    It is left out there, since in float32 it would add the residual of F times K⁻¹. Smoothing
    makes the Lagrangian depend on the multipliers, and with soft rows on z as well.
    """
    (x, problem, outcome), (dx, d_problem, _), n = primals, tangents, layout.n

    def lagrangian(moving: tuple[jax.Array, Problem]) -> jax.Array:
        moved, data = moving
        if problem.smoothing is None:
            moved = x
        elif problem.elastic is None:
            moved = join([x[:n], moved[n:]])
        return _lagrangian(moved, data, outcome, layout)

    change = derivative_along(lagrangian, (x, problem), (dx, d_problem))
    return objective(problem, outcome._replace(x=x), layout), change


def derivative_along(function: Callable[[Any], jax.Array], point: Any, tangents: Any) -> jax.Array:
    """`jax.jvp` for a pytree whose tangents may be symbolic zeros, or belong to integers."""
    arrays, tree = jax.tree.flatten(point)
    moving = {
        place: tangent
        for place, tangent in enumerate(jax.tree.leaves(tangents))
        if not isinstance(tangent, jax.custom_derivatives.SymbolicZero)
        and jnp.issubdtype(arrays[place].dtype, jnp.floating)
    }

    def of_moving(moved: dict[int, jax.Array]) -> jax.Array:
        return function(jax.tree.unflatten(tree, [moved.get(i, x) for i, x in enumerate(arrays)]))

    return jax.jvp(of_moving, ({place: arrays[place] for place in moving},), (moving,))[1]


def _lagrangian(x: jax.Array, problem: Problem, outcome: Outcome, layout: Layout) -> jax.Array:
    """½z'Pz + q'z + penalties + y'F_y, where F_y is the constraints' part of F.

    The last term is zero. It makes the gradient in the limits the returned multipliers, even
    where those are not unique.
    """
    n = layout.n
    z, P = x[:n], _finite(problem.matrices).P
    value = jnp.sum(z * (matvec(P, z, n) / 2 + zero_if_not_finite(problem.q)))
    if problem.elastic is not None:
        activity = _activity(z, problem, layout)
        penalty = elastic.exact_penalty(activity, problem, outcome.side)
        if problem.smoothing is not None:
            gaps = _gaps(activity, problem, outcome, layout)
            smoothed = elastic.smoothed_penalty(gaps, problem, layout)
            penalty = jnp.where(problem.smoothing > 0, smoothed, penalty)
        value += penalty
    return value + jnp.sum(x[n:] * as_zero(conditions(x, problem, outcome, layout)[n:]))


def as_zero(value: jax.Array) -> jax.Array:
    """Zero, with the derivatives of `value`."""
    return keeping_rule(_as_zero)(value)


@jax.custom_jvp
def _as_zero(value: jax.Array) -> jax.Array:
    # Not zeros_like: under vmap, JAX needs the value to be batched as its tangent is.
    return jnp.where(False, value, 0)


_as_zero.defjvp(lambda primals, tangents: (as_zero(*primals), tangents[0]))


def keeping_rule(function: Any) -> Any:
    """Differentiating a `scan` strips the `custom_jvp` rules from its body, and the next
    derivative is then silently wrong. A checkpoint shields them.

    It saves the function's results, and nothing that a rule makes of them: for a sparse matrix
    that would be an entry for each example and stored value.
    """

    def named(*arguments: Any) -> Any:
        return jax.tree.map(lambda x: checkpoint_name(x, __name__), function(*arguments))

    policy = jax.checkpoint_policies.save_only_these_names(__name__)
    return jax.checkpoint(named, prevent_cse=False, policy=policy)


def zero_if_not_finite(values: jax.Array) -> jax.Array:
    """A failed problem's gradient is zero, and zero times NaN is not."""
    return jnp.where(jnp.isfinite(values), values, 0)


def _finite(matrices: Matrices) -> Matrices:
    return Matrices(*(Matrix(zero_if_not_finite(x.values), x.indices) for x in matrices))


def _activity(z: jax.Array, problem: Problem, layout: Layout) -> jax.Array:
    _, A, C = _finite(problem.matrices)
    return join([matvec(A, z, layout.p), matvec(C, z, layout.m), z[: layout.n * layout.boxed]])


def _gaps(activity: jax.Array, problem: Problem, outcome: Outcome, layout: Layout) -> jax.Array:
    """The solver's values, which suffered no cancellation, with the derivatives of the formula."""
    rows = layout.p + layout.m
    formula = jnp.stack([problem.upper - activity, activity - problem.lower])[:, :rows]
    return outcome.gaps.reshape(2, rows) + as_zero(formula)


def _smoothed_slack(push: jax.Array, problem: Problem, inequality: jax.Array) -> jax.Array:
    """The slack s at the nearer limit, given the net multiplier κ/s - κ/(width - s).

    Recovering s from the multiplier avoids the cancellation in `limit - activity`. With a single
    limit this is κ / push.
    """
    smoothed = inequality & (problem.smoothing > 0)
    kappa = jnp.where(smoothed, problem.smoothing, 1)
    push = jnp.where(smoothed, push, 1)
    two_sided = smoothed & (jnp.abs(problem.lower) < NO_LIMIT) & (jnp.abs(problem.upper) < NO_LIMIT)
    width = jnp.where(two_sided, problem.upper, 1) - jnp.where(two_sided, problem.lower, 0)
    central = jnp.where(two_sided, 2 * kappa / width, 0)  # Each multiplier midway between limits.
    # Dividing through by a constant keeps the squares within float32's range.
    size = jax.lax.stop_gradient(central + push)
    central, push = central / size, push / size
    root = jnp.sqrt(central**2 + push**2)
    return jnp.where(smoothed, kappa / size * (1 + central / (root + push)) / (central + root), 0)
