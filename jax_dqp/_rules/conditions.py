"""The reduced KKT conditions F(x, data) = 0 and the objective, as JAX functions.

Both exist to be differentiated, by `autodiff.py` and by JAX: their values come from a path. With
x = (z, y) and the constraints lower ≤ Gz ≤ upper, F has n entries for the variables and one for
each constraint:

    Pz + q + G'y           stationarity
    Gz - limit             for an active constraint, at the limit that its side names
    0                      for any other, whose multiplier is 0, or ±ρ if it is a violated soft row

With smoothing, every inequality that has a barrier counts as active, and lies a slack s(y) inside
its limit. Its entry is then Gz - limit + side·s(y).
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.ad_checkpoint import checkpoint_name

from jax_dqp._core.outcome import Outcome
from jax_dqp._core.problem import NO_LIMIT, Layout, Matrices, Matrix, Problem
from jax_dqp._rules import elastic
from jax_dqp._rules.matrix import join, matvec, transpose


def split(x: jax.Array, layout: Layout) -> tuple[jax.Array, jax.Array, jax.Array, jax.Array]:
    """z, lam, mu and mu_box, from x = (z, y). Without bounds, mu_box is n zeros."""
    n, p, m, boxed = layout
    z, lam, mu, mu_box = jnp.split(x, [n, n + p, n + p + m])
    return z, lam, mu, mu_box if boxed else jnp.zeros_like(z)


def is_active(side: jax.Array) -> jax.Array:
    """Which constraints are in the reduced system. A violated soft row is not."""
    return (side == 1) | (side == -1)


def conditions(x: jax.Array, problem: Problem, outcome: Outcome, layout: Layout) -> jax.Array:
    """F, of x's shape. Constraints outside the active set are masked, which keeps shapes static."""
    n, p, m, _ = layout
    P, A, C = _finite(problem.matrices)
    side, active = outcome.side, is_active(outcome.side)
    y = elastic.with_penalties(jnp.where(active, x[n:], 0), problem, side)
    z, lam, mu, mu_box = split(join([x[:n], y]), layout)
    stationarity = (matvec(P, z, n) + matvec(transpose(P), z, n)) / 2 + problem.q
    stationarity += matvec(transpose(A), lam, n) + matvec(transpose(C), mu, n) + mu_box

    values = _constraint_values(z, problem, layout)
    limit = jnp.where(side == 1, problem.upper, jnp.where(active, problem.lower, 0))
    residual = values - limit
    if problem.smoothing is not None:
        sign, index = side.astype(y.dtype), jnp.arange(len(y))
        hard_inequality = active & (outcome.softness > 0)  # Equal limits have no barrier.
        if problem.elastic is not None:
            # A soft row's multiplier can be too near ρ to tell its slack. So its condition is
            # turned around, to y = y(gaps), and scaled by the softness to keep K symmetric.
            gaps = _gaps(values, problem, outcome, layout)
            y_of_gaps = join([elastic.smoothed_multipliers(gaps, problem, layout), y[p + m :]])
            soft = (index < p + m) & (outcome.softness > 0)
            soft &= elastic.soft_penalties(problem) > 0
            residual = jnp.where(soft, outcome.softness * (y_of_gaps - y), residual)
            hard_inequality &= ~soft
        residual += sign * _smoothed_slack(sign * y, problem, hard_inequality)
    return join([stationarity, jnp.where(active, residual, 0)])


def objective(problem: Problem, outcome: Outcome, layout: Layout) -> jax.Array:
    """The value that the path found in float64, with the derivatives of the Lagrangian."""
    x, rest = outcome.x, outcome._replace(x=None)
    return keeping_rule(partial(_optimal_value, layout))(x, problem, rest)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _optimal_value(layout: Layout, x: jax.Array, problem: Problem, outcome: Outcome) -> jax.Array:
    return outcome.objective


@partial(_optimal_value.defjvp, symbolic_zeros=True)
def _optimal_value_jvp(layout: Layout, primals: Any, tangents: Any) -> Any:
    """The envelope theorem: where the Lagrangian is stationary in x, x's tangent adds nothing.

    It is left out there, since in float32 it would add the residual of F times K⁻¹. Smoothing
    makes the Lagrangian depend on the multipliers, and with soft rows on z as well.
    """
    x, problem, outcome = primals
    dx, d_problem, _ = tangents

    def lagrangian(arguments: tuple[jax.Array, Problem]) -> jax.Array:
        moving_x, data = arguments
        if problem.smoothing is None:
            return _lagrangian(x, data, outcome, layout)
        if problem.elastic is None:
            return _lagrangian(join([x[: layout.n], moving_x[layout.n :]]), data, outcome, layout)
        return _lagrangian(moving_x, data, outcome, layout)

    change = derivative_along(lagrangian, (x, problem), (dx, d_problem))
    return objective(problem, outcome._replace(x=x), layout), change


def derivative_along(function: Callable[[Any], jax.Array], point: Any, tangents: Any) -> jax.Array:
    """The derivative of `function` at the pytree `point`, along `tangents`.

    Unlike `jax.jvp`, it takes symbolic zeros and the tangents of integers, and holds those leaves
    constant. So a matrix that is not differentiated costs no outer product.
    """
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
        values = _constraint_values(z, problem, layout)
        penalty = elastic.exact_penalty(values, problem, outcome.side)
        if problem.smoothing is not None:
            gaps = _gaps(values, problem, outcome, layout)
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
    """`function`, wrapped so that its `custom_jvp` rule survives inside a `scan`.

    Differentiating a `scan` strips such rules from its body, and the next derivative is then
    silently wrong. A checkpoint shields them. It saves the function's results, and nothing that a
    rule makes of them: for a sparse matrix that is an entry for each example and stored value.
    """

    def named(*arguments: Any) -> Any:
        return jax.tree.map(lambda x: checkpoint_name(x, __name__), function(*arguments))

    policy = jax.checkpoint_policies.save_only_these_names(__name__)
    return jax.checkpoint(named, prevent_cse=False, policy=policy)


def zero_if_not_finite(values: jax.Array) -> jax.Array:
    """Replaces NaN and infinities by zero.

    A problem with such data fails, and its cotangent is then zero. That must give a gradient of
    zero, which zero times NaN would not.
    """
    return jnp.where(jnp.isfinite(values), values, 0)


def _finite(matrices: Matrices) -> Matrices:
    return Matrices(*(Matrix(zero_if_not_finite(x.values), x.indices) for x in matrices))


def _constraint_values(z: jax.Array, problem: Problem, layout: Layout) -> jax.Array:
    """Gz, of shape (constraints,)."""
    _, A, C = _finite(problem.matrices)
    return join([matvec(A, z, layout.p), matvec(C, z, layout.m), z[: layout.n * layout.boxed]])


def _gaps(values: jax.Array, problem: Problem, outcome: Outcome, layout: Layout) -> jax.Array:
    """upper - Gz and Gz - lower for the rows of A and C, of shape (2, p + m).

    The numbers are the path's, since these differences would cancel in float32. The derivatives
    are the formula's.
    """
    rows = layout.p + layout.m
    formula = jnp.stack([problem.upper - values, values - problem.lower])[:, :rows]
    return outcome.gaps.reshape(2, rows) + as_zero(formula)


def _smoothed_slack(multiplier: jax.Array, problem: Problem, inequality: jax.Array) -> jax.Array:
    """Each marked inequality's slack s at its nearer limit, from its multiplier's magnitude y.

    Limits a width w apart each have a barrier, so y = κ/s - κ/(w - s). With c = 2κ/w and
    r = √(c² + y²), the root of that is

        s = κ (1 + c / (r + y)) / (c + r),

    where nothing is subtracted, as it would be in limit - Gz. With one limit, c = 0 and s = κ/y.
    The other constraints get 0, and harmless numbers on the way keep their derivatives finite.
    """
    smoothed = inequality & (problem.smoothing > 0)
    kappa = jnp.where(smoothed, problem.smoothing, 1)
    multiplier = jnp.where(smoothed, multiplier, 1)
    two_sided = smoothed & (jnp.abs(problem.lower) < NO_LIMIT) & (jnp.abs(problem.upper) < NO_LIMIT)
    width = jnp.where(two_sided, problem.upper, 1) - jnp.where(two_sided, problem.lower, 0)
    central = jnp.where(two_sided, 2 * kappa / width, 0)  # Each multiplier midway between limits.
    # Dividing through by a constant keeps the squares within float32's range.
    scale = jax.lax.stop_gradient(central + multiplier)
    c, y = central / scale, multiplier / scale
    r = jnp.sqrt(c**2 + y**2)
    return jnp.where(smoothed, kappa / scale * (1 + c / (r + y)) / (c + r), 0)
