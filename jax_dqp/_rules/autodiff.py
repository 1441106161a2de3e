"""The derivative rules: implicit differentiation of the reduced KKT conditions F(x, data) = 0.

Here x = (z, y) is the solution with its multipliers. With K = ∂F/∂x,

    the tangent of x is      dx = -K⁻¹ (∂F/∂data) d(data),
    and a cotangent g gives  (∂F/∂data)' (-K⁻ᵀ g).

F is written once, in `conditions.py`. A path only ever solves the QP and applies K⁻¹, so
derivatives of every order come from differentiating F.

The `custom_vjp` solves with K, and hands the result to F as its cotangent. JAX's transpose of F
then forms the paper's outer products. They must stay outside the rule: `vmap` forms a
`custom_vjp`'s gradient for each example before it sums them, which for a shared matrix would take
batch × n² memory.
"""

from functools import partial
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp

from jax_dqp import _paths
from jax_dqp._core.outcome import Linearisation, Outcome
from jax_dqp._core.plan import Plan
from jax_dqp._core.problem import Guess, Problem
from jax_dqp._crossing.sharding import alike
from jax_dqp._rules.conditions import conditions, derivative_along, is_active, keeping_rule
from jax_dqp._status import Status

# A warm start, or the problem's own outcome if only its derivatives are still needed.
Start: TypeAlias = Guess | Outcome | None


class _Solved(NamedTuple):
    """A problem and its solution: where F and its derivatives are evaluated."""

    x: jax.Array  # (n + constraints,). It has derivatives, so it is kept apart from the outcome.
    problem: Problem
    outcome: Outcome  # Constant, and without its x.


def differentiable_solve(problem: Problem, start: Start, plan: Plan, forward_mode: bool) -> Outcome:
    """Solves the problem. Of the outcome's fields, only `x` has derivatives."""
    # Under shard_map, a shared argument's gradient is then summed over the shards.
    problem, start = alike((problem, start))
    x, outcome = _solve(plan, problem, jax.lax.stop_gradient(start))
    outcome = jax.lax.stop_gradient(outcome)
    if not forward_mode:  # JAX cannot apply forward mode to a `custom_vjp`.
        at = _Solved(x, problem, outcome)
        x = _implicit(plan, _residual(plan, at), at)
    return outcome._replace(x=x)


def has_point(outcome: Outcome) -> jax.Array:
    """Whether the solve gave a point, even an inaccurate one."""
    return outcome.status <= Status.INACCURATE.value


def linearisation(problem: Problem, outcome: Outcome) -> Linearisation:
    """What a path needs to apply K⁻¹ at this outcome."""
    side = jnp.where(is_active(outcome.side), outcome.side, 0)
    return Linearisation(problem.matrices, side, outcome.softness, has_point(outcome))


@partial(jax.custom_vjp, nondiff_argnums=(0,))
def _implicit(plan: Plan, residual: jax.Array, at: _Solved) -> jax.Array:
    """The solution x, as a function of the residual F(x, data).

    If a change in the data makes the residual dF, then x must move by -K⁻¹ dF to cancel it. So the
    whole cotangent goes to `residual`, and none to `at`.
    """
    return at.x


def _backward(plan: Plan, at: _Solved, cotangent: jax.Array) -> Any:
    return _inverse(plan, at, -cotangent, transposed=True), None


_implicit.defvjp(lambda plan, residual, at: (at.x, at), _backward)


def _residual(plan: Plan, at: _Solved) -> jax.Array:
    """F at the solution, with its derivatives in the data. It is zero, and so is not computed."""
    return keeping_rule(partial(_zero_residual, plan))(at)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _zero_residual(plan: Plan, at: _Solved) -> jax.Array:
    # Not zeros_like: under vmap, JAX needs the value to be batched as its tangent is.
    return jnp.where(False, at.x, 0)


@partial(_zero_residual.defjvp, symbolic_zeros=True)
def _residual_jvp(plan: Plan, primals: tuple[_Solved], tangents: tuple[_Solved]) -> Any:
    (at,), (d_at,) = primals, tangents
    return _residual(plan, at), _change_in_residual(plan, at, d_at.problem)


def _solve(plan: Plan, problem: Problem, start: Start) -> tuple[jax.Array, Outcome]:
    """x, and the rest of the outcome.

    x has the tangent -K⁻¹ dF. That serves `forward_mode`, and also higher derivatives in reverse
    mode, since the backward rule itself depends on x.
    """
    return keeping_rule(partial(_solve_by_path, plan))(problem, start)


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _solve_by_path(plan: Plan, problem: Problem, start: Start) -> tuple[jax.Array, Outcome]:
    outcome = start if isinstance(start, Outcome) else _paths.solve(problem, start, plan)
    return outcome.x, outcome._replace(x=None)


@partial(_solve_by_path.defjvp, symbolic_zeros=True)
def _solve_jvp(plan: Plan, primals: Any, tangents: Any) -> Any:
    (problem, start), (d_problem, _) = primals, tangents
    x, outcome = _solve(plan, problem, start)
    outcome = jax.lax.stop_gradient(outcome)
    at = _Solved(x, problem, outcome)
    dx = _inverse(plan, at, -_change_in_residual(plan, at, d_problem))
    zeros = jax.custom_derivatives.zero_from_primal(outcome, symbolic_zeros=True)
    return (x, outcome), (dx, zeros)


def _change_in_residual(plan: Plan, at: _Solved, d_problem: Problem) -> jax.Array:
    """dF = (∂F/∂data) d(data), with x fixed."""
    of_data = partial(conditions, at.x, outcome=at.outcome, layout=plan.options.layout)
    return derivative_along(of_data, at.problem, d_problem)


def _inverse(plan: Plan, at: _Solved, rhs: jax.Array, transposed: bool = False) -> jax.Array:
    """K⁻¹ rhs, or K⁻ᵀ rhs, with its derivatives.

    A path computes the value. `custom_linear_solve` derives the rest from the product with K, by
    d(K⁻¹ rhs) = K⁻¹ (d rhs - dK K⁻¹ rhs).
    """
    x, problem, outcome = at
    of_x = partial(conditions, problem=problem, outcome=outcome, layout=plan.options.layout)
    # With smoothed soft rows K is symmetric at the solution, but its own derivatives are not.
    symmetric = problem.smoothing is None or problem.elastic is None

    def times_K(vector: jax.Array) -> jax.Array:
        if transposed and not symmetric:
            _, times_transpose = jax.vjp(of_x, x)
            return times_transpose(vector)[0]
        return jax.jvp(of_x, (x,), (vector,))[1]

    K = linearisation(problem, outcome)

    def solve(_: Any, rhs: jax.Array) -> jax.Array:
        return _paths.apply_inverse(K, rhs, plan)

    return jax.lax.custom_linear_solve(times_K, rhs, solve, solve, symmetric=symmetric)
