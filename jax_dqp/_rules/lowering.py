"""Traces a function only when the program is lowered, and the platform is known.

`custom_vmap` traces its function for one example even when only the batch will run, and
`platform_dependent` traces every branch. For the fast path, each costs a large part of a first call.
"""

from collections.abc import Callable, Hashable, Sequence
from functools import partial
from typing import Any

import jax
from jax.extend.core import Primitive
from jax.interpreters import mlir

from jax_dqp._core.outcome import Field
from jax_dqp._rules.sharding import vary, varying_axes

_deferred = Primitive("solve_qp_fast_path")
_deferred.multiple_results = True


def deferred(
    function: Callable[..., Sequence[jax.Array]],
    static: tuple[Hashable, ...],
    fields: Sequence[Field],
    arguments: Any,
) -> list[jax.Array]:
    """`function(arguments, *static, for_cpu)`, whose results `fields` describe.

    JAX can neither differentiate nor batch it, so it belongs inside the innermost batching rule.
    """
    arrays, tree = jax.tree.flatten(arguments)
    call = function, tree, static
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


def _traced(for_cpu: bool, *arrays: jax.Array, call: Any, fields: Any) -> list[jax.Array]:
    function, tree, static = call
    return list(function(jax.tree.unflatten(tree, arrays), *static, for_cpu))


mlir.register_lowering(_deferred, mlir.lower_fun(partial(_traced, False)))
mlir.register_lowering(_deferred, mlir.lower_fun(partial(_traced, True)), platform="cpu")
