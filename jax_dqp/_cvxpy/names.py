"""Prints CVXPY expressions as the user wrote them, for the front end's error messages.

CVXPY's own `str` shows its class names and generated ids, such as `quad_over_lin(var12, 1.0)` for
what the user wrote as `sum_squares(x)`. Nothing here affects what is solved.
"""

from typing import Any

import cvxpy as cp
from cvxpy.atoms.elementwise.power import Power
from cvxpy.atoms.pnorm import Pnorm

# The most of an expression that a message shows. Much less would not identify it, and much more
# would bury the advice that follows.
_MAX_CHARACTERS = 200


def quoted(node: Any) -> str:
    """An expression, a constraint or an objective, on one line and in backquotes."""
    text = " ".join(_source_text(node).replace("+ -", "- ").split())
    return f"`{text if len(text) <= _MAX_CHARACTERS else text[:_MAX_CHARACTERS] + '...'}`"


def _source_text(node: Any) -> str:
    """The text of a tree. A leaf that the user did not name is shown by its kind and shape."""
    if isinstance(node, cp.Variable | cp.Parameter):
        if node.name() not in (f"var{node.id}", f"param{node.id}"):
            return node.name()
        kind = "Variable" if isinstance(node, cp.Variable) else "Parameter"
        return f"{kind}({node.shape[0] if node.ndim == 1 else node.shape or ''})"
    if not isinstance(node, cp.atoms.atom.Atom | cp.Constraint | cp.Minimize | cp.Maximize):
        return str(node)
    if call := _as_call(node):
        function, *arguments = call
        axis = [] if getattr(node, "axis", None) is None else [f"axis={node.axis}"]
        return f"{function}({', '.join([*map(_source_text, arguments), *axis])})"
    # Keep CVXPY's text for this node, and replace that of each argument in it, from left to right.
    text, rest = "", str(node)
    for argument in node.args:
        before, found, after = rest.partition(str(argument))
        if found and len(text) <= 2 * _MAX_CHARACTERS:  # The rest of a long sum is never shown.
            text, rest = text + before + _source_text(argument), after
    return text + rest


def _as_call(atom: Any) -> tuple[Any, ...]:
    """(function name, *arguments) as a user writes this atom, or () if CVXPY's text will do."""
    if isinstance(atom, Pnorm):
        inner = atom.args[0]
        # CVXPY stores a Frobenius norm as the 2-norm of the flattened matrix.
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
