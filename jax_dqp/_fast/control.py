"""Control flow and precision that work under `shard_map` and for a float32 caller."""

from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TypeVar

import jax

from jax_dqp._compat import enable_x64
from jax_dqp._rules.sharding import vary, varying_axes

State = TypeVar("State")


@contextmanager
def in_float64() -> Iterator[None]:
    """Must be entered inside the innermost batching rule, which JAX does not transform again.

    The caller's rules of promotion are for the caller's arrays, and do not apply in here.
    """
    with enable_x64(True), jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield


def only_if(
    needed: jax.Array, compute: Callable[[], State], otherwise: Callable[[], State]
) -> State:
    """`compute()` if any entry of `needed` is true."""
    axes = varying_axes(needed)
    return jax.lax.cond(
        needed.any(), lambda: vary(compute(), axes), lambda: vary(otherwise(), axes)
    )


def loop(
    unfinished: Callable[[State], jax.Array], step: Callable[[State], State], start: State
) -> State:
    axes = varying_axes(start)
    return jax.lax.while_loop(unfinished, lambda state: vary(step(state), axes), vary(start, axes))
