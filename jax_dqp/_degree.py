"""Proves that a traced function is a polynomial of low degree, for `minimize_quadratic`.

No sample of values could prove that: a Huber loss is quadratic near zero, and a kink can lie
anywhere. So this reads the function's jaxpr, and bounds the degree of each value in the variables:

    a constant, or anything closed over    0
    a variable                             1
    a linear operation                     the greatest degree among its operands
    a product                              the sum of their degrees
    any other operation on the variables   not a polynomial

It looks at no number, so scale and precision do not matter, and it adds nothing to the program.
The bound takes no account of terms that cancel, as in x³ - x³ or (√x)².
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax.extend.core import Literal


class Degree(NamedTuple):
    """A bound on one array's degree in the variables."""

    bound: int  # 0, 1, 2, or `_BEYOND`.
    cause: str = ""  # For `_BEYOND`: what the function did, as words for an error message.


_BEYOND = 3  # Stands for every degree above 2, and for what is not a polynomial.
_CONSTANT, _VARIABLE = Degree(0), Degree(1)

# Operations, by the names of JAX's primitives. A linear one that is not listed is found by
# `_is_linear`, which is slower. An index or a condition that depends on the variables is an integer
# or a boolean, and so is `_BEYOND` already.
_LINEAR = {
    *("add", "add_any", "sub", "neg", "reduce_sum", "cumsum", "select_n", "convert_element_type"),
    *("broadcast_in_dim", "reshape", "squeeze", "transpose", "rev", "concatenate", "split", "pad"),
    *("slice", "dynamic_slice", "dynamic_update_slice", "gather", "scatter", "scatter-add"),
    *("copy", "pvary"),
}
_PRODUCTS = {"mul", "dot_general", "conv_general_dilated"}
_CALLS = {"jit", "closed_call", "remat2", "checkpoint", "custom_jvp_call", "custom_vjp_call"}


def degrees_of(traced: Any) -> list[Degree]:
    """The degree of each result of a closed jaxpr, whose arguments are the variables."""
    return _through_jaxpr(traced, [_VARIABLE] * len(traced.in_avals))


def _through_jaxpr(jaxpr: Any, arguments: Sequence[Degree]) -> list[Degree]:
    """The degrees of a jaxpr's results, from those of its arguments."""
    jaxpr = getattr(jaxpr, "jaxpr", jaxpr)  # It may or may not be closed.
    known = dict(zip(jaxpr.invars, arguments, strict=True))

    def read(atom: Any) -> Degree:
        return _CONSTANT if isinstance(atom, Literal) else known.get(atom, _CONSTANT)

    for equation in jaxpr.eqns:
        operands = [read(atom) for atom in equation.invars]
        if any(operand.bound for operand in operands):
            results = _through_equation(equation, operands)
            known.update(zip(equation.outvars, results, strict=True))
            # The operation may have written the variables into a `jax.Ref`, which is not a result.
            refs = [x for x in equation.invars if not isinstance(x.aval, jax.core.ShapedArray)]
            known.update(dict.fromkeys(refs, Degree(_BEYOND, "it uses a mutable array")))
    return [read(atom) for atom in jaxpr.outvars]


def _through_equation(equation: Any, operands: list[Degree]) -> list[Degree]:
    """The degrees of one operation's results, if some operand depends on the variables."""
    name, parameters = equation.primitive.name, equation.params
    if name in _CALLS:
        return _through_jaxpr(parameters.get("jaxpr") or parameters["call_jaxpr"], operands)
    if name == "scan":
        return _through_scan(equation, operands)
    if name == "cond" and operands[0] == _CONSTANT:
        branches = [_through_jaxpr(branch, operands[1:]) for branch in parameters["branches"]]
        return [max(alternatives) for alternatives in zip(*branches, strict=True)]
    return [_through_primitive(equation, operands)] * len(equation.outvars)


def _through_primitive(equation: Any, operands: list[Degree]) -> Degree:
    """The rules in the module's docstring. The first operation to break them is the cause."""
    name, greatest = equation.primitive.name, max(operands)
    if greatest.bound == _BEYOND:
        return greatest
    if not all(jnp.issubdtype(x.aval.dtype, jnp.inexact) for x in equation.outvars):
        return Degree(_BEYOND, f"it compares or rounds the variables, with `{name}`")
    if name in _PRODUCTS:
        return _of_product(sum(operand.bound for operand in operands))
    if name == "square":
        return _of_product(2 * greatest.bound)
    if name == "integer_pow" and equation.params["y"] >= 0:
        return _of_product(equation.params["y"] * greatest.bound)
    divides_by_constant = name == "div" and operands[1] == _CONSTANT
    if name in _LINEAR or divides_by_constant or (name != "div" and _is_linear(equation, operands)):
        return greatest
    return Degree(_BEYOND, f"it applies `{name}` to the variables")


def _of_product(degree: int) -> Degree:
    return Degree(degree) if degree < _BEYOND else Degree(_BEYOND, f"it has degree {degree}")


def _through_scan(equation: Any, operands: list[Degree]) -> list[Degree]:
    """Runs the body until the carry's degrees stop rising, which they must at `_BEYOND`.

    The operands are constants, the carry and the scanned arrays. The results are the carry and
    the stacked arrays. Only the scanned and the stacked arrays have an axis that the body lacks.
    """
    body = equation.params["jaxpr"]

    def count_whole(outside: Any, inside: Any) -> int:
        return sum(x.aval.ndim == y.ndim for x, y in zip(outside, inside, strict=True))

    carried = count_whole(equation.outvars, body.out_avals)
    stop = count_whole(equation.invars, body.in_avals)
    constants, carry, scanned = (
        operands[: stop - carried],
        operands[stop - carried : stop],
        operands[stop:],
    )
    while True:
        results = _through_jaxpr(body, [*constants, *carry, *scanned])
        raised = [max(pair) for pair in zip(carry, results[:carried], strict=True)]
        if raised == carry:
            return [*carry, *results[carried:]]
        carry = raised


def _is_linear(equation: Any, operands: list[Degree]) -> bool:
    """Whether JAX can transpose the operation in those operands that depend on the variables.

    That finds linear solves, Fourier transforms, sparse products and other libraries' primitives.
    """
    moving = [place for place, operand in enumerate(operands) if operand.bound]

    def transpose(*values: jax.Array) -> Any:
        def operation(moved: dict[int, jax.Array]) -> Any:
            arguments = [moved.get(place, value) for place, value in enumerate(values)]
            return equation.primitive.bind(*arguments, **equation.params)

        point = {place: values[place] for place in moving}
        return jax.linear_transpose(operation, point)(operation(point))

    shapes = [jax.ShapeDtypeStruct(x.aval.shape, x.aval.dtype) for x in equation.invars]
    try:
        jax.eval_shape(transpose, *shapes)
    except Exception:  # Each primitive refuses in its own way, and some by an assertion.
        return False
    return True
