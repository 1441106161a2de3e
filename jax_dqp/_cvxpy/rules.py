"""What a CVXPY problem must be, and the errors that say how to make it so."""

import contextlib
from collections.abc import Callable, Iterable
from typing import Any

import cvxpy as cp
from cvxpy.constraints import Equality, Inequality, NonNeg, NonPos, Zero
from cvxpy.reductions.complex2real import complex2real
from cvxpy.utilities.scopes import quad_form_dpp_scope

from jax_dqp._cvxpy.names import named
from jax_dqp._cvxpy.trees import with_arguments

EQUALITIES = (Equality, Zero)
LINEAR = (*EQUALITIES, Inequality, NonNeg, NonPos)

_DPP_REMEDY = (
    "A parameter may multiply only an expression without parameters, and may not divide. Compute "
    "such a product, quotient or other function of parameters in JAX and pass it as a parameter of "
    "its own, or give the other factor a variable of its own with an equality constraint."
)
_DCP_REMEDY = (
    "Build it from CVXPY's convex atoms, and declare the signs that convexity needs, as in "
    "Parameter(nonneg=True) or Parameter((n, n), PSD=True)."
)


def needs_cone(part: Any, cone: str) -> ValueError:
    return ValueError(
        f"{named(part)} needs a cone ({cone}), so the problem is not a QP. Keep constraints "
        "piecewise linear (norm1, norm_inf, abs, maximum) and squares in the objective "
        "(sum_squares, quad_form, huber). A 2-norm must be squared there, or be the whole "
        "objective. Compute a function of parameters alone in JAX, and pass it as a parameter. "
        "For a true cone program, use cvxpylayers."
    )


def check_problem(problem: Any) -> None:
    if not isinstance(problem, cp.Problem):
        raise TypeError(f"problem must be a cvxpy.Problem, not {type(problem).__name__}.")
    if not any(variable.size for variable in problem.variables()):
        raise ValueError("problem has no variable, so there is nothing to solve. Add one.")
    for variable in problem.variables():
        check_variable(variable, variable)
    for constraint in problem.constraints:
        if isinstance(constraint, cp.FiniteSet):
            raise _discrete(constraint)
        if type(constraint) not in LINEAR:
            raise needs_cone(constraint, type(constraint).__name__)
    if complex2real.accepts(problem):
        leaves = problem.variables() + problem.parameters() + problem.constants()
        culprit = next((leaf for leaf in leaves if leaf.is_complex()), problem.objective)
        raise ValueError(f"{named(culprit)} is complex. Write its real and imaginary parts apart.")
    if not problem.is_dpp():
        objective = _with_plain_quad_forms(problem.objective)
        if not (problem := cp.Problem(objective, problem.constraints)).is_dpp(quad_form_dpp="qp"):
            _explain_not_dpp(problem)


class QuadForm(cp.QuadForm):
    """With a constant matrix. The rules that allow a parametric one would refuse parameters in
    this one's argument, which the usual rules allow.
    """

    def _check_dpp_args(self) -> bool:
        return True


def _with_plain_quad_forms(part: Any) -> Any:
    if isinstance(part, cp.QuadForm) and not part.args[1].parameters():
        return QuadForm(*part.args) if part.args[0].parameters() else part
    return with_arguments(part, [_with_plain_quad_forms(argument) for argument in part.args])


def check_variable(variable: Any, origin: Any) -> None:
    if variable.attributes["boolean"] or variable.attributes["integer"]:
        raise _discrete(origin)
    if variable.attributes["PSD"] or variable.attributes["NSD"]:
        raise needs_cone(origin, "PSD")


def _discrete(part: Any) -> ValueError:
    return ValueError(
        f"{named(part)} takes integer or other discrete values, which have no derivative. Relax it "
        "to an interval, as in Variable(bounds=[0, 1])."
    )


def _explain_not_dpp(problem: Any) -> None:
    bounds = [bound for variable in problem.variables() for bound in variable.bounds or ()]
    bounds = [bound for bound in bounds if isinstance(bound, cp.Expression)]
    for part in [problem.objective, *problem.constraints, *bounds]:
        if culprit := _smallest(part, lambda x: not x.is_dcp()):
            raise ValueError(
                f"{named(*culprit)} is not convex by CVXPY's rules (DCP), so the problem is not "
                f"DPP. {_DCP_REMEDY}"
            )
        # Only the objective's quad_form may have a parametric matrix.
        with quad_form_dpp_scope() if part is problem.objective else contextlib.nullcontext():
            if culprit := _smallest(part, lambda x: not x.is_dcp(dpp=True)):
                raise ValueError(f"{named(*culprit)} is not DPP. {_DPP_REMEDY}")
    culprit = [variable for variable in problem.variables() if not variable.is_dpp()]
    raise ValueError(
        f"The bounds of {', '.join(map(named, culprit))} are not DPP. Compute each bound in JAX, "
        "and pass it as a parameter."
    )


def _smallest(part: Any, is_faulty: Callable[[Any], bool]) -> list[Any]:
    """The first faulty part that has no faulty argument, in a list; an expression has no truth."""
    if not is_faulty(part):
        return []
    return next(filter(None, (_smallest(argument, is_faulty) for argument in part.args)), [part])


def check_parameters(problem: Any, parameters: Any) -> list[Any]:
    parameters = _as_list("parameters", parameters, (cp.Parameter,))
    present = {parameter.id: parameter for parameter in problem.parameters()}
    listed = set()
    for parameter in parameters:
        if parameter.id in listed:
            raise ValueError(f"parameters lists {named(parameter)} twice. List it once.")
        if parameter.id not in present:
            raise ValueError(
                f"parameters lists {named(parameter)}, which the problem does not use. Remove it."
            )
        listed.add(parameter.id)
    if missing := [named(parameter) for key, parameter in present.items() if key not in listed]:
        raise ValueError(
            f"parameters leaves out {', '.join(missing)}. Add each to the list, or write it in "
            "the problem as a constant."
        )
    return parameters


def check_outputs(problem: Any, outputs: Any) -> list[Any]:
    outputs = _as_list("outputs", outputs, (cp.Variable, cp.Constraint))
    present = {id(part) for part in problem.variables() + problem.constraints}
    for output in outputs:
        if id(output) not in present:
            raise ValueError(
                f"outputs lists {named(output)}, which is not in the problem. Pass the very "
                "objects in problem.variables() or problem.constraints."
            )
    return outputs


def _as_list(name: str, items: Any, kinds: tuple[type, ...]) -> list[Any]:
    wanted = " or ".join(f"cvxpy.{kind.__name__}" for kind in kinds)
    if isinstance(items, cp.Expression) or not isinstance(items, Iterable):
        raise TypeError(f"{name} must be a list of {wanted}, even of one.")
    items = list(items)
    for item in items:
        if not isinstance(item, kinds):
            raise ValueError(
                f"{name} lists {named(item)}, which is not a {wanted}. List the whole object, and "
                "index or combine arrays in JAX."
            )
    return items
