"""The two ways to cross to the host: by value, and in XLA's own buffers.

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

try:
    from jax.experimental.buffer_callback import buffer_callback
except ImportError:  # It is experimental. Without it every crossing is a `pure_callback`.
    buffer_callback = None  # type: ignore[assignment]

# Each argument of a `pure_callback` costs as much as copying this many entries.
_PACKED_SIZE = 16_384
_ASYNC_COPY_BYTES = 102_400  # From this size on, XLA copies an argument on its thread pool.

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
    """Calls `fill(outputs, *arrays)` with NumPy arrays, which it must not keep.

    Only the outputs are writable. When lowered for the CPU these are XLA's buffers, and the
    crossing costs a few microseconds where `pure_callback` costs a hundred.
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
            array.setflags(False)
        fill([output.__array__() for output in outputs], *inputs)

    dtypes = [array.dtype for array in arrays]
    if buffer_callback is None:
        return by_value(with_copies, fields, arrays)
    _handler.install()
    results = jax.lax.platform_dependent(
        *arrays,
        cpu=buffer_callback(with_buffers, [jax.ShapeDtypeStruct(*field) for field in fields]),
        default=lambda *arrays: _as_words(_pure_callback, with_copies, fields, arrays),
    )
    return vary(results, varying_axes(arrays))


def by_value(
    function: Callable[[list[Array]], list[Array]], fields: list[Field], arrays: Sequence[jax.Array]
) -> list[jax.Array]:
    """`function(arrays)` on the host, with NumPy arrays that it may keep."""
    _handler.install()
    return vary(_as_words(_without_deadlock, function, fields, arrays), varying_axes(arrays))


def _as_words(
    cross: Callable[..., list[jax.Array]],
    function: Callable[[list[Array]], list[Array]],
    fields: list[Field],
    arrays: Sequence[jax.Array],
) -> list[jax.Array]:
    """Crosses with small arguments packed into one.

    float64 crosses as pairs of uint32: a callback may run on a thread where the caller's
    `enable_x64` context does not hold, and JAX would round it to float32 there.
    """
    # Wider types come first, which keeps each array aligned.
    order = sorted(range(len(arrays)), key=lambda i: -arrays[i].dtype.itemsize)
    words = {i: _to_words(arrays[i]) for i in order}
    packed = [i for i in order if 0 < arrays[i].size <= _PACKED_SIZE]
    groups = [
        group for group in [packed, *([i] for i in order if arrays[i].size > _PACKED_SIZE)] if group
    ]
    kinds = [(x.shape, np.dtype(x.dtype if x.dtype.itemsize >= 4 else np.int32)) for x in arrays]
    edges = [[0, *itertools.accumulate(words[i].size for i in group)] for group in groups]
    filled = [i for i, (shape, _) in enumerate(fields) if math.prod(shape)]

    @np.errstate(all="ignore")
    def on_host(*buffers: Any) -> list[Array]:
        _handler.install()
        # JAX operations inside a callback can deadlock, so leave JAX at once.
        unpacked = [np.empty(shape, dtype) if 0 in shape else np.empty(0) for shape, dtype in kinds]
        for buffer, group, edge in zip(map(np.asarray, buffers), groups, edges, strict=True):
            for i, start, stop in zip(group, edge, edge[1:], strict=False):
                unpacked[i] = buffer[start:stop].view(kinds[i][1]).reshape(kinds[i][0])
        results = function(unpacked)
        return [_words_of(results[i]) for i in filled]

    results = {i: jnp.zeros(*field) for i, field in enumerate(fields) if i not in filled}
    if filled:
        buffers = [_packed([words[i] for i in group]) for group in groups]
        shapes = [_word_shape(*fields[i]) for i in filled]
        for i, result in zip(filled, cross(on_host, shapes, buffers), strict=True):
            wide = fields[i][1].itemsize == 8
            results[i] = jax.lax.bitcast_convert_type(result, fields[i][1]) if wide else result
    return [results[i] for i in range(len(fields))]


def _pure_callback(
    function: Callable[..., list[Array]], shapes: list[Any], buffers: Sequence[jax.Array]
) -> list[jax.Array]:
    return jax.pure_callback(function, shapes, *buffers)


def _without_deadlock(
    function: Callable[..., list[Array]], shapes: list[Any], buffers: list[jax.Array]
) -> list[jax.Array]:
    """`pure_callback`, except where it can deadlock.

    It hands a large argument to a CPU thread pool to copy, and that pool also runs callbacks. With
    several threads or devices, each worker can end up in a callback that waits for its copy.
    """

    def plain(*buffers: jax.Array) -> list[jax.Array]:
        return _pure_callback(function, shapes, buffers)

    def fill(_: Any, outputs: list[Any], *buffers: Any) -> None:
        # Copies, because a cache may keep an argument and XLA reuses the memory.
        results = function(*[np.asarray(buffer).copy() for buffer in buffers])
        for output, result in zip(outputs, results, strict=True):
            np.asarray(output)[...] = result

    if buffer_callback is None or all(4 * buffer.size < _ASYNC_COPY_BYTES for buffer in buffers):
        return plain(*buffers)
    return jax.lax.platform_dependent(*buffers, cpu=buffer_callback(fill, shapes), default=plain)


def _packed(parts: list[jax.Array]) -> jax.Array:
    # Fused with the casts before it, a concatenation is a loop that branches at every entry.
    if len(parts) == 1:
        return parts[0]
    return jax.lax.concatenate(jax.lax.optimization_barrier(parts), 0)


def _to_words(array: jax.Array) -> jax.Array:
    array = array if array.dtype.itemsize >= 4 else array.astype(jnp.int32)
    words = jax.lax.bitcast_convert_type(array, jnp.uint32)
    return jax.lax.reshape(words, (words.size,))  # `ravel` takes far longer to trace.


def _words_of(result: Array) -> Array:
    if result.dtype.itemsize < 8:
        return result
    return result.ravel().view(np.uint32).reshape(*result.shape, 2)


def _word_shape(shape: Shape, dtype: np.dtype[Any]) -> jax.ShapeDtypeStruct:
    if dtype.itemsize < 8:
        return jax.ShapeDtypeStruct(shape, dtype)
    return jax.ShapeDtypeStruct((*shape, 2), np.uint32)
