"""Expressions as the user wrote them, for error messages. CVXPY prints its own class names."""

from typing import Any

import cvxpy as cp
from cvxpy.atoms.elementwise.power import Power
from cvxpy.atoms.pnorm import Pnorm

_LENGTH = 200


def named(part: Any) -> str:
    text = " ".join(_written(part).replace("+ -", "- ").split())
    return f"`{text if len(text) <= _LENGTH else text[:_LENGTH] + '...'}`"


def _written(part: Any) -> str:
    if isinstance(part, cp.Variable | cp.Parameter):
        if part.name() not in (f"var{part.id}", f"param{part.id}"):
            return part.name()
        kind = "Variable" if isinstance(part, cp.Variable) else "Parameter"
        return f"{kind}({part.shape[0] if part.ndim == 1 else part.shape or ''})"
    if not isinstance(part, cp.atoms.atom.Atom | cp.Constraint | cp.Minimize | cp.Maximize):
        return str(part)
    if call := _call(part):
        function, *arguments = call
        axis = [] if getattr(part, "axis", None) is None else [f"axis={part.axis}"]
        return f"{function}({', '.join([*map(_written, arguments), *axis])})"
    text, rest = "", str(part)
    for argument in part.args:
        before, found, after = rest.partition(str(argument))
        if found and len(text) <= 2 * _LENGTH:  # The rest of a long sum is never shown.
            text, rest = text + before + _written(argument), after
    return text + rest


def _call(atom: Any) -> tuple[Any, ...]:
    """The function and the arguments that make this atom, if CVXPY prints others."""
    if isinstance(atom, Pnorm):
        inner = atom.args[0]
        if isinstance(inner, cp.reshape) and (inner.ndim, inner.args[0].ndim, atom.p) == (1, 2, 2):
            return "norm", inner.args[0], '"fro"'
        return "norm", inner, atom.original_p
    if isinstance(atom, Power):
        return "power", atom.args[0], atom.p if atom.p.parameters() else f"{atom.p.value:g}"
    if isinstance(atom, cp.QuadForm):
        return "quad_form", *atom.args
    if isinstance(atom, cp.quad_over_lin):
        is_sum = isinstance(atom.args[1], cp.Constant) and atom.args[1].value == 1
        return ("sum_squares", atom.args[0]) if is_sum else ("quad_over_lin", *atom.args)
    return ()
