"""A batch as a stack of examples, in chunks of bounded size.

In a stack, a matrix has the shape (examples, rows, columns) and a vector (examples, right-hand
sides, length). The first axis has length one for what the examples share.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jax_dqp._core.plan import Plan
from jax_dqp._core.problem import Shape

# The batch axes, in classes that each become one axis.
Classes: TypeAlias = list[list[int]]

_CHUNK_ENTRIES = 2**18  # Keeps a chunk's arrays in a CPU's cache.
_DEVICE_CHUNK_ENTRIES = 2**27  # An accelerator wants all that its memory holds: 1 GB an array.
_LEAST_SHARERS = 8  # Fewer examples than this do not repay a chunk of their own.


def classes_of(batch: Shape, *trees: Any) -> Classes:
    """The axes along which the first tree varies, then the second, and so on, then the rest."""
    classes: Classes = [[] for _ in range(len(trees) + 1)]
    for axis in range(len(batch)):
        varies = [any(x.shape[axis] > 1 for x in jax.tree.leaves(tree)) for tree in trees]
        classes[[*varies, True].index(True)].append(axis)
    return classes


def merge_axes(tree: Any, batch: Shape, classes: Classes) -> Any:
    """One leading axis for each class, of length one where an array is shared along all of it."""
    order = [axis for axes in classes for axis in axes]

    def merge(array: jax.Array) -> jax.Array:
        own, rest = list(array.shape[: len(batch)]), array.shape[len(batch) :]
        for axes in classes:
            if any(own[axis] > 1 for axis in axes):
                own = [batch[axis] if axis in axes else size for axis, size in enumerate(own)]
        array = jax.lax.broadcast_in_dim(array, (*own, *rest), range(array.ndim))
        array = jax.lax.transpose(array, (*order, *range(len(batch), array.ndim)))
        return array.reshape(*(math.prod(own[axis] for axis in axes) for axes in classes), *rest)

    return jax.tree.map(merge, tree)


def split_axes(tree: Any, batch: Shape, classes: Classes) -> Any:
    """Undoes `merge_axes`."""
    order = [axis for axes in classes for axis in axes]

    def split(array: jax.Array) -> jax.Array:
        pairs = zip(array.shape, classes, strict=False)
        sizes = [batch[axis] if size > 1 else 1 for size, axes in pairs for axis in axes]
        array = array.reshape((*sizes, *array.shape[len(classes) :]))
        return jax.lax.transpose(array, (*np.argsort(order), *range(len(batch), array.ndim)))

    return jax.tree.map(split, tree)


def by_chunks(
    function: Callable[[Any, Any], Any],
    matrices: Any,
    vectors: Any,
    entries: Sequence[int],
    plan: Plan,
) -> Any:
    """`function(matrices, vectors)` on stacks.

    `matrices` have an axis of groups in front. `vectors` and the results have that axis and one
    of the examples in a group. `entries` is the size of an example's work: with shared matrices,
    and with its own.
    """
    groups = max(x.shape[0] for x in jax.tree.leaves((matrices, vectors)))
    members = max(x.shape[1] for x in jax.tree.leaves(vectors))
    sharing = members >= _LEAST_SHARERS or all(len(x) == 1 for x in jax.tree.leaves(matrices))
    runs, length = (groups, members) if sharing else (1, groups * members)
    pieces = min(length, -(-length * entries[0 if sharing else 1] // _chunk_entries(plan)))
    size = -(-length // pieces)
    pieces = -(-length // size)

    def flat(array: jax.Array) -> jax.Array:
        if array.shape[:2] != (1, 1):
            array = jnp.broadcast_to(array, (groups, members, *array.shape[2:]))
        return array.reshape(math.prod(array.shape[:2]), *array.shape[2:])

    def pick(tree: Any, index: jax.Array) -> Any:
        return jax.tree.map(lambda x: x if len(x) == 1 else x.at[index].get(mode="clip"), tree)

    def chunk(number: jax.Array) -> Any:
        within = jnp.minimum(number % pieces * size + jnp.arange(size), length - 1)
        index = number // pieces * length + within
        owners = index[: 1 if sharing else size] // members
        return function(pick(matrices, owners), pick(vectors, index))

    def restored(array: jax.Array) -> jax.Array:
        array = array.reshape(runs, pieces * size, *array.shape[2:])[:, :length]
        return array.reshape(groups, members, *array.shape[2:])

    vectors = jax.tree.map(flat, vectors)
    if runs * pieces > 1:
        return jax.tree.map(restored, jax.lax.map(chunk, jnp.arange(runs * pieces)))
    if groups > 1 and members > 1:
        matrices = pick(matrices, jnp.arange(length) // members)
    results = function(matrices, vectors)
    return jax.tree.map(lambda x: x.reshape(groups, members, *x.shape[1:]), results)


def in_smaller_chunks(
    function: Callable[[Any, Any], Any], matrices: Any, vectors: Any, entries: int, plan: Plan
) -> Any:
    """`by_chunks` within a stack, for a step that needs a matrix for each example."""
    count = max(len(x) for x in jax.tree.leaves(vectors))
    if count * entries <= _chunk_entries(plan) or max(map(len, jax.tree.leaves(matrices))) > 1:
        return function(matrices, vectors)
    vectors = jax.tree.map(lambda x: x[None], vectors)
    results = by_chunks(function, matrices, vectors, (entries, entries), plan)
    return jax.tree.map(lambda x: x[0], results)


def _chunk_entries(plan: Plan) -> int:
    return _CHUNK_ENTRIES if plan.for_cpu else _DEVICE_CHUNK_ENTRIES
