"""The problem's own value at a solution.

The QP's objective has each square multiplied out, so adding the constant term to it would cancel.
"""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jax_dqp._arguments import as_matrix
from jax_dqp._core.problem import HARD, NO_LIMIT, Matrix
from jax_dqp._core.tolerances import NOISE
from jax_dqp._cvxpy.affine import Affine, added, apply
from jax_dqp._cvxpy.program import Cost, Sparse
from jax_dqp._rules.conditions import as_zero, zero_if_not_finite
from jax_dqp._rules.matrix import matvec
from jax_dqp._solution import Solution


class Call(NamedTuple):
    """What `solve_qp` was given."""

    values: Sequence[Any]  # The parameters' stored entries.
    arguments: Mapping[str, Any]
    elastic: Mapping[str, Any]
    smoothing: Any  # The κ of the point that is returned, or None without smoothing.


def value_of(cost: Cost, call: Call, solution: Solution) -> tuple[jax.Array, jax.Array | None]:
    """Also, for an objective that is a norm, the factor from the QP's duals to the problem's."""
    failed = jnp.isnan(solution.objective)
    # A failed example's gradient is zero, and zero times NaN is not.
    values, solution = jax.tree.map(_finite, (call.values, solution))
    z = solution.z

    def evaluated(function: Affine) -> Any:
        return apply(function, values, z.dtype)

    P, M = (_matrix(evaluated(x.values), x) for x in (cost.P, cost.M))
    q, c, offset = map(evaluated, (cost.q, cost.c, cost.offset))

    def placed(z: jax.Array) -> jax.Array:
        return added(np.zeros(len(q), z.dtype), [(cost.solved, z[: len(cost.solved)])])

    def at(z: jax.Array) -> jax.Array:
        x = placed(z)
        x = jnp.where(cost.is_substituted, matvec(M, x, len(q)) + c, x)
        return jnp.sum(x * (matvec(P, x, len(q)) / 2 + q)) + offset[0]

    value = at(z) + _constraint_terms(call, solution)
    if call.smoothing is not None:
        # With `exact_value`, only `solve_qp` has the point at which the derivatives are taken.
        value = jax.lax.stop_gradient(value) + as_zero(solution.objective + at(jnp.zeros_like(z)))
    if cost.norm is None:
        return jnp.where(failed, jnp.nan, value), None

    terms = matvec(M._replace(values=abs(M.values)), abs(placed(z)), len(q)) + abs(c)
    noise = (float(jnp.finfo(z.dtype).eps) + NOISE) * jnp.linalg.norm(terms) + NOISE * abs(z).max()
    # Where the norm is zero, so is one of its subgradients, and with that one every dual.
    is_zero = value <= noise**2
    norm = jnp.sqrt(jnp.where(is_zero, 1, value))
    weight, shift = evaluated(cost.norm)
    value = weight * jnp.where(is_zero, 0, norm) + shift
    return jnp.where(failed, jnp.nan, value), jnp.where(is_zero | failed, 0, weight / (2 * norm))


def _finite(values: jax.Array) -> jax.Array:
    return zero_if_not_finite(values) if jnp.issubdtype(values.dtype, jnp.floating) else values


def _matrix(values: Any, matrix: Sparse) -> Matrix:
    return Matrix(jnp.asarray(values), jnp.asarray(matrix.indices))


def _constraint_terms(call: Call, solution: Solution) -> jax.Array:
    """The soft rows' penalties, and zeros that make the value the Lagrangian.

    Its gradient is the returned multipliers, even where they are not unique.
    """
    z, arguments = solution.z, call.arguments
    lb, ub = (_finite(arguments[x]) if x in arguments else z for x in ("lb", "ub"))
    total = jnp.sum(solution.mu_box * as_zero(z - jnp.where(solution.mu_box > 0, ub, lb)))
    for name, side, multipliers in [("A", "b", solution.lam), ("C", "d", solution.mu)]:
        if name not in arguments:
            continue
        matrix, rows = as_matrix(name, arguments[name], len(z))
        assert matrix is not None
        excess = matvec(jax.tree.map(_finite, matrix), z, rows) - _finite(arguments[side])
        terms = multipliers * as_zero(excess)
        if name in call.elastic:
            # A soft row has two barriers, and each adds κ to ρ times its slack variables.
            barriers = 0 if call.smoothing is None else 2 * call.smoothing.astype(z.dtype)
            is_soft = (call.elastic[name] < HARD) & (abs(arguments[side]) < NO_LIMIT)
            terms = jnp.where(is_soft, multipliers * excess + barriers, terms)
        total += terms.sum()
    return total
