"""Cancels a square against the root beneath it, as in `norm(r) ** 2` or `abs(fft(r)) ** 2`.

Such a function is quadratic, but JAX's derivatives of it are NaN at zero. So are those of `r**2.0`,
which becomes a plain square. A root is cancelled only where it is defined everywhere: over squares.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import JaxprEqn

from jax_dqp._functions.operations import MOVES, bind, type_of

# What carries a number, a sign or a root from its first operand to its result.
_CARRIERS = {*MOVES - {"select_n", "pad", "concatenate", "stack", "dynamic_update_slice"}}


class Value(NamedTuple):
    """An array of the simplified function, and how it was made."""

    array: Any
    moves: bool = False
    maker: JaxprEqn | None = None
    operands: tuple["Value", ...] = ()

    @property
    def name(self) -> str:
        return "" if self.maker is None else self.maker.primitive.name


def made(equation: JaxprEqn, operands: Sequence[Value], **changed: Any) -> list[Value]:
    results = bind(equation, [operand.array for operand in operands], **changed)
    moves = any(operand.moves for operand in operands)
    # Of several results, the equation alone would not say which one a value is.
    maker = equation if len(results) == 1 and not equation.primitive.multiple_results else None
    return [Value(result, moves, maker, tuple(operands)) for result in results]


def power(equation: JaxprEqn, operands: list[Value]) -> list[Value] | None:
    """The result, if this is a first or a second power.

    Every square becomes `lax.square`. In JAX 0.10.0 the second derivative of `(x - y) ** 2` holds
    `(x - y) ** 0`, so a `vmap` over y would form P once for each example.
    """
    exponent, base = _exponent(equation, operands), operands[0]
    shape = type_of(equation.outvars[0]).shape if equation.outvars else None
    if exponent not in (1, 2) or base.array.shape != shape:
        return None
    if exponent == 1:
        return [base]
    square = _square_of_root(base)
    square = jax.lax.square(base.array) if square is None else square
    return [Value(square, True, equation, tuple(operands))]


def _exponent(equation: JaxprEqn, operands: Sequence[Value]) -> float | None:
    name = equation.primitive.name
    if name == "square" or (name == "mul" and _are_same(*operands)):
        return 2
    if name == "pow":
        return _number(operands[1])
    return equation.params["y"] if name == "integer_pow" else None


def _are_same(first: Value, second: Value) -> bool:
    """Whether they are one value, or one value that has twice been given the same shape."""
    if first.name == second.name == "reshape" and first.array.shape == second.array.shape:
        return first.operands[0] is second.operands[0]
    return first is second


def _number(value: Value) -> float | None:
    """The one real number that the function has written here, if it has."""
    if value.name in ("broadcast_in_dim", "convert_element_type", "stage"):
        return _number(value.operands[0])
    is_written = not isinstance(value.array, jax.core.Tracer) and np.ndim(value.array) == 0
    return float(value.array) if is_written and np.isrealobj(value.array) else None


def _square_of_root(value: Value) -> jax.Array | None:
    """value², if the value is a root or a magnitude, perhaps rearranged or scaled by constants."""
    if value.maker is None or not value.moves:
        return None
    name, (first, *others) = value.name, value.operands
    if name == "abs":
        if jnp.iscomplexobj(first.array):
            return jax.lax.square(jnp.real(first.array)) + jax.lax.square(jnp.imag(first.array))
        return jax.lax.square(first.array) if (inner := _square_of_root(first)) is None else inner
    if name == "sqrt" or _exponent(value.maker, value.operands) == 0.5:
        return first.array if _is_never_negative(first) else None
    if name == "mul" and not first.moves:
        first, *others = value.operands[::-1]
    scales = name in ("mul", "div")
    carries = name in _CARRIERS or name == "convert_element_type"
    if any(x.moves for x in others) or not (scales or carries):
        return None
    if (square := _square_of_root(first)) is None or not jnp.issubdtype(
        value.array.dtype, np.floating
    ):
        return None
    return bind(value.maker, [square, *(x.array * x.array if scales else x.array for x in others)])[
        0
    ]


def _is_never_negative(value: Value) -> bool:
    if (number := _number(value)) is not None:
        return number >= 0
    if value.maker is None or jnp.iscomplexobj(value.array):
        return False
    if _exponent(value.maker, value.operands) == 2:
        return True
    if value.name == "real" and value.operands[0].name == "mul":
        left, right = value.operands[0].operands
        return right.name == "conj" and right.operands[0] is left
    if value.name == "dot_general":
        (left_axes, right_axes), (left_batch, right_batch) = value.maker.params["dimension_numbers"]
        left, right = value.operands
        paired = (*left_axes, *left_batch) == (*right_axes, *right_batch)
        return _are_same(left, right) and paired and value.array.ndim == len(left_batch)
    if value.name in ("add", "mul", "div"):
        return all(map(_is_never_negative, value.operands))
    sums = value.name in ("reduce_sum", "convert_element_type")
    return (sums or value.name in _CARRIERS) and _is_never_negative(value.operands[0])
