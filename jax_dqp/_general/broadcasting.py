"""Picks one example, or a bundle of them, out of the arrays of a batch.

Every array has one leading axis for each `vmap`, of length one where the examples share it. `batch`
is the full shape of those axes, and an example's index is its flat position in that shape. A *tree*
is an array, None, or a named tuple of trees.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from jax_dqp._core.problem import Array, Shape


def map_arrays(function: Callable[[Array], Array], tree: Any) -> Any:
    """The tree with `function` applied to each array, as `jax.tree.map` would give it."""
    if isinstance(tree, tuple):
        return type(tree)(*[map_arrays(function, part) for part in tree])
    return None if tree is None else function(tree)


def example(tree: Any, batch: Shape, index: int) -> Any:
    """Views of one example's arrays, without the batch's axes."""
    position = np.unravel_index(index, batch) if batch else ()

    def select(array: Array) -> Array:
        return array[tuple(min(i, n - 1) for i, n in zip(position, array.shape, strict=False))]

    return map_arrays(select, tree)


def as_bundle(tree: Any, batch: Shape, indices: Array) -> Any:
    """The vectors of the examples with these ascending indices, as (length, examples).

    A shared vector is repeated for each example.
    """

    def select(array: Array) -> Array:
        own_batch, rest = array.shape[: len(batch)], array.shape[len(batch) :]
        flat = array.reshape(math.prod(own_batch), *rest)
        consecutive = indices[-1] - indices[0] == len(indices) - 1
        if own_batch == batch and consecutive:  # A slice needs no copy.
            return flat[indices[0] : indices[-1] + 1].T
        rows = owners(own_batch, batch)[indices] if len(flat) > 1 else np.zeros_like(indices)
        return flat[rows].T

    return map_arrays(select, tree)


def owners(own_batch: Shape, batch: Shape) -> Array:
    """For each example, its flat index in an array whose leading axes are `own_batch`."""
    return np.broadcast_to(np.arange(math.prod(own_batch)).reshape(own_batch), batch).ravel()
