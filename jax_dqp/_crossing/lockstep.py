"""Tells whether every device of the caller's `shard_map` reaches a point of the program.

A collective operation is safe only there. Under a `cond` or a `while_loop` whose predicate differs
between shards, some devices would wait for others that never come.

Tracing cannot tell: a branch does not see its predicate, and `jit` traces a function once for all
the places that call it. So the answer is a primitive, which becomes a constant when the program is
lowered. By then the whole program exists as a jaxpr, and the primitive looks for itself in that.
"""

import inspect
from collections.abc import Iterator, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend.core import ClosedJaxpr, Jaxpr, Primitive
from jax.interpreters import mlir

from jax_dqp._compat import varying_axes_of_type

_in_lockstep = Primitive("solve_qp_in_lockstep")
_in_lockstep.def_abstract_eval(lambda anchor, token: jax.core.ShapedArray((), np.bool_))
_in_lockstep.def_impl(lambda anchor, token: np.False_)  # There is no program to look at.


def in_lockstep(anchor: jax.Array) -> jax.Array:
    """True only if all devices compute `anchor` equally often. It is the same on each of them."""
    return _in_lockstep.bind(anchor, token=object())


def _lowered(context: Any, anchor: Any, token: object) -> Any:
    program = _program_being_lowered()
    places = set() if program is None else _places(program, token, not _has_callback(program))
    return mlir.lower_fun(lambda _: [np.bool_(places == {True})])(context, anchor)


mlir.register_lowering(_in_lockstep, _lowered)


def _program_being_lowered() -> Jaxpr | None:
    """The jaxpr that JAX is turning into a module, further up the call stack.

    A lowering rule is given only its own equation, so this reads that caller's variables. If it
    finds nothing, the answer is "not in lockstep", which is always safe.
    """
    frame = inspect.currentframe()
    while frame is not None:
        if frame.f_code.co_name == "lower_jaxpr_to_module":
            return next(_jaxprs_in(list(frame.f_locals.values())), None)
        frame = frame.f_back
    return None


def _places(program: Jaxpr, token: object, trust_types: bool) -> set[bool]:
    """For the places at which the token occurs in the program, whether each is in lockstep."""
    seen: dict[tuple[int, bool | None], set[bool]] = {}

    def within(jaxpr: Jaxpr, typed: bool | None) -> set[bool]:
        """`typed` says whether types tell what varies, and is None outside any `shard_map`."""
        if (id(jaxpr), typed) in seen:
            return seen[id(jaxpr), typed]
        found = seen[id(jaxpr), typed] = set()
        for equation in jaxpr.eqns:
            if equation.primitive is _in_lockstep and equation.params["token"] is token:
                found.add(typed is not None)
            typed_inside = typed
            if equation.primitive.name == "shard_map" and typed is not False:
                typed_inside = trust_types and bool(equation.params.get("check_vma"))
            for inner in _jaxprs_in(list(equation.params.values())):
                if places := within(inner, typed_inside):
                    found |= {False} if _may_diverge(equation, typed) else places
        return found

    return within(program, None)


def _may_diverge(equation: Any, typed: bool | None) -> bool:
    """Whether devices may take different ways through this equation."""
    if typed is None or equation.primitive.name not in ("cond", "while"):
        return False
    is_loop = equation.primitive.name == "while"
    predicate = equation.params["cond_jaxpr"].out_avals[0] if is_loop else equation.invars[0].aval
    return not typed or bool(varying_axes_of_type(predicate))


def _has_callback(jaxpr: Jaxpr) -> bool:
    """Whether a callback of the caller's gives results, whose types do not say that they vary."""
    for equation in jaxpr.eqns:
        if "callback" in equation.primitive.name and equation.outvars:
            return True
        is_ours = equation.primitive.name == "custom_vmap_call"  # `callbacks.py` marks its results.
        if not is_ours and any(map(_has_callback, _jaxprs_in(list(equation.params.values())))):
            return True
    return False


def _jaxprs_in(values: Sequence[Any]) -> Iterator[Jaxpr]:
    for value in values:
        if isinstance(value, ClosedJaxpr):
            yield value.jaxpr
        elif isinstance(value, Jaxpr):
            yield value
        elif isinstance(value, tuple | list):
            yield from _jaxprs_in(value)
