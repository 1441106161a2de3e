"""Calls NumPy code from the fast path, with named records of arrays on both sides."""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import numpy as np

from jax_dqp._core.problem import Array
from jax_dqp._crossing import callbacks

Inputs = TypeVar("Inputs")
Outputs = TypeVar("Outputs")


def call(fill: Callable[[Inputs, Outputs], None], inputs: Inputs, like: Outputs) -> Outputs:
    """Runs `fill(inputs, outputs)` on the host, where it must write every entry of the outputs.

    They have the shapes and types of `like`. Both are XLA's own buffers, so `fill` must not keep
    them, and cannot write to the inputs.
    """
    arrays, input_tree = jax.tree.flatten(inputs)
    templates, output_tree = jax.tree.flatten(like)

    def on_host(outputs: list[Array], *given: Array) -> None:
        fill(jax.tree.unflatten(input_tree, given), jax.tree.unflatten(output_tree, outputs))

    fields = [(x.shape, np.dtype(x.dtype)) for x in templates]
    return jax.tree.unflatten(output_tree, callbacks.in_place(on_host, fields, arrays))


def example(array: Any, index: Any) -> Any:
    """One example's part of a stack's array, which may be shared. `index` may also be an array."""
    return None if array is None else array[index % len(array)]


def with_bounds(M: Array, constraints: int) -> Array:
    """G: the rows of M, and then the identity if there are more `constraints` than those."""
    *front, m, n = M.shape
    if constraints == m:
        return M
    return np.concatenate([M, np.broadcast_to(np.eye(n), (*front, n, n))], axis=-2)
