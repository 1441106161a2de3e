"""Runs `linalg/least_squares.py` in XLA, for the backward systems that refinement left."""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jax_dqp._core.plan import Plan
from jax_dqp._fast.linalg import lapack, least_squares
from jax_dqp._fast.linalg.least_squares import SingularStack
from jax_dqp._fast.linalg.ops import any_example, broadcast, concatenate, loop, only_if, where

_GROUP = 16  # This many examples are taken at a time, so that a few cost little.


class _Progress(NamedTuple):
    x: jax.Array
    waiting: jax.Array  # (examples,).


def solve_in_xla(stack: SingularStack, x: jax.Array, wanted: jax.Array, plan: Plan) -> jax.Array:
    """`x` with the `wanted` examples solved anew. They are NaN if that overflows."""

    def solve_some(progress: _Progress) -> _Progress:
        indices = jnp.arange(len(x), dtype=np.int32)
        last = jax.lax.sort((progress.waiting, indices))[1][-_GROUP:]
        examples = where(progress.waiting[last], last, last[-1])
        systems = least_squares.some_systems(stack, examples)
        solve = partial(least_squares.solve, plan.options)
        z, y = lapack.with_decompositions(solve, x.shape[-1], systems)
        # The copies that fill the group are dropped. On a GPU, their writes could interleave.
        places = where(progress.waiting[last], last, len(x))
        solved = progress.x.at[places].set(concatenate([z.mT, y.mT]), mode="drop")
        return _Progress(solved, progress.waiting.at[places].set(False, mode="drop"))

    def solve_all() -> jax.Array:
        start = _Progress(x, broadcast(wanted, (len(x), 1, 1))[:, 0, 0])
        return loop(lambda progress: any_example(progress.waiting), solve_some, start).x

    # Without the branch, XLA would hoist one example's work out of a loop that never runs.
    return only_if(wanted, solve_all, lambda: x)
