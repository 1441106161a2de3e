"""The derivative rules: implicit differentiation of the reduced KKT conditions F(x, data) = 0.

F is written once, in JAX. A path only ever solves the QP and applies K⁻¹, with K = ∂F/∂x, so
derivatives of every order come from differentiating F.

The `custom_vjp` solves with K, and hands the result to F as its cotangent. JAX's transpose of F
then forms the paper's outer products. They must stay outside the rule: `vmap` forms a
`custom_vjp`'s gradient for each example before it sums them, which for a shared matrix would take
batch × n² memory.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

from jax_dqp import _paths
from jax_dqp._core.outcome import Linearisation, Outcome
from jax_dqp._core.plan import Plan
from jax_dqp._core.problem import Guess, Problem
from jax_dqp._crossing.sharding import vary, varying_axes
from jax_dqp._rules.conditions import conditions, derivative_along, is_held, keeping_rule
from jax_dqp._status import Status


def differentiable_solve(
    problem: Problem, guess: Guess | None, plan: Plan, forward_mode: bool
) -> Outcome:
    """Only `x` has derivatives."""
    # Under shard_map, a shared argument's gradient is then summed over the shards.
    problem, guess = vary((problem, guess), varying_axes((problem, guess)))
    x, outcome = _solve(plan, problem, jax.lax.stop_gradient(guess))
    outcome = jax.lax.stop_gradient(outcome)
    if not forward_mode:
        at = x, problem, outcome
        x = _implicit(plan, _residual(plan, *at), at)
    return outcome._replace(x=x)


def has_point(outcome: Outcome) -> jax.Array:
    return outcome.status <= Status.INACCURATE.value


def linearisation(problem: Problem, outcome: Outcome) -> Linearisation:
    held = jnp.where(is_held(outcome.side), outcome.side, 0)
    return Linearisation(problem.matrices, held, outcome.softness, has_point(outcome))


@partial(jax.custom_vjp, nondiff_argnums=(0,))
def _implicit(plan: Plan, residual: jax.Array, at: tuple[jax.Array, Problem, Outcome]) -> jax.Array:
    """The solution x, as a function of what moving the data leaves of F."""
    return at[0]


def _backward(plan: Plan, at: tuple[jax.Array, Problem, Outcome], cotangent: jax.Array) -> Any:
    return _inverse(plan, *at, -cotangent, transposed=True), None


_implicit.defvjp(lambda plan, residual, at: (at[0], at), _backward)


def _residual(plan: Plan, x: jax.Array, problem: Problem, outcome: Outcome) -> jax.Array:
    """F at the solution, which is zero, with its derivatives in the data."""
    return keeping_rule(partial(_zero_residual, plan))(x, problem, outcome)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _zero_residual(plan: Plan, x: jax.Array, problem: Problem, outcome: Outcome) -> jax.Array:
    # Not zeros_like: under vmap, JAX needs the value to be batched as its tangent is.
    return jnp.where(False, x, 0)


@partial(_zero_residual.defjvp, symbolic_zeros=True)
def _(plan: Plan, primals: Any, tangents: Any) -> Any:
    x, problem, outcome = primals
    return _residual(plan, *primals), _change(plan, x, problem, outcome, tangents[1])


def _solve(plan: Plan, problem: Problem, guess: Guess | None) -> tuple[jax.Array, Outcome]:
    """Its rule serves `forward_mode`, and the derivatives of the backward rule."""
    return keeping_rule(partial(_solve_by_path, plan))(problem, guess)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _solve_by_path(plan: Plan, problem: Problem, guess: Guess | None) -> tuple[jax.Array, Outcome]:
    outcome = _paths.solve(problem, guess, plan)
    return outcome.x, outcome._replace(x=None)


@partial(_solve_by_path.defjvp, symbolic_zeros=True)
def _(plan: Plan, primals: Any, tangents: Any) -> Any:
    x, outcome = _solve(plan, *primals)
    outcome = jax.lax.stop_gradient(outcome)
    at = x, primals[0], outcome
    dx = _inverse(plan, *at, -_change(plan, *at, tangents[0]))
    zeros = jax.custom_derivatives.zero_from_primal(outcome, symbolic_zeros=True)
    return (x, outcome), (dx, zeros)


def _change(
    plan: Plan, x: jax.Array, problem: Problem, outcome: Outcome, tangents: Problem
) -> jax.Array:
    """∂F/∂data times the data's tangents."""
    of_data = partial(conditions, x, outcome=outcome, layout=plan.options.layout)
    return derivative_along(of_data, problem, tangents)


def _inverse(
    plan: Plan,
    x: jax.Array,
    problem: Problem,
    outcome: Outcome,
    rhs: jax.Array,
    transposed: bool = False,
) -> jax.Array:
    """K⁻¹ rhs, or K⁻ᵀ rhs, with its derivatives."""
    of_x = partial(conditions, problem=problem, outcome=outcome, layout=plan.options.layout)
    # With smoothed soft rows K is symmetric at the solution, but its own derivatives are not.
    symmetric = problem.smoothing is None or problem.elastic is None

    def times_K(vector: jax.Array) -> jax.Array:
        if transposed and not symmetric:
            return jax.vjp(of_x, x)[1](vector)[0]
        return jax.jvp(of_x, (x,), (vector,))[1]

    at = linearisation(problem, outcome)

    def solve(_: Any, rhs: jax.Array) -> jax.Array:
        return _paths.apply_inverse(at, rhs, plan)

    return jax.lax.custom_linear_solve(times_K, rhs, solve, solve, symmetric=symmetric)
