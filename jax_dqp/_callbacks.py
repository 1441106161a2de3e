"""The only crossing to the host: one callback to solve, one to apply the KKT inverse."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import Any, Literal, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import custom_vmap
from jax.experimental.buffer_callback import buffer_callback

from jax_dqp._host import batch as host
from jax_dqp._host.broadcasting import Shape
from jax_dqp._host.problem import Array, Guess, Options, Problem, Result, result_fields
from jax_dqp._sharding import by_shard, gathered, is_split, vary, varying_axes
from jax_dqp._status import QPError, Status, failure_message

Field: TypeAlias = tuple[Shape, np.dtype[Any]]
# What a failure does besides setting the status. An error raised inside a callback reaches the
# caller as one of JAX's own, so eager calls carry the text out and raise it themselves.
OnFailure: TypeAlias = Literal["nothing", "raise", "describe"]

_MESSAGE_BYTES = 1024
_CAUSE_BYTES = 600
# Each argument of a callback costs as much as copying this many entries.
_PACKED_SIZE = 16_384
_ASYNC_COPY_BYTES = 102_400  # XLA's threshold.


def solve(
    problem: Problem, guess: Guess | None, options: Options, on_failure: OnFailure
) -> tuple[Result, jax.Array]:
    """The result, and the bytes of the message for `raise_if_failed`."""
    length = _MESSAGE_BYTES * (on_failure == "describe")

    def on_host(arguments: tuple[Problem, Guess | None], batch: Shape) -> list[Array]:
        result, causes = host.solve(*arguments, batch, options)
        message = np.zeros((*batch, length), np.uint8)
        if causes and on_failure != "nothing":
            first = min(causes)
            index = tuple(map(int, np.unravel_index(first, batch))) if batch else ()
            status = Status(int(result.status[index]))
            cause = causes[first].encode()[:_CAUSE_BYTES].decode(errors="ignore")
            text = failure_message(status, cause, index, len(causes))
            if on_failure == "raise":
                raise QPError(status, text)
            message[index] = np.frombuffer(text.encode().ljust(length, b"\0"), np.uint8)
        return [*result, message]

    fields = result_fields(options.layout, options.dtype, problem.smoothing is not None)
    *result, message = _call_host(on_host, [*fields, ((length,), np.dtype("u1"))], (problem, guess))
    return Result(*result), message


def apply_inverse(at: host.Linearisation, rhs: jax.Array, options: Options) -> jax.Array:
    def on_host(arguments: tuple[host.Linearisation, Array], batch: Shape) -> list[Array]:
        return [host.apply_inverse(*arguments, batch, options)]

    return _call_host(on_host, [(rhs.shape, options.dtype)], (at, rhs))[0]


def raise_if_failed(status: jax.Array, message: jax.Array) -> None:
    """Raises the described failure of an eager call, which may be inside `vmap` or `grad`."""
    status, message = jax.lax.stop_gradient((status, message))
    if isinstance(status, jax.core.Tracer):
        # A batching rule sees the concrete arrays behind vmap's tracers.
        @custom_vmap
        def look(status: jax.Array, message: jax.Array) -> jax.Array:
            return status

        @look.def_vmap
        def _(size: int, batched: Sequence[bool], status: jax.Array, message: jax.Array) -> Any:
            raise_if_failed(status, message)
            return status, batched[0]

        look(status, message)
        return
    statuses = np.asarray(status).ravel()
    if statuses.any():
        first = np.flatnonzero(statuses)[0]
        text = np.asarray(message).reshape(len(statuses), -1)[first].tobytes()
        raise QPError(Status(int(statuses[first])), text.rstrip(b"\0").decode())


def _call_host(
    function: Callable[[Any, Shape], list[Array]], fields: list[Field], arguments: Any
) -> list[jax.Array]:
    """One callback under any nesting of `vmap`; `fields` describe the results of one example.

    `function` gets the batch shape, and NumPy arrays with a leading axis for each `vmap`, of
    length one where the array is shared.
    """
    leaves, tree = jax.tree.flatten(jax.lax.stop_gradient(arguments))

    def on_device(batch: Shape, *arrays: jax.Array) -> list[jax.Array]:
        def on_host(arrays: list[Array]) -> list[Array]:
            return function(jax.tree.unflatten(tree, arrays), batch)

        return _callback(on_host, [(batch + shape, dtype) for shape, dtype in fields], arrays)

    def for_batch(batch: Shape) -> Callable[..., list[jax.Array]]:
        @custom_vmap
        def call(*arrays: jax.Array) -> list[jax.Array]:
            if is_split(arrays):
                return by_shard(on_device, arrays, batch)
            return gathered(on_device(batch, *arrays))

        @call.def_vmap
        def _(size: int, batched: Sequence[bool], *arrays: jax.Array) -> Any:
            expanded = [x if mapped else x[None] for x, mapped in zip(arrays, batched, strict=True)]
            return for_batch((size, *batch))(*expanded), [True] * len(fields)

        return call

    return for_batch(())(*leaves)


def _callback(
    function: Callable[[list[Array]], list[Array]], fields: list[Field], arrays: Sequence[jax.Array]
) -> list[jax.Array]:
    """`pure_callback` with small arguments packed into one.

    float64 crosses as pairs of uint32: a callback may run on a thread where the caller's
    `enable_x64` context does not hold, and JAX would round it to float32 there.
    """
    axes = varying_axes(arrays)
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

    def on_host(*buffers: Any) -> list[Array]:
        # JAX operations inside a callback can deadlock, so leave JAX at once.
        unpacked = [np.empty(shape, dtype) if 0 in shape else np.empty(0) for shape, dtype in kinds]
        for buffer, group, edge in zip(map(np.asarray, buffers), groups, edges, strict=True):
            for i, start, stop in zip(group, edge, edge[1:], strict=False):
                unpacked[i] = buffer[start:stop].view(kinds[i][1]).reshape(kinds[i][0])
        results = function(unpacked)
        return [_words_of(results[i]) for i in filled]

    results = [jnp.zeros(shape, dtype) for shape, dtype in fields]
    if filled:
        buffers = [_packed([words[i] for i in group]) for group in groups]
        shapes = [_word_shape(*fields[i]) for i in filled]
        for i, result in zip(filled, _cross(on_host, shapes, buffers), strict=True):
            wide = fields[i][1].itemsize == 8
            results[i] = jax.lax.bitcast_convert_type(result, fields[i][1]) if wide else result
    return vary(results, axes)


def _cross(
    function: Callable[..., list[Array]], shapes: list[Any], buffers: list[jax.Array]
) -> list[jax.Array]:
    """`pure_callback`, except where it can deadlock.

    It hands a large argument to a CPU thread pool to copy, and that pool also runs callbacks. With
    several threads or devices, each worker can end up in a callback that waits for its copy.
    """

    def by_value(*buffers: jax.Array) -> list[jax.Array]:
        return jax.pure_callback(function, shapes, *buffers)

    def fill(_: Any, outputs: list[Any], *buffers: Any) -> None:
        # Copies, because a cache may keep an argument and XLA reuses the memory.
        results = function(*[np.asarray(buffer).copy() for buffer in buffers])
        for output, result in zip(outputs, results, strict=True):
            np.asarray(output)[...] = result

    if all(4 * buffer.size < _ASYNC_COPY_BYTES for buffer in buffers):
        return by_value(*buffers)
    return jax.lax.platform_dependent(*buffers, cpu=buffer_callback(fill, shapes), default=by_value)


def _packed(parts: list[jax.Array]) -> jax.Array:
    # Fused with the casts before it, a concatenation is a loop that branches at every entry.
    return jnp.concatenate(jax.lax.optimization_barrier(parts)) if len(parts) > 1 else parts[0]


def _to_words(array: jax.Array) -> jax.Array:
    array = array if array.dtype.itemsize >= 4 else array.astype(jnp.int32)
    return jax.lax.bitcast_convert_type(array, jnp.uint32).ravel()


def _words_of(result: Array) -> Array:
    if result.dtype.itemsize < 8:
        return result
    return result.ravel().view(np.uint32).reshape(*result.shape, 2)


def _word_shape(shape: Shape, dtype: np.dtype[Any]) -> jax.ShapeDtypeStruct:
    if dtype.itemsize < 8:
        return jax.ShapeDtypeStruct(shape, dtype)
    return jax.ShapeDtypeStruct((*shape, 2), np.uint32)
