"""Runs `linalg/least_squares.py` on the host, for the backward systems that refinement left.

There it compiles nothing, and sees only those examples and only their active rows.
"""

from functools import partial

import jax
import numpy as np

from jax_dqp._core.plan import Options, Plan
from jax_dqp._core.problem import Array
from jax_dqp._core.runtime.threads import blas_setting
from jax_dqp._fast.daqp import host
from jax_dqp._fast.linalg import least_squares
from jax_dqp._fast.linalg.least_squares import SingularStack
from jax_dqp._fast.linalg.ops import only_if
from jax_dqp._fast.tolerances import LARGE


def is_small_enough(plan: Plan) -> bool:
    """The general path's factorisations serve a large system better than an SVD does."""
    layout = plan.options.layout
    return layout.n + layout.constraints * (plan.smoothing != "never") <= LARGE


def solve_on_host(stack: SingularStack, x: jax.Array, wanted: jax.Array, plan: Plan) -> jax.Array:
    """`x` with the `wanted` examples solved anew. They are NaN if that overflows."""
    fill = partial(_fill, plan.options)
    return only_if(wanted, lambda: host.call(fill, (stack, x, wanted), x), lambda: x)


def _fill(options: Options, given: tuple[SingularStack, Array, Array], solved: Array) -> None:
    stack, solved[...], wanted = given
    examples = np.flatnonzero(wanted)
    whole, active = (
        least_squares.some_systems(stack, examples),
        host.example(stack.active, examples)[:, 0],
    )
    # Each example's active rows come first, and as many are kept as any example has.
    order = np.argsort(~active, axis=1, kind="stable")[:, : active.sum(axis=1).max()]
    kept = np.arange(len(examples))[:, None], order
    softness = None if whole.softness is None else whole.softness[kept]
    compact = whole._replace(G=whole.G[kept], bottom=whole.bottom[kept], softness=softness)
    y = np.zeros(whole.bottom.shape)
    with blas_setting(len(examples), options):
        try:
            z, y[kept] = least_squares.solve(options, compact)
        except np.linalg.LinAlgError:
            z = np.full_like(whole.top, np.nan)
    solved[examples] = np.concatenate([z, y], axis=1).mT
