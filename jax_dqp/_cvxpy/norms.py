"""The Euclidean norms that need no cone: a squared one, and one that is the whole objective."""

from typing import Any, NamedTuple

import cvxpy as cp
from cvxpy.atoms.affine.affine_atom import AffAtom
from cvxpy.atoms.affine.binary_operators import DivExpression
from cvxpy.atoms.affine.broadcast_to import broadcast_to
from cvxpy.atoms.affine.concatenate import Concatenate
from cvxpy.atoms.affine.hstack import Hstack
from cvxpy.atoms.affine.index import index, special_index
from cvxpy.atoms.affine.promote import Promote
from cvxpy.atoms.affine.unary_operators import NegExpression
from cvxpy.atoms.affine.vstack import Vstack
from cvxpy.atoms.elementwise.power import Power
from cvxpy.atoms.pnorm import Pnorm

from jax_dqp._cvxpy.trees import replaced, with_arguments

# These only move entries, so they commute with squaring.
_ARRANGEMENTS = (
    *(index, special_index, cp.reshape, cp.transpose),
    *(Hstack, Vstack, Concatenate, Promote, broadcast_to),
)


class LoneNorm(NamedTuple):
    """An objective that is an increasing affine function of one norm."""

    square: Any  # Of the norm. It has the same minimisers.
    placeholder: Any
    objective: Any  # With the placeholder for the norm.


def with_sums_of_squares(cost: Any) -> Any:
    """Writes each square of norms among the terms of `cost` without them."""
    if isinstance(cost, AffAtom):
        return with_arguments(cost, [with_sums_of_squares(x) for x in cost.args])
    if isinstance(cost, Power) and _is_fixed(cost.p) and cost.p.value == 2 and _norms(cost.args[0]):
        return _squared(cost.args[0])
    if isinstance(cost, cp.quad_over_lin) and _is_fixed(cost.args[1]) and _norms(cost.args[0]):
        return _sum_of_squares(cost.args[0], cost) / cost.args[1].value.item()
    return cost


def lone_norm(cost: Any) -> LoneNorm | None:
    norms = _norms(cost)
    if not norms or norms[0].size != 1 or not norms[0].variables():
        return None
    placeholder = cp.Variable(norms[0].shape)
    objective = replaced(cost, {id(norms[0]): placeholder})
    if len(objective.variables()) > 1 or not cp.Zero(objective).is_dpp():
        return None
    if cp.cumsum in objective.atoms():  # CVXPY has no coefficients for it, only constraints.
        return None
    return LoneNorm(cp.sum(_squared(norms[0])), placeholder, objective)


def _is_fixed(expression: Any) -> bool:
    return expression.is_constant() and not expression.parameters()


def _is_norm(expression: Any) -> bool:
    return isinstance(expression, Pnorm) and expression.p == 2 and not _is_fixed(expression)


def _norms(expression: Any) -> list[Any]:
    """Those with only affine atoms above them."""
    if isinstance(expression, AffAtom):
        return [norm for argument in expression.args for norm in _norms(argument)]
    return [expression] if _is_norm(expression) else []


def _sum_of_squares(terms: Any, along: Any) -> Any:
    axes = {"axis": along.axis, "keepdims": along.keepdims}
    return cp.sum(_squared(terms), **axes) if _norms(terms) else cp.sum_squares(terms, **axes)


def _squared(base: Any) -> Any:
    """Entry by entry. A norm that cannot be taken out stays, and is refused later."""
    if not _norms(base):
        return cp.square(base)
    if _is_norm(base):
        return _sum_of_squares(base.args[0], base)
    if isinstance(base, _ARRANGEMENTS):
        return base.copy([_squared(argument) for argument in base.args])
    if isinstance(base, NegExpression):
        return _squared(base.args[0])
    if isinstance(base, DivExpression) and _is_fixed(base.args[1]):
        return _squared(base.args[0]) / cp.square(base.args[1])
    if isinstance(base, cp.multiply):
        weight, rest = sorted(base.args, key=lambda argument: bool(_norms(argument)))
        if _is_fixed(weight):
            return cp.multiply(cp.square(weight), _squared(rest))
        if _is_norm(rest) and weight.shape == rest.shape:
            # The square of a parameter is not DPP, so the weight goes inside the norm.
            kept = Pnorm(rest.args[0], axis=rest.axis, keepdims=True).shape
            inside = cp.multiply(cp.reshape(weight, kept, order="F"), rest.args[0])
            return _sum_of_squares(inside, rest)
    return cp.square(base)
