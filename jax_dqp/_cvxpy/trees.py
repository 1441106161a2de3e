"""Copies CVXPY's expression trees with some nodes replaced, for the front end's first step.

The user's own objects are never changed. A subtree in which nothing is replaced is shared with the
original, and a copied constraint or leaf keeps CVXPY's id, by which we find it again.
"""

import operator
from collections.abc import Mapping
from typing import Any

import cvxpy as cp


def with_arguments(node: Any, arguments: list[Any]) -> Any:
    """A copy of a node with these arguments, or the node itself if it already has them."""
    if all(map(operator.is_, arguments, node.args)):
        return node
    if isinstance(node, cp.transforms.indicator):  # CVXPY's `copy` fails on this class.
        return cp.transforms.indicator(arguments, node.err_tol)
    return node.copy(arguments)


def substitute(root: Any, replacements: Mapping[int, Any]) -> Any:
    """A copy of a tree, or of nested lists of trees, with the given nodes replaced.

    `replacements` is keyed by Python's `id` of a node. A node that is used twice is copied once.
    """
    copies = dict(replacements)

    def visit(node: Any) -> Any:
        if isinstance(node, list):
            return [visit(item) for item in node]
        if id(node) not in copies:
            copies[id(node)] = with_arguments(node, [visit(argument) for argument in node.args])
        return copies[id(node)]

    return visit(root) if replacements else root


def without_values(problem: Any, outputs: list[Any]) -> tuple[Any, list[Any]]:
    """Copies of a problem and its outputs, in which no variable or parameter has a value.

    CVXPY's reductions compute starting points from the leaves' values, and some fail on them. A
    layer must not depend on what the problem happened to hold when it was built.
    """
    leaves = [*problem.variables(), *problem.parameters()]
    blanks = {id(leaf): _without_value(leaf) for leaf in leaves if _has_value(leaf)}
    objective, constraints, copied_outputs = substitute(
        [problem.objective, problem.constraints, outputs], blanks
    )
    return cp.Problem(objective, constraints), copied_outputs


def _has_value(leaf: Any) -> bool:
    if isinstance(leaf, cp.CallbackParam):  # Reading its value would run the user's function.
        return True
    return (leaf.value if leaf.sparse_idx is None else leaf.value_sparse) is not None


def _without_value(leaf: Any) -> Any:
    """A new leaf with the same shape, name, id and attributes."""
    if isinstance(leaf, cp.Variable):
        return cp.Variable(leaf.shape, leaf.name(), var_id=leaf.id, **leaf.attributes)
    return cp.Parameter(leaf.shape, leaf.name(), id=leaf.id, **leaf.attributes)
