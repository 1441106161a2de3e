"""What `solve_qp` returns, and a stand-in for it before the first solve."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import jax
import jax.numpy as jnp

from jax_dqp._crossing.sharding import vary, varying_axes
from jax_dqp._status import Status


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Solution:
    """A primal and dual solution: an immutable pytree of arrays.

    The multipliers satisfy `Pz + q + A'lam + C'mu + mu_box = 0`. Each is positive at an upper
    limit and negative at a lower one. The shapes are for n variables, p rows of `A` and m rows of
    `C`, and `jax.vmap` puts its axes before them. The first five fields are differentiable.
    From `minimize_quadratic`, the vectors are pytrees, and `objective` never has a penalty.

    Attributes:
        z: (n,). The minimiser.
        lam: (p,). The multipliers of the rows of `A`.
        mu: (m,). The multipliers of the rows of `C`.
        mu_box: (n,). The multipliers of `lb` and `ub`, or zeros if there are no bounds.
        objective: (). The optimal value, with the penalty of `elastic` and with no barrier.
        active: (m,). Whether each row of `C` is at a limit, or beyond it with `elastic`. It need
            have no multiplier: a slack counts as zero within 2e-6 of the row's terms in float32,
            and 1e-10 in float64.
        status: (). An integer that compares with `Status`.
        degenerate: (). Whether the derivative may be one-sided or a least-squares one, as where
            a constraint is weakly active, active rows are dependent, or `z` is not unique.
        primal_residual: (). The largest violation of a constraint.
        dual_residual: (). The largest entry of the sum above, in magnitude.
        duality_gap: (). The distance between the primal and the dual objective. These three are
            computed from the returned point, in the caller's units.

    Examples:
        >>> from jax_dqp import solve_qp
        >>> solution = solve_qp(1.0, jnp.array([-3.0]), C=jnp.eye(1), d=1.0)
        >>> solution.z.tolist(), solution.mu.tolist(), solution.active.tolist(), bool(solution.ok)
        ([1.0], [2.0], [True], True)
    """

    z: jax.Array
    lam: jax.Array
    mu: jax.Array
    mu_box: jax.Array
    objective: jax.Array
    active: jax.Array
    status: jax.Array
    degenerate: jax.Array
    primal_residual: jax.Array
    dual_residual: jax.Array
    duality_gap: jax.Array

    @property
    def ok(self) -> jax.Array:
        """Whether `status` is `Status.SOLVED`."""
        return self.status == Status.SOLVED.value


def cold_start(solve: Callable[..., Solution], *arguments: Any) -> Solution:
    """A warm start that knows nothing, to be the first carry of a `scan`. It solves nothing.

    Args:
        solve: A function that returns a `Solution`, such as one step of the loop.
        arguments: Any that it takes. Only the shapes and types of their arrays count.

    Returns:
        A `Solution` of zeros, like that of `solve(*arguments)`. Its status is `INACCURATE`.

    Examples:
        >>> from jax_dqp import solve_qp
        >>> def step(goal, previous=None):
        ...     return solve_qp(1.0, -goal, ub=1.0, warm_start=previous)
        >>> goals = jnp.array([[0.5], [2.0]])
        >>> first = cold_start(step, goals[0])
        >>> last, _ = jax.lax.scan(lambda last, goal: (step(goal, last), None), first, goals)
        >>> last.z.tolist()
        [1.0]
    """
    shapes = jax.eval_shape(lambda: solve(*arguments))
    if not isinstance(shapes, Solution):
        raise TypeError(f"cold_start needs a function that returns a Solution, not {shapes}.")
    zeros = jax.tree.map(lambda x: vary(jnp.zeros_like(x), varying_axes(x)), shapes)
    return replace(zeros, status=zeros.status + Status.INACCURATE.value)
