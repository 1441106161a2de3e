"""The derivative rules: implicit differentiation of the reduced KKT conditions F(x, data) = 0.

F is written once, in JAX. The host only ever solves the QP and applies K⁻¹, with K = ∂F/∂x, so
derivatives of every order come from differentiating F.
"""

from functools import partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jax_dqp import _callbacks
from jax_dqp._assemble import split
from jax_dqp._host.batch import Linearisation
from jax_dqp._host.problem import (
    NO_LIMIT,
    Guess,
    Layout,
    Matrices,
    Matrix,
    Options,
    Problem,
    Result,
)
from jax_dqp._matrix import join, matvec, transpose
from jax_dqp._sharding import vary, varying_axes
from jax_dqp._status import Status


class _Data(NamedTuple):
    """What has a derivative."""

    values: tuple[jax.Array, ...]
    q: jax.Array
    lower: jax.Array
    upper: jax.Array
    smoothing: jax.Array | None


class _Fixed(NamedTuple):
    """What has none."""

    indices: tuple[jax.Array | None, ...]
    elastic: jax.Array | None
    guess: Guess | None


class _Static(NamedTuple):
    options: Options
    on_failure: _callbacks.OnFailure


class Outputs(NamedTuple):
    result: Result
    message: jax.Array


def differentiable_solve(
    problem: Problem,
    guess: Guess | None,
    options: Options,
    on_failure: _callbacks.OnFailure,
    forward_mode: bool,
) -> Outputs:
    # Under shard_map, a shared argument's gradient is then summed over the shards.
    problem, guess = vary((problem, guess), varying_axes((problem, guess)))
    values, indices = zip(*problem.matrices, strict=True)
    data = _Data(values, problem.q, problem.lower, problem.upper, problem.smoothing)
    fixed = jax.lax.stop_gradient(_Fixed(indices, problem.elastic, guess))
    rule = _solve_jvp if forward_mode else _solve_vjp
    x, (result, message) = rule(_Static(options, on_failure), data, fixed)
    return Outputs(jax.lax.stop_gradient(result)._replace(x=x), message)


def has_point(result: Result) -> jax.Array:
    return result.status <= Status.INACCURATE.value


def objective(problem: Problem, result: Result, layout: Layout) -> jax.Array:
    z, P = result.x[: layout.n], _finite(problem.matrices).P
    value = jnp.sum(z * (matvec(P, z, layout.n) / 2 + _zero_if_not_finite(problem.q)))
    # With this term it is the Lagrangian, whose gradient is the returned multipliers even where
    # they are not unique. The term is zero, so XLA need only compute its derivatives.
    residual = _conditions(result.x, problem, result.side, layout)[layout.n :]
    return value + _keeping_rule(_as_zero)(jnp.sum(result.x[layout.n :] * residual))


@jax.custom_jvp
def _as_zero(value: jax.Array) -> jax.Array:
    # Not zeros_like: under vmap, JAX needs the value to be batched as its tangent is.
    return jnp.where(False, value, 0)


_as_zero.defjvp(lambda primals, tangents: (_keeping_rule(_as_zero)(*primals), tangents[0]))


def _keeping_rule(function: Any) -> Any:
    """Differentiating a `scan` strips the `custom_jvp` rules from its body, and the next
    derivative is then silently wrong. A checkpoint shields them; this one recomputes nothing.
    """
    return jax.checkpoint(
        function, prevent_cse=False, policy=jax.checkpoint_policies.everything_saveable
    )


def _problem(data: _Data, fixed: _Fixed) -> Problem:
    matrices = Matrices(*map(Matrix, data.values, fixed.indices))
    return Problem(matrices, data.q, data.lower, data.upper, data.smoothing, fixed.elastic)


def _zero_if_not_finite(values: jax.Array) -> jax.Array:
    """A failed problem's gradient is zero, and zero times NaN is not."""
    return jnp.where(jnp.isfinite(values), values, 0)


def _finite(matrices: Matrices) -> Matrices:
    return Matrices(*(Matrix(_zero_if_not_finite(x.values), x.indices) for x in matrices))


def _conditions(x: jax.Array, problem: Problem, side: jax.Array, layout: Layout) -> jax.Array:
    """F. Constraints outside the active set are masked, which keeps shapes static."""
    n, p, m, boxed = layout
    P, A, C = _finite(problem.matrices)
    held = side != 0
    y = jnp.where(held, x[n:], 0)
    z, lam, mu, mu_box = split(join([x[:n], y]), layout)
    stationarity = (matvec(P, z, n) + matvec(transpose(P), z, n)) / 2 + problem.q
    stationarity += matvec(transpose(A), lam, n) + matvec(transpose(C), mu, n) + mu_box

    activity = join([matvec(A, z, p), matvec(C, z, m), z[: n * boxed]])
    target = jnp.where(side > 0, problem.upper, jnp.where(held, problem.lower, 0))
    if problem.smoothing is not None:
        sign = side.astype(y.dtype)
        target -= sign * _smoothed_slack(sign * y, problem, held & (jnp.arange(len(y)) >= p))
    return join([stationarity, jnp.where(held, activity - target, 0)])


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


def _inverse(x: jax.Array, problem: Problem, result: Result, options: Options) -> Any:
    """K⁻¹ as a linear function that JAX can transpose and differentiate."""
    at = Linearisation(problem.matrices, result.side, result.softness, has_point(result))
    conditions = partial(_conditions, problem=problem, side=result.side, layout=options.layout)
    return partial(
        jax.lax.custom_linear_solve,
        lambda vector: jax.jvp(conditions, (x,), (vector,))[1],
        solve=lambda _, rhs: _callbacks.apply_inverse(at, rhs, options),
        symmetric=True,
    )


def _solve_jvp(static: _Static, data: _Data, fixed: _Fixed) -> tuple[jax.Array, Outputs]:
    return _keeping_rule(partial(_solve_on_host, static))(data, fixed)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _solve_on_host(static: _Static, data: _Data, fixed: _Fixed) -> tuple[jax.Array, Outputs]:
    result, message = _callbacks.solve(_problem(data, fixed), fixed.guess, *static)
    return result.x, Outputs(result._replace(x=None), message)


@_solve_on_host.defjvp
def _(static: _Static, primals: tuple[_Data, _Fixed], tangents: tuple[_Data, _Fixed]) -> Any:
    (data, fixed), layout = primals, static.options.layout
    x, outputs = _solve_jvp(static, data, fixed)
    result = outputs.result
    _, change = jax.jvp(
        lambda data: _conditions(x, _problem(data, fixed), result.side, layout),
        (data,),
        (tangents[0],),
    )
    dx = _inverse(x, _problem(data, fixed), result, static.options)(-change)
    return (x, outputs), (dx, jax.tree.map(_zero_tangent, outputs))


def _zero_tangent(array: jax.Array) -> Any:
    if jnp.issubdtype(array.dtype, jnp.floating):
        return jnp.zeros_like(array)
    return jax.custom_derivatives.zero_from_primal(array)


@partial(jax.custom_vjp, nondiff_argnums=(0,))
def _solve_vjp(static: _Static, data: _Data, fixed: _Fixed) -> tuple[jax.Array, Outputs]:
    return _solve_jvp(static, data, fixed)


def _forward(static: _Static, data: _Data, fixed: _Fixed) -> Any:
    x, outputs = _solve_jvp(static, data, fixed)
    return (x, outputs), (x, outputs.result, data, fixed._replace(guess=None))


def _backward(static: _Static, saved: Any, cotangents: Any) -> tuple[_Data, None]:
    """The pullback of F is the paper's outer products; XLA drops those of fixed parameters."""
    x, result, data, fixed = saved
    layout = static.options.layout
    adjoint = _inverse(x, _problem(data, fixed), result, static.options)(cotangents[0])
    _, pullback = jax.vjp(
        lambda data: _conditions(x, _problem(data, fixed), result.side, layout), data
    )
    return pullback(-adjoint)[0], None


_solve_vjp.defvjp(_forward, _backward)
