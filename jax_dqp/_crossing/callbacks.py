"""The two ways to call NumPy code on the host from a JAX program.

`by_value` gives the host copies that it may keep, which suits the general path and its cache.
`in_place` lends it XLA's own buffers, which suits the fast path, whose calls take microseconds.

XLA may run a callback on the caller's thread, and so under the caller's `np.errstate`. Our host
code computes with infinities and NaN on purpose, so both ways turn NumPy's alarms off.
"""

import inspect
import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jax_dqp._core.outcome import Field
from jax_dqp._core.problem import Array, Shape
from jax_dqp._core.runtime.interrupts import InterruptHandler
from jax_dqp._crossing.sharding import vary, varying_axes
from jax_dqp._crossing.types import DType

try:
    from jax.experimental.buffer_callback import buffer_callback
except ImportError:  # It is experimental. Without it every crossing is a `pure_callback`.
    buffer_callback = None  # type: ignore[assignment]

# Arrays of up to this many entries are packed into one argument, since each argument of a
# `pure_callback` costs as much as copying that many. Packing a larger one would cost more.
_PACKED_SIZE = 16_384

# Handles Ctrl-C during a callback. It is told which of JAX's files call ours.
_handler = InterruptHandler(
    {
        inspect.getfile(inspect.unwrap(x))
        for x in (jax.pure_callback, buffer_callback)
        if x is not None
    }
)


def in_place(
    fill: Callable[..., None], fields: list[Field], arrays: Sequence[jax.Array]
) -> list[jax.Array]:
    """Calls `fill(outputs, *arrays)` on the host, and returns the outputs, which `fields` describe.

    `fill` gets NumPy arrays that it must not keep, and only the outputs are writable. When lowered
    for the CPU these are XLA's buffers, and the crossing costs a few microseconds where
    `pure_callback` costs a hundred. That could also deadlock there, since it copies a large
    argument on the threads that run callbacks. On any other platform they are copies.
    """

    def with_copies(copies: list[Array]) -> list[Array]:
        # Narrow types have crossed as int32.
        inputs = [x.astype(dtype, copy=False) for x, dtype in zip(copies, dtypes, strict=True)]
        for array in inputs:
            array.setflags(write=False)
        outputs = [np.empty(*field) for field in fields]
        fill(outputs, *inputs)
        return outputs

    @np.errstate(all="ignore")
    def with_buffers(_: Any, outputs: list[Any], *buffers: Any) -> None:
        _handler.install()
        inputs = [buffer.__array__() for buffer in buffers]  # A third of `np.asarray`'s time.
        for array in inputs:
            array.setflags(False)  # This is `write=False`, which is slower to parse as a keyword.
        fill([output.__array__() for output in outputs], *inputs)

    dtypes = [array.dtype for array in arrays]
    _handler.install()
    if buffer_callback is None:
        return vary(_as_words(with_copies, fields, arrays), varying_axes(arrays))
    results = jax.lax.platform_dependent(
        *arrays,
        cpu=buffer_callback(with_buffers, [jax.ShapeDtypeStruct(*field) for field in fields]),
        default=lambda *arrays: _as_words(with_copies, fields, arrays),
    )
    return vary(results, varying_axes(arrays))


def by_value(
    function: Callable[[list[Array]], list[Array]], fields: list[Field], arrays: Sequence[jax.Array]
) -> list[jax.Array]:
    """Calls `function(arrays)` on the host, with NumPy arrays that it may keep.

    `fields` describe its results, which are cast and broadcast to them on every platform alike.
    """

    def fill(outputs: list[Array], *inputs: Array) -> None:
        for output, result in zip(outputs, function([x.copy() for x in inputs]), strict=True):
            output[...] = result

    return in_place(fill, fields, arrays)


def _as_words(
    function: Callable[[list[Array]], list[Array]],
    fields: list[Field],
    arrays: Sequence[jax.Array],
) -> list[jax.Array]:
    """Calls `function(arrays)` through `jax.pure_callback`, with the arguments as 32-bit words.

    That has two uses. Small arrays of any types can share one buffer. And float64 survives: a
    callback may run on a thread where the caller's `enable_x64` context does not hold, and JAX
    would round it to float32 there. Empty arguments and results do not cross at all.
    """
    # Wider types come first, which keeps each array aligned.
    order = sorted(range(len(arrays)), key=lambda i: -arrays[i].dtype.itemsize)
    words = {i: _to_words(arrays[i]) for i in order}
    small = [i for i in order if 0 < arrays[i].size <= _PACKED_SIZE]
    large = [i for i in order if arrays[i].size > _PACKED_SIZE]
    # For each buffer, the arrays that it holds and the words at which they start and stop.
    contents = ([small] if small else []) + [[i] for i in large]
    edges = [[0, *itertools.accumulate(words[i].size for i in members)] for members in contents]
    shapes = [x.shape for x in arrays]
    dtypes = [np.dtype(x.dtype if x.dtype.itemsize >= 4 else np.int32) for x in arrays]
    nonempty = [i for i, (shape, _) in enumerate(fields) if math.prod(shape)]

    @np.errstate(all="ignore")
    def on_host(*buffers: Any) -> list[Array]:
        _handler.install()
        # The loop below replaces all but the empty arrays.
        unpacked = [
            np.empty(shape if 0 in shape else 0, dtype)
            for shape, dtype in zip(shapes, dtypes, strict=True)
        ]
        # JAX operations inside a callback can deadlock, so each buffer goes to NumPy at once.
        for buffer, members, edge in zip(map(np.asarray, buffers), contents, edges, strict=True):
            for i, start, stop in zip(members, edge, edge[1:], strict=False):
                unpacked[i] = buffer[start:stop].view(dtypes[i]).reshape(shapes[i])
        results = function(unpacked)
        return [_result_words(results[i]) for i in nonempty]

    results = {i: jnp.zeros(*field) for i, field in enumerate(fields) if i not in nonempty}
    if nonempty:
        buffers = [_packed([words[i] for i in members]) for members in contents]
        word_shapes = [_word_shape(*fields[i]) for i in nonempty]
        for i, result in zip(
            nonempty, jax.pure_callback(on_host, word_shapes, *buffers), strict=True
        ):
            _, dtype = fields[i]
            is_wide = dtype.itemsize == 8
            results[i] = jax.lax.bitcast_convert_type(result, dtype) if is_wide else result
    return [results[i] for i in range(len(fields))]


def _packed(parts: list[jax.Array]) -> jax.Array:
    """The words of several arrays in one buffer."""
    if len(parts) == 1:
        return parts[0]
    # Without the barrier, XLA fuses this with the casts into a loop that branches at every entry.
    return jax.lax.concatenate(jax.lax.optimization_barrier(parts), 0)


def _to_words(array: jax.Array) -> jax.Array:
    """An argument as a flat uint32 array. Narrow types are widened to int32 first."""
    array = array if array.dtype.itemsize >= 4 else array.astype(jnp.int32)
    words = jax.lax.bitcast_convert_type(array, jnp.uint32)
    return jax.lax.reshape(words, (words.size,))  # `ravel` takes far longer to trace.


def _result_words(result: Array) -> Array:
    """A result as it leaves the host: a 64-bit entry becomes a last axis of two words."""
    if result.dtype.itemsize < 8:
        return result
    return result.ravel().view(np.uint32).reshape(*result.shape, 2)


def _word_shape(shape: Shape, dtype: DType) -> jax.ShapeDtypeStruct:
    """The shape and type that `_result_words` gives such a result."""
    if dtype.itemsize < 8:
        return jax.ShapeDtypeStruct(shape, dtype)
    return jax.ShapeDtypeStruct((*shape, 2), np.uint32)
