"""Rewrites a traced function into one with the same values and fewer kinds of operation.

Only the operations on moving values change, so constants keep their custom derivatives:

- Calls are inlined. That drops their custom derivatives, which need not be those of the values.
- A `scan` becomes a `vmap` where it can (`scans.py`), and a sparse product a gather and a scatter.
- The square of a norm or a magnitude loses its root (`roots.py`), which has no derivative at zero.
- A test for NaN is false, as in the guards of `jnp.interp`. The variables are always finite.
- An index that is out of range acts in the derivatives as it does in the values.
"""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from jax.experimental import sparse
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn

from jax_dqp._crossing.jaxprs import Traced, trace
from jax_dqp._crossing.types import Either
from jax_dqp._functions import roots, scans
from jax_dqp._functions.operations import SCATTERS, as_traced, bind, call, type_of
from jax_dqp._functions.roots import Value, made

_CALLS = {
    *("jit", "closed_call", "remat2", "checkpoint"),
    *("custom_jvp_call", "custom_vjp_call", "custom_vmap_call"),
}
_MARKS = {"name", "stage", "device_put", "sharding_constraint", "optimization_barrier"}
_Mode = jax.lax.GatherScatterMode


def simplified(
    jaxpr: Jaxpr, constants: Sequence[Either], variables: jax.ShapeDtypeStruct
) -> Traced:
    """For a jaxpr whose inputs are these constants, and then an array like `variables`."""

    def function(z: jax.Array) -> list[jax.Array]:
        return _arrays(_inlined(jaxpr, [*map(Value, constants), Value(z, moves=True)]))

    return trace(function, variables)


def _arrays(values: Sequence[Value]) -> list[Any]:
    return [value.array for value in values]


def _inlined(jaxpr: Jaxpr | ClosedJaxpr, operands: Sequence[Value]) -> list[Value]:
    return call(jaxpr, operands, _rewritten, Value)


def _through(function: Callable[..., Any], operands: Sequence[Value]) -> list[Value]:
    """A JAX function that stands for an operation, and is simplified in its turn."""
    jaxpr, closed_over, _ = trace(function, *_arrays(operands))
    return _inlined(jaxpr, [*map(Value, closed_over), *operands])


def _rewritten(equation: JaxprEqn, operands: list[Value]) -> list[Value]:
    name, parameters = equation.primitive.name, equation.params
    moving = [operand.moves for operand in operands]
    if name == "pvary":  # `bind` puts these marks back where they are needed.
        return operands
    if name in _CALLS and any(moving):
        body = next(parameters[key] for key in ("jaxpr", "call_jaxpr", "call") if key in parameters)
        return _inlined(body, operands)
    if not any(moving):
        return _guard(equation, operands) or made(equation, operands)
    if name in _MARKS:
        return operands
    if name == "scan":
        return _scan(equation, operands)
    if name == "cond" and not moving[0]:
        return _branches(equation, operands[0], operands[1:])
    if name == "sort" and not any(moving[: parameters["num_keys"]]):
        return _through(partial(_sorted, parameters), operands)
    if name in ("bcoo_dot_general", "bcsr_dot_general"):
        return _through(partial(_sparse_product, parameters), operands)
    if name == "scatter-mul" and moving == [True, False, False]:
        return _through(lambda x, *rest: x * bind(equation, [jnp.ones_like(x), *rest])[0], operands)
    if name in ("gather", *SCATTERS) and parameters["mode"] == _Mode.PROMISE_IN_BOUNDS:
        return made(equation, operands, mode=_Mode.CLIP if name == "gather" else _Mode.FILL_OR_DROP)
    return _guard(equation, operands) or roots.power(equation, operands) or made(equation, operands)


def _with_flags(
    jaxpr: Jaxpr | ClosedJaxpr, moving: Sequence[bool], arrays: Sequence[jax.Array]
) -> list[jax.Array]:
    return _arrays(_inlined(jaxpr, list(map(Value, arrays, moving))))


def _scan(equation: JaxprEqn, operands: list[Value]) -> list[Value]:
    moving = [operand.moves for operand in operands]
    operands = list(map(Value, as_traced(equation.invars, _arrays(operands)), moving))
    loop = scans.analysed(equation, moving, _with_flags)
    if loop.order is not None:
        return _through(partial(scans.all_steps_at_once, loop), operands)
    results = scans.step_by_step(loop, *_arrays(operands))
    return list(map(Value, results, loop.moving_results))


def _branches(equation: JaxprEqn, index: Value, operands: list[Value]) -> list[Value]:
    def branch(jaxpr: Jaxpr | ClosedJaxpr, arrays: list[jax.Array]) -> list[jax.Array]:
        results = _with_flags(jaxpr, [operand.moves for operand in operands], arrays)
        return as_traced(equation.outvars, results)

    branches = [partial(branch, jaxpr) for jaxpr in equation.params["branches"]]
    return [Value(x, moves=True) for x in jax.lax.switch(index.array, branches, _arrays(operands))]


def _sorted(parameters: dict[str, Any], *arrays: jax.Array) -> list[jax.Array]:
    """`sort` by constant keys, which only permutes the other arrays."""
    axis, keys = parameters["dimension"], list(arrays[: parameters["num_keys"]])
    places = jax.lax.broadcasted_iota(jnp.int32, arrays[0].shape, axis)
    *keys, order = jax.lax.sort((*keys, places), axis, parameters["is_stable"], len(keys))
    return [*keys, *(jnp.take_along_axis(x, order, axis) for x in arrays[len(keys) :])]


def _guard(equation: JaxprEqn, operands: list[Value]) -> list[Value] | None:
    """The result of a guard against NaN, such as `vmap` puts before each branch of a `cond`."""
    name = equation.primitive.name
    if name == "ne" and operands[0] is operands[1] and operands[0].moves:
        never = jnp.zeros_like(operands[0].array, bool)
        return [Value(never, maker=equation, operands=(operands[0],))]
    if name == "and":
        shape = type_of(equation.outvars[0]).shape
        return [x for x in operands if _is_never(x) and x.array.shape == shape][:1]
    if name == "select_n" and len(operands) == 3 and any(x.moves for x in operands):
        for plain, other in operands[1:], operands[:0:-1]:
            if other.name == "stop_gradient" and other.operands[0] is plain:
                return [plain]
    return None


def _is_never(value: Value) -> bool:
    return value.name == "ne" and len(value.operands) == 1


def _sparse_product(parameters: dict[str, Any], *operands: jax.Array) -> jax.Array:
    """`dot_general` of a BCOO or a BCSR, which is given by its arrays, and a dense array."""
    values, indices, *pointers, dense = operands
    shape = parameters["lhs_spinfo"].shape
    if pointers:
        matrix = sparse.BCSR((values, indices, pointers[0]), shape=shape).to_bcoo()
    else:
        matrix = sparse.BCOO((values, indices), shape=shape)
    matrix = sparse.bcoo_update_layout(matrix, n_batch=0, n_dense=0)
    (summed, dense_summed), (batch, dense_batch) = parameters["dimension_numbers"]
    free = [axis for axis in range(len(shape)) if axis not in (*summed, *batch)]

    def along(*axes: int) -> tuple[jax.Array, ...]:
        return (jnp.zeros(matrix.nse, int), *(matrix.indices[:, axis] for axis in axes))

    leading = (*dense_batch, *dense_summed)
    dense = jnp.moveaxis(dense, leading, range(len(leading)))[None]
    picked = dense.at[along(*batch, *summed)].get(mode="fill", fill_value=0)
    products = picked * jnp.expand_dims(matrix.data, range(1, picked.ndim))
    kept = (1, *(shape[axis] for axis in (*batch, *free)), *picked.shape[1:])
    return (
        jnp.zeros_like(products, shape=kept).at[along(*batch, *free)].add(products, mode="drop")[0]
    )
