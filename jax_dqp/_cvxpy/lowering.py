"""CVXPY's reduction to linear constraints, with the quadratic terms set aside.

CVXPY's own way to the objective's coefficients passes through a dense array of variables by
parameters. A placeholder for each quadratic term leaves a linear program, whose way is sparse.
"""

from typing import Any, NamedTuple

import cvxpy as cp
from cvxpy.atoms.affine.index import special_index
from cvxpy.atoms.elementwise.power import Power
from cvxpy.atoms.quad_form import QuadForm, SymbolicQuadForm
from cvxpy.reductions.dcp2cone.canonicalizers import CANON_METHODS
from cvxpy.reductions.dcp2cone.dcp2cone import Dcp2Cone
from cvxpy.reductions.utilities import special_index_canon

from jax_dqp._cvxpy import rules
from jax_dqp._cvxpy.names import named
from jax_dqp._cvxpy.norms import LoneNorm, lone_norm, with_sums_of_squares


class Square(NamedTuple):
    placeholder: Any
    form: Any  # A SymbolicQuadForm of a variable and a matrix.


class Lowered(NamedTuple):
    objective: Any  # Affine, to be minimised.
    constraints: list[Any]  # Those of the user keep their ids.
    squares: list[Square]
    norm: LoneNorm | None  # If there is one, the objective above is its square.


def lower(problem: Any) -> Lowered:
    cost = problem.objective.expr
    cost = with_sums_of_squares(-cost if isinstance(problem.objective, cp.Maximize) else cost)
    norm = lone_norm(cost)
    objective = cp.Minimize(cost if norm is None else norm.square)
    once = {constraint.id: constraint for constraint in problem.constraints}
    reduction = _Lowering()
    linear, _ = reduction.apply(cp.Problem(objective, list(once.values())))
    return Lowered(linear.objective.expr, linear.constraints, reduction.squares, norm)


class _Lowering(Dcp2Cone):
    """Sees each atom as CVXPY rewrites it, so an error can name the one at fault.

    Told of no solver, CVXPY gives its own variables no bounds. Those would be redundant, and
    could hold the parameters' present values.
    """

    def __init__(self) -> None:
        super().__init__(quad_obj=True)
        self.squares: list[Square] = []
        # Below any atom of this table, CVXPY makes a square a cone.
        self.cone_canon_methods = {k: v for k, v in CANON_METHODS.items() if k is not special_index}

    def canonicalize_expr(self, expr: Any, args: Any, affine_above: bool) -> tuple[Any, list[Any]]:
        if isinstance(expr, special_index):
            return special_index_canon(expr, args)
        if type(expr) not in self.cone_canon_methods:
            return super().canonicalize_expr(expr, args, affine_above)
        if isinstance(expr, Power) and expr.p.parameters():
            raise ValueError(f"{named(expr)} is not DPP. Make its exponent a constant.")
        if isinstance(expr, QuadForm) and expr.parameters() and not affine_above:
            raise rules.needs_cone(expr, "SOC")
        if affine_above and isinstance(expr, Power) and expr.parameters() and not expr.variables():
            # CVXPY would take the power of the present value.
            copy = cp.Variable(args[0].shape)
            result, added = self._rewrite(expr, expr.copy([copy]), [copy], affine_above)
            return result, [*added, copy == args[0]]
        # CVXPY would pass over what it has made of a quad_form's arguments.
        atom = expr.copy(args) if isinstance(expr, QuadForm) else expr
        return self._rewrite(expr, atom, args, affine_above)

    def _rewrite(self, origin: Any, atom: Any, args: Any, in_head: bool) -> tuple[Any, list[Any]]:
        result, added = super().canonicalize_expr(atom, args, in_head)
        for constraint in added:
            if type(constraint) not in rules.LINEAR:
                raise rules.needs_cone(origin, type(constraint).__name__)
            for variable in constraint.variables():
                rules.check_variable(variable, origin)
        if in_head and type(atom) in self.quad_canon_methods:
            result = self._with_placeholders(result)
        return result, added

    def _with_placeholders(self, expression: Any) -> Any:
        if isinstance(expression, SymbolicQuadForm):
            self.squares.append(Square(cp.Variable(expression.shape), expression))
            return self.squares[-1].placeholder
        if not isinstance(expression, cp.Expression) or not expression.args:
            return expression
        return expression.copy([self._with_placeholders(x) for x in expression.args])
