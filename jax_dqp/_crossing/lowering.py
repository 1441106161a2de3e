"""Traces a function in float64, and only once the program is lowered for some platform.

`custom_vmap` traces its function for one example even when only the batch will run, and
`platform_dependent` traces every branch. Each would add much to the fast path's first call.
"""

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import jax
import numpy as np
from jax import export
from jax.extend.core import Primitive
from jax.interpreters import mlir

from jax_dqp._compat import enable_x64
from jax_dqp._core.outcome import Field
from jax_dqp._core.plan import Plan
from jax_dqp._core.problem import Shape
from jax_dqp._crossing.sharding import vary, varying_axes

_deferred = Primitive("solve_qp_fast_path")
_deferred.multiple_results = True


def deferred(
    function: Callable[..., Sequence[jax.Array]],
    batch: Shape,
    plan: Plan,
    fields: Sequence[Field],
    arguments: Any,
) -> list[jax.Array]:
    """`function(arguments, batch, plan)`, whose results `fields` describe.

    JAX can neither differentiate nor batch it, so it belongs inside the innermost batching rule.
    """
    arrays, tree = jax.tree.flatten(arguments)
    call = function, tree, batch, plan
    return vary(_deferred.bind(*arrays, call=call, fields=tuple(fields)), varying_axes(arrays))


@_deferred.def_abstract_eval
def _(*arrays: Any, call: Any, fields: Sequence[Field]) -> list[Any]:
    return [jax.core.ShapedArray(*field) for field in fields]


@_deferred.def_impl
def _(*arrays: jax.Array, **parameters: Any) -> list[jax.Array]:
    with jax.disable_jit(False):
        return _compiled(arrays, **parameters)


@partial(jax.jit, static_argnames=("call", "fields"))
def _compiled(arrays: Sequence[jax.Array], **parameters: Any) -> list[jax.Array]:
    return _deferred.bind(*arrays, **parameters)


def _lowered(platform: str | None, context: Any, *operands: Any, call: Any, fields: Any) -> Any:
    function, tree, batch, plan = call
    plan = plan._replace(for_cpu=platform == "cpu")

    def flat(*arrays: jax.Array) -> list[jax.Array]:
        return list(function(jax.tree.unflatten(tree, arrays), batch, plan))

    def traced(*arrays: jax.Array) -> list[jax.Array]:
        with enable_x64(True):
            if platform == "tpu" and plan.options.on_device:
                return _lowered_here(flat, platform, arrays)
            return flat(*arrays)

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


def _lowered_here(function: Callable[..., Any], platform: str, arrays: Sequence[jax.Array]) -> Any:
    """A TPU's SVD is JAX code, traced as it is lowered. That too must happen in float64."""
    shapes = [jax.ShapeDtypeStruct(x.shape, x.dtype) for x in arrays]
    with jax.sharding.use_abstract_mesh(jax.sharding.AbstractMesh((), ())):
        exported = export.export(jax.jit(function), platforms=[platform])(*shapes)
    return exported.call(*arrays)


for _platform in (None, "cpu", "tpu"):
    mlir.register_lowering(_deferred, partial(_lowered, _platform), platform=_platform)
