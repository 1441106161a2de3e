"""Hands a function the whole batch at once, under any nesting of `vmap`.

JAX's own batching would call the host once for each example, or copy what the examples share. A
path instead gets one call, in which it can see what is shared and factorise that once.
"""

from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax.custom_batching import custom_vmap

from jax_dqp._core.problem import Shape


def on_whole_batch(function: Callable[[Any, Shape], Any], arguments: Any) -> Any:
    """`function(arguments, batch shape)`, with no derivative.

    Each array that it gets has a leading axis for each `vmap`, of length one where the array is
    shared. Each that it returns has the batch's shape in front.
    """

    def for_batch(batch: Shape) -> Callable[[Any], Any]:
        """The call for this batch shape. Each `vmap` around it adds an axis, and starts again."""

        @custom_vmap
        def call(arguments: Any) -> Any:
            # Derivative rules run with the mesh named, even an empty one. Naming it everywhere
            # lets them find the traces that `jit` has cached.
            with jax.sharding.use_abstract_mesh(jax.sharding.get_abstract_mesh()):
                return function(arguments, batch)

        @call.def_vmap
        def _(size: int, batched: Sequence[Any], arguments: Any) -> Any:
            (is_mapped,) = batched
            expanded = jax.tree.map(lambda x, own: x if own else x[None], arguments, is_mapped)
            results = for_batch((size, *batch))(expanded)
            return results, jax.tree.map(lambda _: True, results)

        return call

    return for_batch(())(jax.lax.stop_gradient(arguments))
