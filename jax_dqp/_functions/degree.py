"""Proves that a simplified function is a polynomial of low degree.

No sample of values could prove that: a Huber loss is quadratic near zero, and a kink can lie
anywhere. So this reads the function's jaxpr, and bounds the degree of each value in the variables:

    a constant                             0
    a variable                             1
    a linear operation                     the greatest degree among its operands
    a product                              the sum of their degrees
    any other operation on the variables   not a polynomial

It looks at no number, so scale and precision do not matter, and it adds nothing to the program.
The bound takes no account of terms that cancel, as in x³ - x³.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn

from jax_dqp._crossing.jaxprs import pruned, replaced, trace
from jax_dqp._functions.operations import (
    ENTRYWISE,
    MOVES,
    PRODUCTS,
    SUMS,
    bind,
    call,
    is_inexact,
    is_mutable,
    scan_operands,
)


class Degree(NamedTuple):
    """A bound on one array's degree in the variables."""

    bound: int  # 0, 1, 2, or `_BEYOND`.
    # At degree 1: an entry may be a sum over several variables. At degree 2: two such sums have
    # been multiplied, as in a sum of squared residuals.
    of_sums: bool = False
    cause: str = ""  # For `_BEYOND`: what the function did, as words for an error message.


_BEYOND = 3  # Stands for every degree above 2, and for what is not a polynomial.
_CONSTANT, _VARIABLE = Degree(0), Degree(1)


def degrees_of(jaxpr: Jaxpr) -> list[Degree]:
    """The degree of each result of a jaxpr, whose last input is the variables."""
    return _through_jaxpr(jaxpr, [_CONSTANT] * (len(jaxpr.invars) - 1) + [_VARIABLE])


def _refused(cause: str) -> Degree:
    return Degree(_BEYOND, cause=cause)


def _through_jaxpr(jaxpr: Jaxpr | ClosedJaxpr, arguments: Sequence[Degree]) -> list[Degree]:
    """The degrees of a jaxpr's results, from those of its arguments."""
    written = False  # Whether the variables may be in a `jax.Ref`, which is no equation's result.

    def rule(equation: JaxprEqn, operands: list[Degree]) -> list[Degree]:
        nonlocal written
        if any(map(is_mutable, equation.invars + equation.outvars)):
            written |= max(operands, default=_CONSTANT) != _CONSTANT
            if written:
                return [_refused("it uses a mutable array")] * len(equation.outvars)
        return _through_equation(equation, operands)

    return call(jaxpr, arguments, rule, lambda _: _CONSTANT)


def _through_equation(equation: JaxprEqn, operands: list[Degree]) -> list[Degree]:
    name = equation.primitive.name
    if not (equation.outvars and any(operand.bound for operand in operands)):
        return [_CONSTANT] * len(equation.outvars)
    if name == "scan":
        return _through_scan(equation, operands)
    if name == "cond" and operands[0] == _CONSTANT:
        branches = [_through_jaxpr(branch, operands[1:]) for branch in equation.params["branches"]]
        return [max(alternatives) for alternatives in zip(*branches, strict=True)]
    return [_through_primitive(equation, operands)] * len(equation.outvars)


def _through_primitive(equation: JaxprEqn, operands: list[Degree]) -> Degree:
    """The rules in the module's docstring. The first operation to break them is the cause.

    An index or a condition that depends on the variables is an integer or a boolean, and so has
    broken them already.
    """
    name, greatest = equation.primitive.name, max(operands)
    moving = [operand for operand in operands if operand.bound]
    if greatest.bound == _BEYOND:
        return greatest
    if name == "reduce_precision" or not all(is_inexact(x.aval) for x in equation.outvars):
        return _refused(f"it compares or rounds the variables, with `{name}`")
    if name == "scatter" and equation.params["update_jaxpr"] is not None:
        return _refused("it puts the variables through `at[...].apply`")
    if name in (*PRODUCTS, "ragged_dot_general") and len(moving) == 2:
        return _of_product(moving)
    if name == "square" or (name == "integer_pow" and equation.params["y"] >= 0):
        return _of_product(moving * equation.params.get("y", 2))
    is_scaling = name == "mul" or (name == "div" and operands[1] == _CONSTANT)
    is_offset = name in ("add", "sub") and len(moving) == 1
    if name in MOVES or name in ENTRYWISE or is_scaling or is_offset:
        return greatest
    if name in SUMS or name in PRODUCTS or (name != "div" and _is_linear(equation, operands)):
        return greatest if greatest.bound == 2 else Degree(1, of_sums=True)
    return _refused(f"it applies `{name}` to the variables")


def _of_product(factors: list[Degree]) -> Degree:
    degree = sum(factor.bound for factor in factors)
    if degree >= _BEYOND:
        return _refused(f"it has degree {degree}")
    return Degree(degree, degree > 0 and all(factor.of_sums for factor in factors))


def _through_scan(equation: JaxprEqn, operands: list[Degree]) -> list[Degree]:
    """Runs the body until the carry's degrees stop rising, which they must at `_BEYOND`."""
    shared, carry, scanned = scan_operands(equation, operands)
    while True:
        results = _through_jaxpr(equation.params["jaxpr"], [*shared, *carry, *scanned])
        raised = [max(pair) for pair in zip(carry, results, strict=False)]
        if raised == carry:
            return [*carry, *results[len(carry) :]]
        carry = raised


def _is_linear(equation: JaxprEqn, operands: list[Degree]) -> bool:
    """Whether JAX can transpose the operation, and its derivative is the same at every point.

    That finds linear solves, and other libraries' primitives. The first test refuses a step such as
    `floor`, whose derivative is zero everywhere, and the second a product.
    """
    moving = [place for place, operand in enumerate(operands) if operand.bound]

    def derivatives(point: list[jax.Array], direction: list[jax.Array], rest: list[Any]) -> Any:
        def operation(*moved: jax.Array) -> list[jax.Array]:
            return bind(equation, replaced(rest, moving, moved))

        jax.linear_transpose(operation, *point)(operation(*point))
        return jax.jvp(operation, point, direction)[1]

    shapes = [atom.aval for atom in equation.invars]
    point = [shapes[place] for place in moving]
    try:
        jaxpr, closed_over, _ = trace(derivatives, point, point, shapes)
    except Exception:  # Each primitive refuses in its own way, and some by an assertion.
        return False
    used = pruned(jaxpr, range(len(jaxpr.outvars)))[1]
    return not any(0 <= place - len(closed_over) < len(point) for place in used)
