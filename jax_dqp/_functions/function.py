"""One of the caller's functions, traced once, simplified, checked, and split into a `Program`."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jax_dqp._crossing.jaxprs import trace
from jax_dqp._crossing.types import DType, Either, PyTree
from jax_dqp._functions.degree import degrees_of
from jax_dqp._functions.operations import type_of
from jax_dqp._functions.program import Program, data_of, program_of
from jax_dqp._functions.simplify import simplified
from jax_dqp._functions.trees import size_of, unflattened


class Function(NamedTuple):
    name: str
    program: Program
    closed_over: list[Either]
    data: list[Either]  # Empty if it has a fault.
    has_nan: Either | bool  # Whether it closes over a NaN, which makes its problem invalid.
    shapes: PyTree  # The pytree of its results, as shapes and types.
    of_sums: bool  # As in `Degree`.
    fault: str  # Why it is not quadratic or affine as it must be, or "" if it is.


def traced(
    name: str, function: Callable[[PyTree], PyTree] | None, variables: PyTree, dtype: DType
) -> Function:
    """As a map from one vector of this type. None stands for a function with no results."""
    if not callable(function) and (function is not None or name == "objective"):
        raise TypeError(f"{name} must be a function, not {type(function).__name__}.")

    def of_vector(z: jax.Array) -> Any:
        return None if function is None else function(unflattened(z, variables))

    vector = jax.ShapeDtypeStruct((size_of(variables),), dtype)
    # An accelerator's default precision could make a constant such as `L @ L.T` indefinite.
    with jax.default_matmul_precision("highest"):
        jaxpr, closed_over, shapes = trace(of_vector, vector)
    if function is not None and shapes is None:
        raise TypeError(f"{name} returned None.")
    if name == "objective" and getattr(shapes, "shape", None) != ():
        raise ValueError(f"objective must return a scalar, not {jax.tree.map(jnp.shape, shapes)}.")

    jaxpr, closed_over, _ = simplified(jaxpr, closed_over, vector)
    kind, limit = ("a quadratic", 2) if name == "objective" else ("an affine", 1)
    degrees, fault = degrees_of(jaxpr), ""
    for (path, leaf), degree in zip(jax.tree.leaves_with_path(shapes), degrees, strict=True):
        label = name + jax.tree_util.keystr(path)
        if leaf.dtype == bool or jnp.iscomplexobj(leaf):
            raise TypeError(f"{label} must be real, not {leaf.dtype}. For a <= b, return a - b.")
        if degree.bound > limit and not fault:
            fault = (
                f"{label} is not written as {kind} function: {degree.cause or 'it has degree 2'}. "
                "For abs, maximum and the like, use from_cvxpy."
            )

    # A NaN is kept out of the arithmetic, where it would turn its failed problem's zero gradient
    # into NaN, and so spoil what the batch shares.
    missing = [_is_nan(x) for x in closed_over]
    filled = [
        x if nan is None else _one_where(nan, x)
        for x, nan in zip(closed_over, missing, strict=True)
    ]
    has_nan = False
    for nan in missing:
        has_nan |= nan is not None and nan.any()
    program = program_of(jaxpr)
    return Function(
        name=name,
        program=program,
        closed_over=closed_over,
        data=[] if fault else data_of(program, filled),
        has_nan=has_nan,
        shapes=jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, dtype), shapes),
        of_sums=any(degree.of_sums for degree in degrees),
        fault=fault,
    )


def _is_nan(value: Any) -> Any:
    """A mask of the NaNs, or None if the value is known to have none."""
    kind = jax.typeof(value)
    if not (isinstance(kind, jax.core.ShapedArray) and jnp.issubdtype(kind.dtype, jnp.floating)):
        return None
    if isinstance(value, jax.core.Tracer):
        return jnp.isnan(value)
    with jax.transfer_guard("allow"):
        mask = np.isnan(value)
    return mask if mask.any() else None


def _one_where(mask: Any, value: Any) -> jax.Array:
    return jnp.where(mask, 1, value)


def as_invalid(function: Function) -> Function:
    """A constant with the same shapes that counts as NaN, so its problem is `INVALID_INPUT`."""
    vector = type_of(function.program.variables)

    def zeros(_: jax.Array) -> Any:
        return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), function.shapes)

    return traced(
        function.name, zeros if function.shapes is not None else None, vector, vector.dtype
    )._replace(has_nan=True)
