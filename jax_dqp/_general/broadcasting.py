"""Picks examples out of a batch without copying what they share.

Every array has one leading axis for each `vmap`, of length one where it is shared.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np

from jax_dqp._core.problem import Array, Shape


def map_arrays(function: Callable[[Array], Array], tree: Any) -> Any:
    """`function` of each array in nested named tuples."""
    if isinstance(tree, tuple):
        return type(tree)(*[map_arrays(function, part) for part in tree])
    return None if tree is None else function(tree)


def example(tree: Any, batch: Shape, index: int) -> Any:
    """Views of one example's arrays."""
    position = np.unravel_index(index, batch) if batch else ()
    return map_arrays(
        lambda x: x[tuple(min(i, n - 1) for i, n in zip(position, x.shape, strict=False))], tree
    )


def columns(tree: Any, batch: Shape, indices: Array) -> Any:
    """The arrays of some examples, in ascending order, with the examples on the last axis."""

    def select(array: Array) -> Array:
        own, rest = array.shape[: len(batch)], array.shape[len(batch) :]
        flat = array.reshape(math.prod(own), *rest)
        if own == batch and indices[-1] - indices[0] == len(indices) - 1:
            return flat[indices[0] : indices[-1] + 1].T
        return flat[owners(own, batch)[indices] if len(flat) > 1 else 0 * indices].T

    return map_arrays(select, tree)


def owners(own: Shape, batch: Shape) -> Array:
    """For each example, the flat index of its entry in an array with batch axes `own`."""
    return np.broadcast_to(np.arange(math.prod(own)).reshape(own), batch).ravel()
