"""Hands a function the whole batch at once, under any nesting of `vmap`."""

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
        @custom_vmap
        def call(arguments: Any) -> Any:
            # Derivative rules run with the mesh named, even an empty one. Naming it everywhere
            # lets them find the traces that `jit` has cached.
            with jax.sharding.use_abstract_mesh(jax.sharding.get_abstract_mesh()):
                return function(arguments, batch)

        @call.def_vmap
        def _(size: int, batched: Sequence[Any], arguments: Any) -> Any:
            expanded = jax.tree.map(lambda x, own: x if own else x[None], arguments, batched[0])
            results = for_batch((size, *batch))(expanded)
            return results, jax.tree.map(lambda _: True, results)

        return call

    return for_batch(())(jax.lax.stop_gradient(arguments))
