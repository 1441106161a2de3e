"""Checks the arguments of `from_cvxpy`, with errors that name the fault and its remedy.

`extraction.py` runs these checks first. A problem must be real and continuous, have only linear
constraint classes, and follow two sets of CVXPY's rules: DCP, which proves it convex, and DPP,
which makes its coefficients affine in the parameters. Whether an atom needs a cone shows only when
it is rewritten, so `canonicalisation.py` checks that, with `needs_cone` and `check_variable`.
"""

import contextlib
from collections.abc import Callable, Iterable
from typing import Any

import cvxpy as cp
from cvxpy.constraints import Equality, Inequality, NonNeg, NonPos, Zero
from cvxpy.reductions.complex2real import complex2real
from cvxpy.utilities.scopes import quad_form_dpp_scope

from jax_dqp._cvxpy.names import quoted
from jax_dqp._cvxpy.trees import with_arguments

EQUALITIES = (Equality, Zero)
LINEAR_CONSTRAINTS = (*EQUALITIES, Inequality, NonNeg, NonPos)

_DPP_REMEDY = (
    "A parameter may multiply only an expression without parameters, and may not divide. Compute "
    "such a product, quotient or other function of parameters in JAX and pass it as a parameter of "
    "its own, or give the other factor a variable of its own with an equality constraint."
)
_DCP_REMEDY = (
    "Build it from CVXPY's convex atoms, and declare the signs that convexity needs, as in "
    "Parameter(nonneg=True) or Parameter((n, n), PSD=True)."
)


def needs_cone(node: Any, cone: str) -> ValueError:
    """The error for an expression or a constraint that a QP cannot express."""
    return ValueError(
        f"{quoted(node)} needs a cone ({cone}), so the problem is not a QP. Keep constraints "
        "piecewise linear (norm1, norm_inf, abs, maximum) and squares in the objective "
        "(sum_squares, quad_form, huber). A 2-norm must be squared there, or be the whole "
        "objective. Compute a function of parameters alone in JAX, and pass it as a parameter. "
        "For a true cone program, use cvxpylayers."
    )


def check_problem(problem: Any) -> None:
    """Raises an error unless the problem has a variable, and meets this module's requirements."""
    if not isinstance(problem, cp.Problem):
        raise TypeError(f"problem must be a cvxpy.Problem, not {type(problem).__name__}.")
    if not any(variable.size for variable in problem.variables()):
        raise ValueError("problem has no variable, so there is nothing to solve. Add one.")
    for variable in problem.variables():
        check_variable(variable, variable)
    for constraint in problem.constraints:
        if isinstance(constraint, cp.FiniteSet):
            raise _discrete_error(constraint)
        if type(constraint) not in LINEAR_CONSTRAINTS:
            raise needs_cone(constraint, type(constraint).__name__)
    if complex2real.accepts(problem):
        leaves = problem.variables() + problem.parameters() + problem.constants()
        culprit = next((leaf for leaf in leaves if leaf.is_complex()), problem.objective)
        raise ValueError(f"{quoted(culprit)} is complex. Write its real and imaginary parts apart.")
    if not problem.is_dpp():
        # CVXPY has other rules for QPs, under which the objective's quad_form may have a
        # parametric matrix. A problem may follow either set.
        marked = cp.Problem(_mark_constant_quad_forms(problem.objective), problem.constraints)
        if not marked.is_dpp(quad_form_dpp="qp"):
            _raise_not_dpp(marked)


class _ConstantQuadForm(cp.QuadForm):
    """x'Qx with a constant Q, in which x may hold parameters.

    The usual DPP rules allow that. The rules for QPs refuse parameters in the x of every quad_form,
    though that is needed only where Q has some, so this class exempts itself from their check.
    """

    def _check_dpp_args(self) -> bool:
        return True


def _mark_constant_quad_forms(node: Any) -> Any:
    """A copy of an objective with `_ConstantQuadForm` for each quad_form that needs it."""
    if isinstance(node, cp.QuadForm) and not node.args[1].parameters():
        return _ConstantQuadForm(*node.args) if node.args[0].parameters() else node
    return with_arguments(node, [_mark_constant_quad_forms(argument) for argument in node.args])


def check_variable(variable: Any, origin: Any) -> None:
    """Refuses a discrete or semidefinite variable. The error names `origin`, which led to it."""
    if variable.attributes["boolean"] or variable.attributes["integer"]:
        raise _discrete_error(origin)
    if variable.attributes["PSD"] or variable.attributes["NSD"]:
        raise needs_cone(origin, "PSD")


def _discrete_error(node: Any) -> ValueError:
    return ValueError(
        f"{quoted(node)} takes integer or other discrete values, which have no derivative. Relax "
        "it to an interval, as in Variable(bounds=[0, 1])."
    )


def _raise_not_dpp(problem: Any) -> None:
    """Raises an error that names the smallest expression that breaks the DCP or DPP rules."""
    declared = [bound for variable in problem.variables() for bound in variable.bounds or ()]
    bounds = [bound for bound in declared if isinstance(bound, cp.Expression)]
    for node in [problem.objective, *problem.constraints, *bounds]:
        if culprit := _innermost_fault(node, lambda x: not x.is_dcp()):
            raise ValueError(
                f"{quoted(*culprit)} is not convex by CVXPY's rules (DCP), so the problem is not "
                f"DPP. {_DCP_REMEDY}"
            )
        # Only the objective's quad_form may have a parametric matrix.
        with quad_form_dpp_scope() if node is problem.objective else contextlib.nullcontext():
            if culprit := _innermost_fault(node, lambda x: not x.is_dcp(dpp=True)):
                raise ValueError(f"{quoted(*culprit)} is not DPP. {_DPP_REMEDY}")
    # No expression is at fault, which leaves only CVXPY's own rule for a variable's bounds.
    variables = [variable for variable in problem.variables() if not variable.is_dpp()]
    raise ValueError(
        f"The bounds of {', '.join(map(quoted, variables))} are not DPP. Compute each bound in "
        "JAX, and pass it as a parameter."
    )


def _innermost_fault(node: Any, is_faulty: Callable[[Any], bool]) -> list[Any]:
    """The first faulty node that has no faulty argument, as a list of one or of none.

    A list can be tested for truth, which a CVXPY expression cannot.
    """
    if not is_faulty(node):
        return []
    below = (_innermost_fault(argument, is_faulty) for argument in node.args)
    return next(filter(None, below), [node])


def check_parameters(problem: Any, parameters: Any) -> list[Any]:
    """The parameters as a list, which must hold each of the problem's parameters exactly once."""
    parameters = _as_list("parameters", parameters, (cp.Parameter,))
    present = {parameter.id: parameter for parameter in problem.parameters()}
    listed = set()
    for parameter in parameters:
        if parameter.id in listed:
            raise ValueError(f"parameters lists {quoted(parameter)} twice. List it once.")
        if parameter.id not in present:
            raise ValueError(
                f"parameters lists {quoted(parameter)}, which the problem does not use. Remove it."
            )
        listed.add(parameter.id)
    if missing := [quoted(parameter) for key, parameter in present.items() if key not in listed]:
        raise ValueError(
            f"parameters leaves out {', '.join(missing)}. Add each to the list, or write it in "
            "the problem as a constant."
        )
    return parameters


def check_outputs(problem: Any, outputs: Any) -> list[Any]:
    """The outputs as a list. Each must be one of the problem's variables or constraints."""
    outputs = _as_list("outputs", outputs, (cp.Variable, cp.Constraint))
    present = {id(node) for node in problem.variables() + problem.constraints}
    for output in outputs:
        if id(output) not in present:
            raise ValueError(
                f"outputs lists {quoted(output)}, which is not in the problem. Pass the very "
                "objects in problem.variables() or problem.constraints."
            )
    return outputs


def _as_list(name: str, items: Any, kinds: tuple[type, ...]) -> list[Any]:
    """The argument called `name` as a list, whose items must be instances of `kinds`."""
    wanted = " or ".join(f"cvxpy.{kind.__name__}" for kind in kinds)
    if isinstance(items, cp.Expression) or not isinstance(items, Iterable):
        raise TypeError(f"{name} must be a list of {wanted}, even of one.")
    items = list(items)
    for item in items:
        if not isinstance(item, kinds):
            raise ValueError(
                f"{name} lists {quoted(item)}, which is not a {wanted}. List the whole object, and "
                "index or combine arrays in JAX."
            )
    return items
