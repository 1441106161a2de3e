"""The value of the user's objective at a solution, which `Layer.solve` reports.

This is the last part of a call. The objective that `solve_qp` reports has each square multiplied
out and lacks the constant term. Adding that term back would cancel: for ‖z - y‖² near zero, it
would leave the rounding error of ‖y‖². So the value is computed again, from the residuals.
"""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jax_dqp._arguments import as_matrix
from jax_dqp._core.problem import HARD, NO_LIMIT, Matrix
from jax_dqp._core.tolerances import NOISE
from jax_dqp._cvxpy.affine import Addend, AffineMap, add_at, evaluate
from jax_dqp._cvxpy.evaluation import BuiltQP
from jax_dqp._cvxpy.program import Objective, SparseMap
from jax_dqp._rules.conditions import as_zero, zero_if_not_finite
from jax_dqp._rules.matrix import matvec
from jax_dqp._solution import Solution


class Call(NamedTuple):
    """What `solve_qp` was given."""

    qp: BuiltQP
    elastic: Mapping[str, Any]  # Its `elastic` argument: each row's penalty ρ, under "A" and "C".
    # The κ of the point that it returns: None without smoothing, and 0 with `exact_value`.
    smoothing: Any


class ObjectiveValue(NamedTuple):
    value: jax.Array  # NaN if the solve failed.
    dual_factor: jax.Array | None  # For a norm, the problem's duals over the QP's multipliers.


def objective_value(objective: Objective, call: Call, solution: Solution) -> ObjectiveValue:
    """f = ½ x'Px + q'x + offset plus the soft rows' penalties, at the model's variables x.

    If the objective is a·‖r‖ + b, then f is ‖r‖² and the value is a·√f + b. By the chain rule its
    duals are the QP's multipliers times a / (2√f).
    """
    failed = jnp.isnan(solution.objective)
    # A failed example's gradient must be zero, and zero times NaN is not.
    entries, finite = jax.tree.map(_finite, (call.qp.entries, solution))
    z = finite.z

    def vector(function: AffineMap) -> Any:
        return evaluate(function, entries, z.dtype)

    def matrix(function: SparseMap) -> Matrix:
        return Matrix(jnp.asarray(vector(function.values)), jnp.asarray(function.indices))

    P, M = matrix(objective.P), matrix(objective.M)
    q, c, offset = vector(objective.q), vector(objective.c), vector(objective.offset)
    n = len(q)

    def in_model(point: jax.Array) -> jax.Array:
        """A point of the QP in the model's numbering, with zeros for removed variables."""
        solved = Addend(objective.solved, point[: len(objective.solved)])
        return add_at(np.zeros(n, point.dtype), [solved])

    def cost_at(point: jax.Array) -> jax.Array:
        solved = in_model(point)
        x = jnp.where(objective.is_substituted, matvec(M, solved, n) + c, solved)
        return jnp.sum(x * (matvec(P, x, n) / 2 + q)) + offset[0]

    f = cost_at(z) + _constraint_terms(call, finite)
    if call.smoothing is not None:
        # With `exact_value`, the derivatives are those of a smoothed point that only `solve_qp`
        # has. So they come from its objective, plus the constant term, which is the cost at 0.
        f = jax.lax.stop_gradient(f) + as_zero(finite.objective + cost_at(jnp.zeros_like(z)))
    if objective.norm is None:
        return ObjectiveValue(jnp.where(failed, jnp.nan, f), None)

    # The norm counts as zero within the error of r = Mx + c: its rounding, relative to
    # |M||x| + |c|, and the error of the solve. Below that, the duals would be noise over noise.
    magnitude = matvec(M._replace(values=abs(M.values)), abs(in_model(z)), n) + abs(c)
    relative_error = float(jnp.finfo(z.dtype).eps) + NOISE
    noise = relative_error * jnp.linalg.norm(magnitude) + NOISE * abs(z).max()
    # Where the norm is zero, so is one of its subgradients, and with that one every dual.
    is_zero = f <= noise**2
    norm = jnp.sqrt(jnp.where(is_zero, 1, f))
    a, b = vector(objective.norm)
    value = a * jnp.where(is_zero, 0, norm) + b
    return ObjectiveValue(
        jnp.where(failed, jnp.nan, value), jnp.where(is_zero | failed, 0, a / (2 * norm))
    )


def _finite(values: jax.Array) -> jax.Array:
    """With zero for each NaN and infinity. Integers and booleans pass through."""
    return zero_if_not_finite(values) if jnp.issubdtype(values.dtype, jnp.floating) else values


def _constraint_terms(call: Call, solution: Solution) -> jax.Array:
    """Σ y·(Gz - h) over all constraints, for their multipliers y: the rest of the Lagrangian.

    For a soft row, that term is its penalty, ρ times its violation. For a hard constraint it is
    zero, and only its derivatives are added. They make the value's gradient in the limits follow
    the multipliers that were returned, even where those are not unique.
    """
    z, data = solution.z, call.qp.data
    lb, ub = (z if limit is None else _finite(limit) for limit in (data.lb, data.ub))
    active_bound = jnp.where(solution.mu_box > 0, ub, lb)
    total = jnp.sum(solution.mu_box * as_zero(z - active_bound))
    for name, given, h, y in [
        ("A", data.A, data.b, solution.lam),
        ("C", data.C, data.d, solution.mu),
    ]:
        if given is None:
            continue
        G, row_count = as_matrix(name, given, len(z))
        assert G is not None
        residual = matvec(jax.tree.map(_finite, G), z, row_count) - _finite(h)
        terms = y * as_zero(residual)
        if name in call.elastic:
            # Under smoothing a soft row has two barriers, and its penalty is y·residual + 2κ.
            barriers = 0 if call.smoothing is None else 2 * call.smoothing.astype(z.dtype)
            is_soft = (call.elastic[name] < HARD) & (abs(h) < NO_LIMIT)
            terms = jnp.where(is_soft, y * residual + barriers, terms)
        total += terms.sum()
    return total
