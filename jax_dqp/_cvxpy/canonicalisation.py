"""Runs CVXPY's canonicalisation for `extraction.py`, and sets the quadratic terms aside.

Canonicalisation replaces each atom, such as `abs` or `huber`, by auxiliary variables, linear
constraints and quadratic forms. An atom that would need any other cone is refused here.

CVXPY's own route to a quadratic objective's coefficients passes through a dense array of variables
by parameters. So we put a placeholder variable in the place of each quadratic form. That leaves a
linear program, whose coefficients CVXPY extracts sparsely.
"""

from typing import Any, NamedTuple

import cvxpy as cp
from cvxpy.atoms.affine.index import special_index
from cvxpy.atoms.elementwise.power import Power
from cvxpy.atoms.quad_form import QuadForm, SymbolicQuadForm
from cvxpy.reductions.dcp2cone.canonicalizers import CANON_METHODS
from cvxpy.reductions.dcp2cone.dcp2cone import Dcp2Cone
from cvxpy.reductions.utilities import special_index_canon

from jax_dqp._cvxpy import checks
from jax_dqp._cvxpy.names import quoted
from jax_dqp._cvxpy.norms import NormObjective, as_norm_objective, expand_squared_norms


class QuadraticTerm(NamedTuple):
    """The form x'Qx, for which `placeholder` stands in the objective.

    If the placeholder has several entries, each stands for a part of the sum: the entries of x
    that `groups` lists for it, as in `sum_squares` along an axis, or else one, as in `square`.
    """

    placeholder: Any
    variable: Any  # x
    matrix: Any  # Q, which may depend on parameters.
    groups: Any


class Canonical(NamedTuple):
    """A problem as a linear program, in which placeholders stand for the quadratic terms."""

    objective: Any  # An affine expression to be minimised.
    constraints: list[Any]  # All linear. Those of the user keep their ids.
    quadratic_terms: list[QuadraticTerm]
    norm: NormObjective | None  # If the user's objective is a norm, the above is its square.


def canonicalise(problem: Any) -> Canonical:
    """Rewrites a problem that has passed `checks.check_problem`, always as a minimisation."""
    sense = problem.objective
    cost = expand_squared_norms(-sense.expr if isinstance(sense, cp.Maximize) else sense.expr)
    norm = as_norm_objective(cost)
    objective = cp.Minimize(cost if norm is None else norm.square)
    distinct = {constraint.id: constraint for constraint in problem.constraints}
    reduction = _ToLinearProgram()
    linear, _ = reduction.apply(cp.Problem(objective, list(distinct.values())))
    return Canonical(linear.objective.expr, linear.constraints, reduction.quadratic_terms, norm)


class _ToLinearProgram(Dcp2Cone):
    """CVXPY's reduction, with a look at each atom as it is rewritten, so that an error can name it.

    It is told of no solver, so CVXPY gives its auxiliary variables no bounds. Those would be
    redundant, and could be computed from the parameters' present values.
    """

    def __init__(self) -> None:
        super().__init__(quad_obj=True)
        self.quadratic_terms: list[QuadraticTerm] = []
        # CVXPY makes a cone of any square that lies below an atom of this table. Indexing by a list
        # is in it although it is affine, so we take it out, and rewrite it ourselves below.
        self.cone_canon_methods = {k: v for k, v in CANON_METHODS.items() if k is not special_index}

    def canonicalize_expr(self, expr: Any, args: Any, affine_above: bool) -> tuple[Any, list[Any]]:
        """The expression that replaces one node of the tree, and the constraints that it adds.

        CVXPY calls this from the leaves up, and `args` are the node's rewritten arguments.
        `affine_above` says that the node is in the objective with only affine atoms above it, which
        is the one place where a square needs no cone.
        """
        if isinstance(expr, special_index):
            return special_index_canon(expr, args)
        if type(expr) not in self.cone_canon_methods:
            return super().canonicalize_expr(expr, args, affine_above)
        if isinstance(expr, Power) and expr.p.parameters():
            raise ValueError(f"{quoted(expr)} is not DPP. Make its exponent a constant.")
        if isinstance(expr, QuadForm) and expr.parameters() and not affine_above:
            raise checks.needs_cone(expr, "SOC")
        if affine_above and isinstance(expr, Power) and expr.parameters() and not expr.variables():
            # CVXPY would freeze a power of parameters at its present value. We take the power of a
            # new variable instead, and constrain that to equal the base.
            base = cp.Variable(args[0].shape)
            result, added = self._rewrite(expr, expr.copy([base]), [base], affine_above)
            return result, [*added, base == args[0]]
        # CVXPY's rule for quad_form reads the atom's own arguments, and ignores the rewritten ones.
        atom = expr.copy(args) if isinstance(expr, QuadForm) else expr
        return self._rewrite(expr, atom, args, affine_above)

    def _rewrite(
        self, original: Any, atom: Any, args: Any, affine_above: bool
    ) -> tuple[Any, list[Any]]:
        """Applies CVXPY's rule to `atom`. An error names `original`, which the user wrote."""
        result, added = super().canonicalize_expr(atom, args, affine_above)
        for constraint in added:
            if type(constraint) not in checks.LINEAR_CONSTRAINTS:
                raise checks.needs_cone(original, type(constraint).__name__)
            for variable in constraint.variables():
                checks.check_variable(variable, original)
        if affine_above and type(atom) in self.quad_canon_methods:
            return self._with_placeholders(result), added
        return result, added

    def _with_placeholders(self, node: Any) -> Any:
        """A copy of an expression with a placeholder for each quadratic form, which is recorded."""
        if isinstance(node, SymbolicQuadForm):
            term = QuadraticTerm(
                cp.Variable(node.shape), node.args[0], node.args[1], node.block_indices
            )
            self.quadratic_terms.append(term)
            return term.placeholder
        if not isinstance(node, cp.Expression) or not node.args:
            return node
        return node.copy([self._with_placeholders(argument) for argument in node.args])
