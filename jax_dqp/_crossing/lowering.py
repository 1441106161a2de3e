"""Traces a function in float64, and only once the program is lowered for some platform.

`custom_vmap` traces its function for one example even when only the batch will run, and
`platform_dependent` traces every branch. Each would add much to the fast path's first call.

So the fast path enters a program as one primitive, whose results' shapes are declared beforehand.
Its lowering rule traces the real function, and by then the batch and the platform are known.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import Primitive
from jax.interpreters import mlir

from jax_dqp._core.outcome import Field
from jax_dqp._core.plan import Plan
from jax_dqp._core.problem import Shape
from jax_dqp._crossing.sharding import vary, varying_axes
from jax_dqp._crossing.types import PyTree

_deferred = Primitive("solve_qp_fast_path")
_deferred.multiple_results = True


class _Call(NamedTuple):
    """The primitive's static parameter: all that it needs to trace the function later."""

    function: Callable[..., Sequence[jax.Array]]
    tree: (
        jax.tree_util.PyTreeDef
    )  # The structure of the arguments, whose leaves are the primitive's operands.
    batch: Shape
    plan: Plan


def deferred(
    function: Callable[..., Sequence[jax.Array]],
    batch: Shape,
    plan: Plan,
    fields: Sequence[Field],
    arguments: PyTree,
) -> list[jax.Array]:
    """`function(arguments, batch, plan)`, whose results `fields` describe.

    JAX can neither differentiate nor batch it, so it belongs inside the innermost batching rule.
    """
    arrays, tree = jax.tree.flatten(arguments)
    call = _Call(function, tree, batch, plan)
    return vary(_deferred.bind(*arrays, call=call, fields=tuple(fields)), varying_axes(arrays))


@_deferred.def_abstract_eval
def _result_types(*arrays: Any, call: _Call, fields: Sequence[Field]) -> list[Any]:
    return [jax.core.ShapedArray(*field) for field in fields]


@_deferred.def_impl
def _run_eagerly(*arrays: jax.Array, **parameters: Any) -> list[jax.Array]:
    """The primitive has only a lowering, so even with `jit` disabled it must be compiled."""
    with jax.disable_jit(False):
        return _compiled(arrays, **parameters)


@partial(jax.jit, static_argnames=("call", "fields"))
def _compiled(arrays: Sequence[jax.Array], **parameters: Any) -> list[jax.Array]:
    return _deferred.bind(*arrays, **parameters)


def _lowered(
    platform: str | None,
    context: mlir.LoweringRuleContext,
    *operands: Any,
    call: _Call,
    fields: Sequence[Field],
) -> Any:
    """The lowering rule. `platform` is None for any that has no rule of its own."""
    function, tree, batch, plan = call
    plan = plan._replace(for_cpu=platform == "cpu")

    def traced(*arrays: jax.Array) -> list[jax.Array]:
        with jax.enable_x64(True):
            return list(function(jax.tree.unflatten(tree, arrays), batch, plan))

    # Around the lowering too, since JAX lowers some of its own primitives by tracing more code.
    with _default_settings():
        return mlir.lower_fun(traced)(context, *operands)


@contextmanager
def _default_settings() -> Iterator[None]:
    """Sets aside the caller's settings, which are meant for the caller's own arithmetic.

    A matmul precision such as "F32_F32_F32" would round even our float64 products.
    """
    with (
        jax.default_matmul_precision(None),
        jax.numpy_dtype_promotion("standard"),
        jax.numpy_rank_promotion("allow"),
        jax.disable_jit(False),
        np.errstate(all="ignore"),
    ):
        yield


for _platform in (None, "cpu"):
    mlir.register_lowering(_deferred, partial(_lowered, _platform), platform=_platform)
