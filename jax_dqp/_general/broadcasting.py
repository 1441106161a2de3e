"""Picks a bundle out of the arrays of a batch.

Every array has one leading axis for each `vmap`, of length one where the examples share it. `batch`
is the full shape of those axes, and an example's index is its flat position in that shape. A *tree*
is an array, None, or a named tuple of trees.
"""

import math
from collections.abc import Callable
from typing import Any, TypeAlias

import numpy as np

from jax_dqp._core.problem import Array, Shape

Indices: TypeAlias = Array | int  # Those of a bundle's examples. A bundle of one has no axis.


def map_arrays(function: Callable[[Array], Array], tree: Any) -> Any:
    """The tree with `function` applied to each array, as `jax.tree.map` would give it."""
    if isinstance(tree, tuple):
        return type(tree)(*[map_arrays(function, part) for part in tree])
    return None if tree is None else function(tree)


def as_bundle(tree: Any, batch: Shape, indices: Indices) -> Any:
    """The arrays of these examples, which lie on the last axis. A shared array is repeated."""

    def select(array: Array) -> Array:
        own_batch, rest = array.shape[: len(batch)], array.shape[len(batch) :]
        rows = indices if own_batch == batch else owners(own_batch, batch, indices)
        chosen = array.reshape(math.prod(own_batch), *rest)[rows]
        return np.asarray(chosen.T if np.ndim(rows) else chosen, order="C")

    return map_arrays(select, tree) if batch else tree


def owners(own_batch: Shape, batch: Shape, indices: Indices) -> Array:
    """The flat indices of these examples in an array whose leading axes are `own_batch`."""
    return np.ravel_multi_index(np.unravel_index(indices, batch), own_batch, mode="clip")
