"""Control flow that works under `shard_map`."""

from collections.abc import Callable
from typing import TypeVar

import jax

from jax_dqp._crossing.sharding import vary, varying_axes
from jax_dqp._fast.linalg.products import anywhere

State = TypeVar("State")


def at_all(flags: jax.Array) -> jax.Array:
    """`flags.any()`, in one kernel."""
    return anywhere(flags.reshape(1, 1, -1)).reshape(())


def only_if(
    needed: jax.Array, compute: Callable[[], State], otherwise: Callable[[], State]
) -> State:
    """`compute()` if any entry of `needed` is true."""
    axes = varying_axes(needed)
    return jax.lax.cond(
        at_all(needed), lambda: vary(compute(), axes), lambda: vary(otherwise(), axes)
    )


def loop(
    unfinished: Callable[[State], jax.Array], step: Callable[[State], State], start: State
) -> State:
    axes = varying_axes(start)
    return jax.lax.while_loop(unfinished, lambda state: vary(step(state), axes), vary(start, axes))
