"""Between the caller's pytrees and the flat vectors of a QP. Leaves count in JAX's own order."""

import itertools
from typing import Any

import jax
import jax.numpy as jnp

from jax_dqp._arguments import as_array
from jax_dqp._crossing.types import DType, PyTree
from jax_dqp._rules.matrix import join


def size_of(shapes: PyTree) -> int:
    return sum(leaf.size for leaf in jax.tree.leaves(shapes))


def flattened(name: str, prefix: PyTree, shapes: PyTree, absent: float, dtype: DType) -> jax.Array:
    """A prefix of the tree `shapes`, broadcast to it, as one vector. None stands for `absent`."""

    def broadcast(value: Any, subtree: PyTree) -> Any:
        array = jnp.asarray(as_array(name, absent if value is None else value), dtype)
        return jax.tree.map(lambda leaf: jnp.broadcast_to(array, leaf.shape).ravel(), subtree)

    try:
        parts = jax.tree.map(broadcast, prefix, shapes, is_leaf=lambda x: x is None)
    except ValueError as error:
        other = "a Solution" if name == "warm_start" else "a scalar"
        raise ValueError(
            f"{name} must be {other}, or a prefix of a tree with the shapes "
            f"{jax.tree.map(jnp.shape, shapes)}. A list counts as a tree, so wrap its numbers in "
            f"jnp.array. Use jax.vmap for a batch. {error}"
        ) from None
    return join([jnp.zeros(0, dtype), *jax.tree.leaves(parts)])


def unflattened(vector: jax.Array, shapes: PyTree, cast: bool = True) -> Any:
    """The vector as a tree with these shapes and, if `cast`, these types."""
    leaves, tree = jax.tree.flatten(shapes)
    edges = list(itertools.accumulate(leaf.size for leaf in leaves))
    arrays = [
        part.reshape(leaf.shape).astype(leaf.dtype if cast else part.dtype)
        for part, leaf in zip(jnp.split(vector, edges[:-1]), leaves, strict=False)
    ]
    return jax.tree.unflatten(tree, arrays)
