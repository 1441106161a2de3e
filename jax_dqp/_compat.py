"""What has changed in JAX's public interface between the versions that we support."""

import importlib
import itertools
from typing import Any

import jax

_experimental: Any = importlib.import_module("jax.experimental")
_sharding: Any = jax.sharding
_lax: Any = jax.lax

enable_x64 = (jax if hasattr(jax, "enable_x64") else _experimental).enable_x64
reshard = (jax if hasattr(jax, "reshard") else _sharding).reshard


def varying_axes_of(array: Any) -> frozenset[Any]:
    """The `shard_map` axes along which this array differs from one device to the next."""
    kind: Any = jax.typeof(array)
    return kind.manual_axis_type.varying if hasattr(kind, "manual_axis_type") else kind.vma


def as_varying(array: jax.Array, axes: tuple[Any, ...]) -> jax.Array:
    """The same array, with a type that says that it differs along these `shard_map` axes."""
    return (
        _lax.pcast(array, axes, to="varying") if hasattr(_lax, "pcast") else _lax.pvary(array, axes)
    )


def split_at(vector: jax.Array, edges: list[int]) -> list[jax.Array]:
    """`jnp.split`, or slices in older versions.

    JAX 0.7 cannot transpose a `split` inside `shard_map` when one of the parts is unused.
    """
    if jax.__version_info__ >= (0, 10):
        return jax.numpy.split(vector, edges)
    return [vector[start:stop] for start, stop in itertools.pairwise([0, *edges, len(vector)])]
