"""Rewrites the Euclidean norms that a QP can express, before `canonicalisation.py` runs CVXPY.

CVXPY makes a second-order cone of every 2-norm. In two places none is needed:

- A squared norm in the objective is a sum of squares: ‖r‖² = Σ rᵢ².
- An objective a·‖r‖ + b, with a ≥ 0, has the minimisers of ‖r‖². `objective.py` later recovers the
  norm's value and duals.

Any other norm is left as it is, and canonicalisation refuses it.
"""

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

from jax_dqp._cvxpy.trees import substitute, with_arguments

# These atoms only move or repeat entries, so they commute with squaring.
_REARRANGEMENTS = (
    *(index, special_index, cp.reshape, cp.transpose),
    *(Hstack, Vstack, Concatenate, Promote, broadcast_to),
)


class NormObjective(NamedTuple):
    """An objective a·‖r‖ + b, where a and b may depend on parameters but not on variables."""

    square: Any  # ‖r‖², which the QP minimises.
    placeholder: Any  # A new variable s, which stands for ‖r‖.
    objective: Any  # a·s + b, from which `extraction.py` reads a and b.


def expand_squared_norms(cost: Any) -> Any:
    """A copy of the objective in which squares of norms are sums of squares.

    It looks below affine atoms for `square(e)` and `sum_squares(e)`, where e holds norms. CVXPY
    stores the latter as `quad_over_lin(e, 1)`.
    """
    if isinstance(cost, AffAtom):
        return with_arguments(cost, [expand_squared_norms(x) for x in cost.args])
    if (
        isinstance(cost, Power)
        and _is_literal(cost.p)
        and cost.p.value == 2
        and _exposed_norms(cost.args[0])
    ):
        return _squared(cost.args[0])
    if (
        isinstance(cost, cp.quad_over_lin)
        and _is_literal(cost.args[1])
        and _exposed_norms(cost.args[0])
    ):
        return _sum_of_squares(cost.args[0], cost) / cost.args[1].value.item()
    return cost


def as_norm_objective(cost: Any) -> NormObjective | None:
    """The objective as a·‖r‖ + b, or None if it does not have that form."""
    norms = _exposed_norms(cost)
    if not norms or norms[0].size != 1 or not norms[0].variables():
        return None
    placeholder = cp.Variable(norms[0].shape)
    objective = substitute(cost, {id(norms[0]): placeholder})
    # The rest must have no variable, and a and b must be affine in the parameters.
    if len(objective.variables()) > 1 or not cp.Zero(objective).is_dpp():
        return None
    if cp.cumsum in objective.atoms():  # CVXPY has no coefficients for it, only constraints.
        return None
    return NormObjective(cp.sum(_squared(norms[0])), placeholder, objective)


def _is_literal(expression: Any) -> bool:
    """Whether an expression has neither variables nor parameters."""
    return expression.is_constant() and not expression.parameters()


def _is_norm(expression: Any) -> bool:
    """Whether this node is a 2-norm whose value is not known yet."""
    return isinstance(expression, Pnorm) and expression.p == 2 and not _is_literal(expression)


def _exposed_norms(expression: Any) -> list[Any]:
    """The 2-norms in an expression that have only affine atoms above them."""
    if isinstance(expression, AffAtom):
        return [norm for argument in expression.args for norm in _exposed_norms(argument)]
    return [expression] if _is_norm(expression) else []


def _sum_of_squares(terms: Any, reduction: Any) -> Any:
    """Σ terms², over the axis that the atom `reduction` reduces, and in that atom's shape."""
    axes = {"axis": reduction.axis, "keepdims": reduction.keepdims}
    return (
        cp.sum(_squared(terms), **axes) if _exposed_norms(terms) else cp.sum_squares(terms, **axes)
    )


def _squared(base: Any) -> Any:
    """base², entry by entry, with the square moved inwards until it meets each norm.

    It passes through rearrangements, signs, and products or quotients with a weight. A norm below
    anything else, such as a sum, stays in the result and is refused later.
    """
    if not _exposed_norms(base):
        return cp.square(base)
    if _is_norm(base):
        return _sum_of_squares(base.args[0], base)
    if isinstance(base, _REARRANGEMENTS):
        return base.copy([_squared(argument) for argument in base.args])
    if isinstance(base, NegExpression):
        return _squared(base.args[0])
    if isinstance(base, DivExpression) and _is_literal(base.args[1]):
        return _squared(base.args[0]) / cp.square(base.args[1])
    if isinstance(base, cp.multiply):
        # The factor that holds norms sorts last.
        weight, rest = sorted(base.args, key=lambda argument: bool(_exposed_norms(argument)))
        if _is_literal(weight):
            return cp.multiply(cp.square(weight), _squared(rest))
        if _is_norm(rest) and weight.shape == rest.shape:
            # The square of a parameter is not DPP, so we use (w·‖r‖)² = ‖w·r‖².
            weight_shape = Pnorm(rest.args[0], axis=rest.axis, keepdims=True).shape
            inside = cp.multiply(cp.reshape(weight, weight_shape, order="F"), rest.args[0])
            return _sum_of_squares(inside, rest)
    return cp.square(base)
