"""The derivative rules: implicit differentiation of the reduced KKT conditions F(x, data) = 0.

F is written once, in JAX. A path only ever solves the QP and applies K⁻¹, with K = ∂F/∂x, so
derivatives of every order come from differentiating F.
"""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

from jax_dqp import _paths
from jax_dqp._core.outcome import Linearisation, Outcome
from jax_dqp._core.plan import Plan
from jax_dqp._core.problem import Guess, Problem
from jax_dqp._rules.conditions import conditions, is_held, keeping_rule
from jax_dqp._rules.sharding import vary, varying_axes
from jax_dqp._status import Status


def differentiable_solve(
    problem: Problem, guess: Guess | None, plan: Plan, forward_mode: bool
) -> Outcome:
    """Only `x` has derivatives."""
    # Under shard_map, a shared argument's gradient is then summed over the shards.
    problem, guess = vary((problem, guess), varying_axes((problem, guess)))
    x, outcome = _solve(plan, problem, jax.lax.stop_gradient(guess))
    return jax.lax.stop_gradient(outcome)._replace(x=x if forward_mode else _reverse_mode(x))


def has_point(outcome: Outcome) -> jax.Array:
    return outcome.status <= Status.INACCURATE.value


@jax.custom_vjp
def _reverse_mode(x: jax.Array) -> jax.Array:
    """The `custom_vjp` of `solve_qp`. It hands the cotangent to the transpose of `_tangent`.

    The outer products must stay outside it: `vmap` forms a `custom_vjp`'s gradient for each
    example before it sums them, which for a shared matrix takes batch × n² memory.
    """
    return x


_reverse_mode.defvjp(lambda x: (x, None), lambda _, cotangent: (cotangent,))


def _solve(plan: Plan, problem: Problem, guess: Guess | None) -> tuple[jax.Array, Outcome]:
    return keeping_rule(partial(_solve_by_path, plan))(problem, guess)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _solve_by_path(plan: Plan, problem: Problem, guess: Guess | None) -> tuple[jax.Array, Outcome]:
    outcome = _paths.solve(problem, guess, plan)
    return outcome.x, outcome._replace(x=None)


@partial(_solve_by_path.defjvp, symbolic_zeros=True)
def _(plan: Plan, primals: Any, tangents: Any) -> Any:
    x, outcome = _solve(plan, *primals)
    outcome = jax.lax.stop_gradient(outcome)
    dx = _tangent(x, primals[0], tangents[0], outcome, plan)
    zeros = jax.custom_derivatives.zero_from_primal(outcome, symbolic_zeros=True)
    return (x, outcome), (dx, zeros)


def _tangent(
    x: jax.Array, problem: Problem, tangents: Problem, outcome: Outcome, plan: Plan
) -> jax.Array:
    """-K⁻¹ ∂F. Its transpose is one solve with K, and then the paper's outer products."""
    layout, (arrays, tree) = plan.options.layout, jax.tree.flatten(problem)
    moving = {
        place: tangent
        for place, tangent in enumerate(jax.tree.leaves(tangents))
        if not isinstance(tangent, jax.custom_derivatives.SymbolicZero)
        and jnp.issubdtype(arrays[place].dtype, jnp.floating)
    }

    def of_data(moved: dict[int, jax.Array]) -> jax.Array:
        data = jax.tree.unflatten(tree, [moved.get(i, array) for i, array in enumerate(arrays)])
        return conditions(x, data, outcome, layout)

    def times_K(vector: jax.Array) -> jax.Array:
        return jax.jvp(lambda x: conditions(x, problem, outcome, layout), (x,), (vector,))[1]

    held = jnp.where(is_held(outcome.side), outcome.side, 0)
    at = Linearisation(problem.matrices, held, outcome.softness, has_point(outcome))

    def solve(_: Any, rhs: jax.Array) -> jax.Array:
        return _paths.apply_inverse(at, rhs, plan)

    _, change = jax.jvp(of_data, ({place: arrays[place] for place in moving},), (moving,))
    # With smoothed soft rows K is symmetric at the solution, but its own derivatives are not.
    symmetric = problem.smoothing is None or problem.elastic is None
    return jax.lax.custom_linear_solve(times_K, -change, solve, solve, symmetric=symmetric)
