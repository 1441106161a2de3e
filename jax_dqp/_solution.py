"""What `solve_qp` returns."""

from dataclasses import dataclass

import jax

from jax_dqp._status import Status


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class Solution:
    """A primal and dual solution: an immutable pytree of arrays.

    The multipliers satisfy `Pz + q + A'lam + C'mu + mu_box = 0`. Each is positive at an upper
    limit and negative at a lower one.

    Attributes:
        z: The minimiser. Differentiable.
        lam: The multipliers of the rows of `A`. Differentiable.
        mu: The multipliers of the rows of `C`. Differentiable.
        mu_box: The multipliers of `lb` and `ub`, one per variable. Differentiable.
        objective: The optimal value. Differentiable.
        active: Which rows of `C` are at a limit.
        status: Integers that compare with `Status`.
        degenerate: The derivative may be one-sided, or a least-squares one.
        primal_residual: The largest violation of a constraint.
        dual_residual: The largest entry of the sum above.
        duality_gap: The distance between the primal and the dual objective.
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
