"""Makes, prunes and runs jaxprs, which are JAX's traces of functions.

A jaxpr from here has no constants of its own. What its function closed over leads its inputs.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.extend.core import Jaxpr
from jax.interpreters.partial_eval import dce_jaxpr

from jax_dqp._crossing.types import PyTree


class Traced(NamedTuple):
    jaxpr: Jaxpr
    closed_over: list[Any]  # The values of the jaxpr's first inputs.
    shapes: PyTree  # The pytree of the function's results, as shapes and types.


def is_staged() -> bool:
    """Whether this code is being traced for compilation, as under `jit` or `scan`.

    Only then does a constant become a tracer. Under an eager `vmap` or `grad` it does not.
    """
    with jax.transfer_guard_host_to_device("allow"):
        return isinstance(jax.device_put(np.float32(0)), jax.core.Tracer)


def trace(function: Callable[..., Any], *arguments: PyTree) -> Traced:
    """The jaxpr of `function`, for pytrees of arrays or of their shapes."""
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*arguments)
    if not closed.consts:
        return Traced(closed.jaxpr, [], shapes)

    def opened(constants: list[Any], leaves: list[Any]) -> list[Any]:
        return jax.core.eval_jaxpr(closed.jaxpr, constants, *leaves)

    jaxpr = jax.make_jaxpr(opened)(list(closed.consts), jax.tree.leaves(arguments)).jaxpr
    return Traced(jaxpr, list(closed.consts), shapes)


def run(jaxpr: Jaxpr, inputs: Sequence[Any]) -> list[jax.Array]:
    return jax.core.eval_jaxpr(jaxpr, [], *inputs)


def pruned(jaxpr: Jaxpr, results: Sequence[int]) -> tuple[Jaxpr, list[int]]:
    """The part that computes these results, in their old order, and the inputs that it needs."""
    part, used = dce_jaxpr(jaxpr, [i in results for i in range(len(jaxpr.outvars))])
    return part, [i for i, is_used in enumerate(used) if is_used]


def run_part(jaxpr: Jaxpr, results: Sequence[int], inputs: Sequence[Any]) -> list[jax.Array]:
    """Some results, in ascending order. An input that they do not need may be None."""
    part, used = pruned(jaxpr, results)
    return run(part, [inputs[i] for i in used])


def replaced(values: Sequence[Any], places: Sequence[int], new: Sequence[Any]) -> list[Any]:
    """A copy of `values`, with the `new` ones at these places."""
    by_place = dict(zip(places, new, strict=True))
    return [by_place.get(place, value) for place, value in enumerate(values)]
