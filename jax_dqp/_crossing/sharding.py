"""What a callback needs under a device mesh, since XLA cannot partition one.

An axis of a mesh is of one of three kinds:

    Manual     The caller's `shard_map` has taken it, and each device solves its own shard. The
               results' types must be marked as varying along it, which `vary` does, and a failure
               must be raised on every shard.
    Explicit   The arrays' types say what is split. `once_on_mesh` splits a batch in the same way.
    Auto       The types do not say. `once_on_mesh` has one device solve, and shares its results.
"""

from collections.abc import Callable, Hashable
from contextlib import AbstractContextManager, nullcontext
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.sharding import PartitionSpec

from jax_dqp._core.problem import Shape
from jax_dqp._crossing.types import Axes, PyTree, Tree


def varying_axes(tree: PyTree) -> Axes:
    """The `shard_map` axes along which any array of the tree differs."""
    return frozenset().union(
        *(jax.typeof(x).manual_axis_type.varying for x in jax.tree.leaves(tree))
    )


def vary(tree: Tree, axes: Axes) -> Tree:
    """Marks each array as differing along `axes`. A callback's outputs are not so marked."""

    def mark(array: jax.Array) -> jax.Array:
        missing = sorted(axes - varying_axes(array), key=str)
        return jax.lax.pcast(array, tuple(missing), to="varying") if missing else array

    return jax.tree.map(mark, tree) if axes else tree


def alike(tree: Tree) -> Tree:
    """Marks each array as differing along every axis along which any of them does."""
    return vary(tree, varying_axes(tree))


def manual_axes() -> tuple[Hashable, ...]:
    """The axes of several devices that a `shard_map` around this code has taken."""
    mesh = jax.sharding.get_abstract_mesh()
    return tuple(name for name in mesh.manual_axes if mesh.shape[name] > 1)


class OpenMesh(NamedTuple):
    """A mesh with axes that we may still map over."""

    mesh: jax.sharding.AbstractMesh
    axes: tuple[Hashable, ...]  # Those that no `shard_map` or `vmap` around this code has taken.


def mesh_around(tree: PyTree) -> OpenMesh | None:
    """The mesh of several devices that XLA will partition this code over, if JAX knows of one."""
    meshes = [jax.sharding.get_abstract_mesh()]
    meshes += [jax.typeof(x).sharding.mesh for x in jax.tree.leaves(tree)]
    mesh = next((mesh for mesh in meshes if not mesh.empty), None)
    if mesh is None:
        return None
    unmapped = (name for name in mesh.axis_names if name not in mesh.manual_axes)
    axes = tuple(name for name in unmapped if not _is_taken_by_vmap(mesh, name))
    return OpenMesh(mesh, axes) if any(mesh.shape[name] > 1 for name in axes) else None


def _is_taken_by_vmap(mesh: jax.sharding.AbstractMesh, name: Hashable) -> bool:
    """Whether a `vmap` around this code maps over an array that is split along this axis.

    JAX tells this only by refusing a `shard_map` over it. The axis is free again in the batching
    rule, which sees the whole batch.
    """
    if name not in mesh.explicit_axes:
        return False
    try:
        with jax.sharding.use_abstract_mesh(mesh):
            jax.eval_shape(jax.shard_map(lambda: (), in_specs=(), out_specs=(), axis_names={name}))
    except ValueError:
        return True
    return False


def once_on_mesh(
    around: OpenMesh | None,
    function: Callable[[Any, Shape], Any],
    arguments: Any,
    batch: Shape,
    afterwards: Callable[[Any, tuple[Hashable, ...]], Any] = lambda results, _: results,
) -> Any:
    """`function(arguments, batch)`, with each example on one device.

    An `Explicit` axis that splits the batch splits the work. Along any other axis the first device
    does it, where XLA would have each repeat it. Every device then runs `afterwards` on its
    results and the axes' names.
    """
    arrays, tree = jax.tree.flatten(arguments)
    names = _axes_that_split(arrays, batch)
    if not set(jax.tree.leaves(names)) <= set(around.axes if around else ()):
        # The mesh is one device, so no `shard_map` will take the axis out of the arrays' types,
        # where `function` cannot have it. So gather the batch, and split the results.
        with mesh_of(arrays):
            whole = once_on_mesh(around, function, gathered(arguments), batch, afterwards)
            return jax.reshard(whole, PartitionSpec(*names))
    if around is None:
        return gathered(afterwards(function(arguments, batch), ()))
    mesh, axes = around
    idle_axes = tuple(name for name in axes if name not in jax.tree.leaves(names))
    # An array that the examples share has length one on that axis of the batch, and stays whole.
    specs = tuple(
        PartitionSpec(*(name if x.shape[i] == batch[i] else None for i, name in enumerate(names)))
        for x in arrays
    )

    def on_shard(*parts: jax.Array) -> Any:
        local_batch = jnp.broadcast_shapes(*(x.shape[: len(batch)] for x in parts))
        varying = varying_axes(parts).union(idle_axes)
        local_arguments = jax.tree.unflatten(tree, vary(parts, varying))
        if not idle_axes:
            return afterwards(function(local_arguments, local_batch), axes)
        # The first device along the idle axes works. The others give zeros, and a sum shares it.
        shapes = jax.eval_shape(lambda: function(local_arguments, local_batch))
        results = jax.lax.cond(
            jax.lax.axis_index(idle_axes) == 0,
            lambda: vary(function(local_arguments, local_batch), varying),
            lambda: vary(jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), shapes), varying),
        )
        return afterwards(jax.tree.map(lambda x: _sum_over(idle_axes, x), results), axes)

    with jax.sharding.use_abstract_mesh(mesh):
        if mesh.explicit_axes:
            arrays = jax.reshard(arrays, [jax.NamedSharding(mesh, spec) for spec in specs])
        on_every_shard = jax.shard_map(
            on_shard, in_specs=specs, out_specs=PartitionSpec(*names), axis_names=set(axes)
        )
        return on_every_shard(*arrays)


def _axes_that_split(arrays: list[jax.Array], batch: Shape) -> list[Any]:
    """For each axis of the batch, the mesh axes that some array is split over there, or None."""
    specs = [jax.typeof(x).sharding.spec for x in arrays]
    return [next((spec[i] for spec in specs if spec[i]), None) for i in range(len(batch))]


def _sum_over(axes: tuple[Hashable, ...], array: jax.Array) -> jax.Array:
    """`psum`, with flags and narrow integers summed as int32."""
    wide = array if jnp.issubdtype(array.dtype, jnp.floating) else array.astype(jnp.int32)
    return jax.lax.psum(wide, axes).astype(array.dtype)


def mesh_of(tree: PyTree) -> AbstractContextManager[Any]:
    """Enters the `Explicit` mesh that the arrays live on, if the caller has set none."""
    arrays = (x for x in jax.tree.leaves(tree) if isinstance(x, jax.Array))
    meshes = (jax.typeof(x).sharding.mesh for x in arrays)
    mesh = next((mesh for mesh in meshes if mesh.explicit_axes), None)
    if mesh is None or not jax.sharding.get_abstract_mesh().empty:
        return nullcontext()
    return jax.sharding.use_abstract_mesh(mesh)


def gathered(tree: Tree) -> Tree:
    """One problem's arrays, whole on each device of an `Explicit` mesh. A batch stays split."""
    if not jax.sharding.get_abstract_mesh().explicit_axes:
        return tree
    return jax.tree.map(lambda x: jax.reshard(x, PartitionSpec()), tree)
