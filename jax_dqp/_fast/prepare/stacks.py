"""Turns a batch with any number of axes into stacks of bounded size, and back.

In a stack, a matrix has the shape (examples, rows, columns) and a vector (examples, right-hand
sides, length). The first axis has length one for an array that the examples share, so that a shared
matrix is never copied, and is factorised once where that is possible.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jax_dqp._core.plan import Plan
from jax_dqp._core.problem import Shape

# The batch axes, sorted into lists that each become one axis.
AxisClasses: TypeAlias = list[list[int]]

# The entries of a chunk's largest array. On a CPU, more would leave the cache and fewer would add
# overhead. An accelerator wants all that its memory holds, so there an array may take 1 GB.
_CHUNK_ENTRIES = 2**18
_ACCELERATOR_CHUNK_ENTRIES = 2**27
# Fewer examples than this that share their matrices do not repay a chunk of their own.
_LEAST_SHARERS = 8


class Work(NamedTuple):
    """The entries of the largest array that one example needs."""

    if_shared: int  # With matrices that its chunk shares.
    if_own: int


def classes_of(batch: Shape, *trees: Any) -> AxisClasses:
    """The axes along which the first tree varies, then the second, and so on, then the rest."""
    classes: AxisClasses = [[] for _ in range(len(trees) + 1)]
    for axis in range(len(batch)):
        varies = [any(x.shape[axis] > 1 for x in jax.tree.leaves(tree)) for tree in trees]
        classes[[*varies, True].index(True)].append(axis)
    return classes


def merge_axes(tree: Any, batch: Shape, classes: AxisClasses) -> Any:
    """One leading axis for each class, of length one where an array is shared along all of it."""
    order = [axis for axes in classes for axis in axes]

    def merge(array: jax.Array) -> jax.Array:
        sizes, rest = list(array.shape[: len(batch)]), array.shape[len(batch) :]
        for axes in classes:
            if any(sizes[axis] > 1 for axis in axes):
                sizes = [batch[axis] if axis in axes else size for axis, size in enumerate(sizes)]
        full = jax.lax.broadcast_in_dim(array, (*sizes, *rest), range(array.ndim))
        ordered = jax.lax.transpose(full, (*order, *range(len(batch), array.ndim)))
        merged_sizes = [math.prod(sizes[axis] for axis in axes) for axes in classes]
        return ordered.reshape(*merged_sizes, *rest)

    return jax.tree.map(merge, tree)


def split_axes(tree: Any, batch: Shape, classes: AxisClasses) -> Any:
    """Undoes `merge_axes`."""
    order = [axis for axes in classes for axis in axes]

    def split(array: jax.Array) -> jax.Array:
        merged = zip(array.shape, classes, strict=False)
        sizes = [batch[axis] if size > 1 else 1 for size, axes in merged for axis in axes]
        ordered = array.reshape((*sizes, *array.shape[len(classes) :]))
        return jax.lax.transpose(ordered, (*np.argsort(order), *range(len(batch), ordered.ndim)))

    return jax.tree.map(split, tree)


def by_chunks(
    function: Callable[[Any, Any], Any], matrices: Any, vectors: Any, work: Work, plan: Plan
) -> Any:
    """`function(matrices, vectors)` on one stack after another, in a loop if there are several.

    The examples form a grid. Those in one line of it share their matrices, which have a first axis
    of lines. `vectors` and the results have that axis, and then one of the examples in a line.
    """
    lines = max(x.shape[0] for x in jax.tree.leaves((matrices, vectors)))
    members = max(x.shape[1] for x in jax.tree.leaves(vectors))
    sharing = members >= _LEAST_SHARERS or all(len(x) == 1 for x in jax.tree.leaves(matrices))
    # No chunk crosses the end of a run: a line if chunks share matrices, and else the whole grid.
    runs, length = (lines, members) if sharing else (1, lines * members)
    entries = length * (work.if_shared if sharing else work.if_own)
    size = math.ceil(length / min(length, math.ceil(entries / _chunk_entries(plan))))
    chunks_per_run = math.ceil(length / size)

    def flatten(array: jax.Array) -> jax.Array:
        if array.shape[:2] != (1, 1):
            array = jnp.broadcast_to(array, (lines, members, *array.shape[2:]))
        return array.reshape(math.prod(array.shape[:2]), *array.shape[2:])

    def pick(tree: Any, index: jax.Array) -> Any:
        return jax.tree.map(lambda x: x if len(x) == 1 else x.at[index].get(mode="clip"), tree)

    def solve_chunk(number: jax.Array) -> Any:
        # The last chunk of a run is filled up with copies of the run's last example.
        within_run = jnp.minimum(number % chunks_per_run * size + jnp.arange(size), length - 1)
        examples = number // chunks_per_run * length + within_run
        own_lines = examples[: 1 if sharing else size] // members
        return function(pick(matrices, own_lines), pick(flat_vectors, examples))

    def as_grid(array: jax.Array) -> jax.Array:
        unpadded = array.reshape(runs, chunks_per_run * size, *array.shape[2:])[:, :length]
        return unpadded.reshape(lines, members, *array.shape[2:])

    flat_vectors = jax.tree.map(flatten, vectors)
    if runs * chunks_per_run > 1:
        return jax.tree.map(as_grid, jax.lax.map(solve_chunk, jnp.arange(runs * chunks_per_run)))
    if lines > 1 and members > 1:
        matrices = pick(matrices, jnp.arange(length) // members)
    results = function(matrices, flat_vectors)
    return jax.tree.map(lambda x: x.reshape(lines, members, *x.shape[1:]), results)


def in_smaller_chunks(
    function: Callable[[Any, Any], Any],
    matrices: Any,
    vectors: Any,
    plan: Plan,
    entries: int | None = None,
) -> Any:
    """`function(matrices, vectors)` on one stack, for a step that forms an H for each example.

    A stack that shares its matrices was sized for vectors only, so it may have to be cut again.
    A step that needs a smaller matrix than H can give its `entries`.
    """
    count = max(len(x) for x in jax.tree.leaves(vectors))
    entries = entries or plan.options.layout.dense_entries
    if count * entries <= _chunk_entries(plan) or max(map(len, jax.tree.leaves(matrices))) > 1:
        return function(matrices, vectors)
    one_line = jax.tree.map(lambda x: x[None], vectors)
    results = by_chunks(function, matrices, one_line, Work(entries, entries), plan)
    return jax.tree.map(lambda x: x[0], results)


def _chunk_entries(plan: Plan) -> int:
    return _CHUNK_ENTRIES if plan.for_cpu else _ACCELERATOR_CHUNK_ENTRIES
