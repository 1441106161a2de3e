"""Copies of CVXPY expressions with some parts replaced. The user's own are never changed."""

import operator
from collections.abc import Mapping
from typing import Any

import cvxpy as cp


def with_arguments(part: Any, arguments: list[Any]) -> Any:
    if all(map(operator.is_, arguments, part.args)):
        return part
    if isinstance(part, cp.transforms.indicator):  # Its `copy` fails.
        return cp.transforms.indicator(arguments, part.err_tol)
    return part.copy(arguments)


def replaced(root: Any, replacements: Mapping[int, Any]) -> Any:
    """`replacements` is by Python's `id`. A part that is used twice is copied once."""
    done = dict(replacements)

    def visit(part: Any) -> Any:
        if isinstance(part, list):
            return [visit(item) for item in part]
        if id(part) not in done:
            done[id(part)] = with_arguments(part, [visit(argument) for argument in part.args])
        return done[id(part)]

    return visit(root) if replacements else root


def without_values(problem: Any, outputs: list[Any]) -> tuple[Any, list[Any]]:
    """CVXPY's reductions compute starting points from the leaves' values, and some fail on them."""
    leaves = [*problem.variables(), *problem.parameters()]
    blanks = {id(leaf): _blank(leaf) for leaf in leaves if _has_value(leaf)}
    objective, constraints, outputs = replaced(
        [problem.objective, problem.constraints, outputs], blanks
    )
    return cp.Problem(objective, constraints), outputs


def _has_value(leaf: Any) -> bool:
    if isinstance(leaf, cp.CallbackParam):
        return True
    return (leaf.value if leaf.sparse_idx is None else leaf.value_sparse) is not None


def _blank(leaf: Any) -> Any:
    if isinstance(leaf, cp.Variable):
        return cp.Variable(leaf.shape, leaf.name(), var_id=leaf.id, **leaf.attributes)
    return cp.Parameter(leaf.shape, leaf.name(), id=leaf.id, **leaf.attributes)
