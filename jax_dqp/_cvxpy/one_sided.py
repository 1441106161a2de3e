"""Gives a layer's results their one-sided derivatives in the weights that are lost (`weights.py`).

The results themselves, and their derivatives in everything else, are those of the given QP, in
which `build_qp` holds the lost weights constant. This file adds zeros to them, whose derivative in
those weights is that of a second QP. So the second QP is traced only if weights are differentiated,
and solved only if one of them is lost.
"""

from collections.abc import Callable
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.custom_batching import custom_vmap
from jax.custom_derivatives import SymbolicZero, zero_from_primal

from jax_dqp._crossing.sharding import vary, varying_axes
from jax_dqp._cvxpy.evaluation import BuiltQP
from jax_dqp._rules.conditions import keeping_rule
from jax_dqp._rules.failures import is_staged


def with_one_sided_derivatives(
    results: Any, qp: BuiltQP, nearby: Callable[[Any, Any], Any], context: Any
) -> Any:
    """`results`, a tree of floating arrays, with derivatives in `qp.weights` where they are lost.

    `nearby(weights, context)` gives the same tree for the second QP, and must allow forward mode.
    It may close over no traced value: those go in the tree `context`.
    """
    if not any(isinstance(x, jax.core.Tracer) for x in qp.weights.values()):
        return results
    is_needed = _in_any_example(jnp.stack([x.any() for x in qp.lost.values()]).any())
    if not isinstance(is_needed, jax.core.Tracer) and not is_needed:
        return results
    leaves, tree = jax.tree.flatten(context)
    arrays = {i: x for i, x in enumerate(leaves) if isinstance(x, jax.Array)}
    constants = [None if i in arrays else x for i, x in enumerate(leaves)]

    def of_arrays(weights: Any, arrays: dict[int, jax.Array]) -> Any:
        whole = [arrays.get(i, x) for i, x in enumerate(constants)]
        return nearby(weights, jax.tree.unflatten(tree, whole))

    # Under `shard_map`, a shared weight's gradient must be summed outside the rule's branch, which
    # only some shards take.
    operands = qp.weights, qp.lost, arrays, jax.lax.stop_gradient(results)
    operands = vary(operands, varying_axes(operands))
    zeros = partial(_zeros, of_arrays)
    return jax.tree.map(
        jnp.add, results, (keeping_rule(zeros) if is_staged() else zeros)(is_needed, *operands)
    )


@partial(jax.custom_jvp, nondiff_argnums=(0,))
def _zeros(nearby: Any, is_needed: Any, weights: Any, lost: Any, context: Any, like: Any) -> Any:
    # Not zeros_like: under vmap, JAX needs the value to be batched as its tangent is.
    return jax.tree.map(lambda x: jnp.where(False, x, 0), like)


@partial(_zeros.defjvp, symbolic_zeros=True)
def _zeros_jvp(nearby: Any, primals: Any, tangents: Any) -> Any:
    is_needed, weights, lost, context, like = primals
    zeros = _zeros(nearby, *primals)
    moving = {i: x for i, x in tangents[1].items() if not isinstance(x, SymbolicZero)}
    if not moving:
        return zeros, zero_from_primal(zeros, symbolic_zeros=True)

    def change(moving: dict[int, jax.Array]) -> Any:
        point = {i: weights[i] for i in moving}
        direction = {i: jnp.where(lost[i], x, 0) for i, x in moving.items()}
        _, changes = jax.jvp(lambda own: nearby(weights | own, context), (point,), (direction,))
        # A failed problem has NaN for its results, and a gradient of zero.
        changes = jax.tree.map(lambda x, change: jnp.where(jnp.isnan(x), 0, change), like, changes)
        return vary(changes, varying_axes(like))

    def if_needed(moving: dict[int, jax.Array]) -> Any:
        return jax.lax.cond(is_needed, change, lambda _: jax.tree.map(jnp.zeros_like, like), moving)

    if not isinstance(is_needed, jax.core.Tracer):
        return zeros, change(moving)
    # Without the checkpoint, the branch that is not taken would fill the other's residuals.
    return zeros, jax.checkpoint(if_needed, prevent_cse=False)(moving)


@custom_vmap
def _in_any_example(flag: jax.Array) -> jax.Array:
    """One flag for a whole batch. With one for each example, a `cond` would run both branches."""
    return flag


_in_any_example.def_vmap(lambda size, batched, flags: (_in_any_example(flags.any()), False))
