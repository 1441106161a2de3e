"""Runs a function in float64 inside a program that is otherwise in float32.

`jax.enable_x64` holds only while a function is traced. JAX may batch, differentiate or lower that
trace later, and its rules then round their own arrays to float32. So the function enters the
program as one primitive, each of whose rules enables float64 again.

A derivative keeps only the function's arguments, and repeats what else it needs, as under
`jax.checkpoint`. Between two such calls JAX only passes float64 arrays on, which is safe.
"""

from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import Any

import jax
import jax.numpy as jnp
from jax.extend.core import Jaxpr, Primitive
from jax.interpreters import ad, batching, mlir

from jax_dqp._crossing.jaxprs import is_staged, pruned, replaced, run, run_part, trace
from jax_dqp._crossing.types import PyTree, Tree

_call = Primitive("in_float64")
_call.multiple_results = True


def float64_enabled() -> AbstractContextManager[Any]:
    """Makes Python's `float` stand for float64, on a back end that has that type."""
    return jax.enable_x64(jax.enable_x64.value or jax.default_backend() in ("cpu", "gpu"))


def in_float64(function: Callable[..., Tree], *arguments: PyTree) -> Tree:
    """`function(*arguments)`, with float64 enabled under every transformation.

    Under `vmap`, all its results are batched if it uses any argument that is. The function must
    not close over a tracer.
    """
    is_traced = any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(arguments))
    if not jax.enable_x64.value and (is_traced or is_staged()):
        return _bound(function, *arguments)
    with float64_enabled():
        return function(*arguments)


def _bound(function: Callable[..., Tree], *arguments: PyTree) -> Tree:
    with float64_enabled():
        jaxpr, closed_over, shapes = trace(function, *arguments)
        jaxpr, used = pruned(jaxpr, range(len(jaxpr.outvars)))
        inputs = closed_over + jax.tree.leaves(arguments)
        results = _call.bind(*(inputs[i] for i in used), jaxpr=jaxpr)
    return jax.tree.unflatten(jax.tree.structure(shapes), results)


@_call.def_impl
def _run(*inputs: jax.Array, jaxpr: Jaxpr) -> list[jax.Array]:
    with float64_enabled():
        return run(jaxpr, inputs)


@_call.def_abstract_eval
def _result_types(*inputs: Any, jaxpr: Jaxpr) -> list[Any]:
    return [result.aval for result in jaxpr.outvars]


def _lowered(context: mlir.LoweringRuleContext, *operands: Any, jaxpr: Jaxpr) -> Any:
    with float64_enabled():
        return mlir.lower_fun(_run)(context, *operands, jaxpr=jaxpr)


def _batched(inputs: Sequence[jax.Array], axes: Sequence[int | None], *, jaxpr: Jaxpr) -> Any:
    results = _bound(jax.vmap(lambda *inputs: run(jaxpr, inputs), tuple(axes)), *inputs)
    return results, [0] * len(results)


def _with_tangents(inputs: Sequence[jax.Array], tangents: Sequence[Any], *, jaxpr: Jaxpr) -> Any:
    moving = [i for i, x in enumerate(tangents) if not isinstance(x, ad.Zero)]
    kinds = _result_types(jaxpr=jaxpr)
    smooth = [i for i, kind in enumerate(kinds) if jnp.issubdtype(kind.dtype, jnp.inexact)]

    def derivative(inputs: list[jax.Array], tangents: list[jax.Array]) -> list[jax.Array]:
        def of_moving(*moved: jax.Array) -> list[jax.Array]:
            return run_part(jaxpr, smooth, replaced(inputs, moving, moved))

        return jax.jvp(of_moving, [inputs[i] for i in moving], tangents)[1]

    zeros = [ad.Zero(kind.to_tangent_aval()) for kind in kinds]
    changes = _bound(derivative, list(inputs), [tangents[i] for i in moving])
    with float64_enabled():
        return _call.bind(*inputs, jaxpr=jaxpr), replaced(zeros, smooth, changes)


def _transposed(cotangents: Sequence[Any], *inputs: Any, jaxpr: Jaxpr) -> list[Any]:
    """Results that have no cotangent are left out, with all the work that only they need."""
    seen = [i for i, x in enumerate(cotangents) if not isinstance(x, ad.Zero)]
    used = pruned(jaxpr, seen)[1]
    linear = [i for i in used if ad.is_undefined_primal(inputs[i])]

    def transpose(fixed: list[Any], cotangents: list[jax.Array]) -> Any:
        def of_linear(*moved: jax.Array) -> list[jax.Array]:
            return run_part(jaxpr, seen, replaced(fixed, linear, moved))

        return jax.linear_transpose(of_linear, *(inputs[i].aval for i in linear))(cotangents)

    fixed = [None if ad.is_undefined_primal(x) else x for x in inputs]
    found = _bound(transpose, fixed, [cotangents[i] for i in seen]) if linear else []
    return replaced([None] * len(inputs), linear, found)


mlir.register_lowering(_call, _lowered)
batching.primitive_batchers[_call] = _batched
ad.primitive_jvps[_call] = _with_tangents
ad.primitive_transposes[_call] = _transposed
