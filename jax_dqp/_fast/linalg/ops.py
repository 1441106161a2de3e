"""Array operations and control flow on stacks, in the forms that XLA compiles soonest.

On the CPU each kernel takes some 15 ms to compile, so the number of kernels sets the time of the
first call. XLA splits a plain reduction into three kernels, but makes one of several reductions
that are written together. Vectors are (examples, right-hand sides, length).
"""

from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import numpy as np

from jax_dqp._crossing.sharding import vary, varying_axes

State = TypeVar("State")

_UNSPLIT_LENGTH = 32  # On the CPU, XLA splits a plain reduction of more entries than this.
# Up to this many entries, starting a kernel costs more than its work. A kernel that fills several
# arrays is not vectorised, so larger ones are better left apart.
_MOST_PACKED_ENTRIES = 1024


def where(condition: Any, chosen: Any, otherwise: Any) -> jax.Array:
    """`jnp.where` in a fifth of its tracing time. The last two arguments must have one type."""
    shape = np.broadcast_shapes(*map(np.shape, (condition, chosen, otherwise)))
    literal_type = np.int32 if isinstance(chosen, int) else np.float64
    dtype = next((x.dtype for x in (chosen, otherwise) if hasattr(x, "dtype")), literal_type)

    def full(part: Any, dtype: Any) -> Any:
        array = part if isinstance(part, jax.Array) else np.asarray(part, dtype)
        if array.shape == shape:
            return array
        return jax.lax.broadcast_in_dim(array, shape, range(len(shape) - array.ndim, len(shape)))

    return jax.lax.select(full(condition, bool), full(chosen, dtype), full(otherwise, dtype))


def select(condition: jax.Array, chosen: State, otherwise: State) -> State:
    """`where` for each array of two records."""
    return jax.tree.map(lambda x, y: where(condition, x, y), chosen, otherwise)


def broadcast(array: jax.Array, shape: Sequence[int]) -> jax.Array:
    """Repeats axes of length one, and adds any new axes at the end."""
    return jax.lax.broadcast_in_dim(array, shape, range(array.ndim))


def concatenate(parts: Sequence[jax.Array], axis: int = 2) -> jax.Array:
    """Of stacks, of which some may be shared by all examples, or empty."""
    count = max(len(part) for part in parts)
    filled = [part for part in parts if part.shape[axis]] or parts[:1]
    return jax.lax.concatenate([broadcast(x, (count, *x.shape[1:])) for x in filled], axis)


def diagonal_of(matrix: jax.Array) -> jax.Array:
    """From (examples, n, n) to (examples, 1, n)."""
    count, n, _ = matrix.shape
    return matrix.reshape(count, 1, n * n)[..., :: n + 1]


def plus_diagonal(matrix: jax.Array, diagonal: jax.Array | float) -> jax.Array:
    """Adds a number, a vector, or the diagonal entries of another matrix, to the diagonal."""
    shape = (1, *matrix.shape[1:])
    rows, columns = (jax.lax.broadcasted_iota(np.int32, shape, axis) for axis in (1, 2))
    return matrix + where(rows == columns, diagonal, 0.0)


def max_norms(*vectors: jax.Array) -> list[jax.Array]:
    """‖v‖∞ of each argument, or `any` of a boolean one, with a last axis of one. NaN spreads.

    The arguments are padded to one shape, so that a single kernel reduces them all.
    """
    *front, length = (max(sizes) for sizes in zip(*(x.shape for x in vectors), strict=True))
    zeros = [np.zeros((), x.dtype) for x in vectors]
    sizes = []
    for vector, zero in zip(vectors, zeros, strict=True):
        padding = (0, 0, 0), (0, 0, 0), (0, length - vector.shape[2], 0)
        padded = jax.lax.pad(broadcast(vector, (*front, vector.shape[2])), zero, padding)
        sizes.append(padded if padded.dtype == bool else jax.lax.abs(padded))
    norms = jax.lax.reduce(sizes, zeros, lambda xs, ys: [*map(jax.lax.max, xs, ys)], (2,))
    return [jax.lax.expand_dims(norm, (2,)) for norm in norms]


def any_entry(flags: jax.Array) -> jax.Array:
    """For each vector, whether any entry is true."""

    def plainly(flags: jax.Array) -> jax.Array:
        return flags.any(axis=2, keepdims=True)

    def unsplit(flags: jax.Array) -> jax.Array:
        some, not_all = max_norms(flags, ~flags)
        return some | ~not_all  # The second adds nothing, but two reductions stay one kernel.

    if flags.shape[2] <= _UNSPLIT_LENGTH:
        return plainly(flags)
    return jax.lax.platform_dependent(flags, cpu=unsplit, default=plainly)


def any_example(flags: jax.Array) -> jax.Array:
    """`flags.any()` over the whole stack."""
    return any_entry(flags.reshape(1, 1, -1)).reshape(())


def sums_and_max(*summed: jax.Array, greatest: jax.Array | None = None) -> list[jax.Array]:
    """For each example, the sum of each array's entries, and then max(0, entries of `greatest`)."""
    arrays = [*summed] if greatest is None else [*summed, greatest]
    shape = np.broadcast_shapes(*(x.shape for x in arrays))
    steps = [jax.lax.add] * len(summed) + [jax.lax.max]
    found = jax.lax.reduce(
        [broadcast(x, shape) for x in arrays],
        [np.float64(0)] * len(arrays),
        lambda xs, ys: [step(x, y) for step, x, y in zip(steps, xs, ys, strict=False)],
        (1, 2),
    )
    return [jax.lax.expand_dims(x, (1, 2)) for x in found]


def only_if(
    needed: jax.Array, compute: Callable[[], State], otherwise: Callable[[], State]
) -> State:
    """`compute()` for the whole stack if any example needs it. It also works under `shard_map`."""
    axes = varying_axes(needed)
    return jax.lax.cond(
        any_example(needed), lambda: vary(compute(), axes), lambda: vary(otherwise(), axes)
    )


def loop(
    unfinished: Callable[[State], jax.Array], step: Callable[[State], State], start: State
) -> State:
    """A `while_loop` whose state keeps one type under `shard_map`."""
    axes = varying_axes(start)
    return jax.lax.while_loop(unfinished, lambda state: vary(step(state), axes), vary(start, axes))


def packed_loop(
    unfinished: Callable[[State], jax.Array], step: Callable[[State], State], start: State
) -> State:
    """`loop` for a state with many small arrays, which travel as one for each shape and type.

    Each array of a state costs a kernel and a copy in every pass. With more than eight of those
    ready at once, XLA wakes a second thread, which takes longer than a small pass does.
    """
    leaves, tree = jax.tree.flatten(start)
    groups: dict[Any, list[int]] = {}
    for place, leaf in enumerate(leaves):
        one_per_example = leaf.shape[1:] == (1, 1)
        small = one_per_example or leaf.size <= _MOST_PACKED_ENTRIES
        # A large array is a group of its own, under its place.
        groups.setdefault((leaf.shape, leaf.dtype) if small else place, []).append(place)

    def packed(state: State) -> list[jax.Array]:
        arrays = jax.tree.leaves(state)
        return [jax.numpy.stack([arrays[place] for place in group]) for group in groups.values()]

    def unpacked(stacks: list[jax.Array]) -> State:
        arrays: dict[int, jax.Array] = {}
        for group, stack in zip(groups.values(), stacks, strict=True):
            arrays.update(zip(group, stack, strict=True))
        return jax.tree.unflatten(tree, [arrays[place] for place in range(len(leaves))])

    end = loop(
        lambda x: unfinished(unpacked(x)), lambda x: packed(step(unpacked(x))), packed(start)
    )
    return unpacked(end)
