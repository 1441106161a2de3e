"""Hands the systems that refinement could not solve to `least_squares.py`.

Beside DAQP that runs on the host, where it compiles nothing and sees only those examples.
"""

from collections.abc import Sequence
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jax_dqp._core.plan import Options, Plan
from jax_dqp._core.problem import Array
from jax_dqp._core.runtime.threads import blas_setting
from jax_dqp._crossing import callbacks
from jax_dqp._fast.linalg import lapack, least_squares
from jax_dqp._fast.linalg.control import at_all, loop, only_if
from jax_dqp._fast.linalg.products import joined, spread, where
from jax_dqp._fast.linalg.refinement import Vectors
from jax_dqp._fast.prepare.scaling import Scaled
from jax_dqp._fast.tolerances import LARGE

_GROUP = 16  # The device takes this many examples at a time, so that a few cost little.


def applies(plan: Plan) -> bool:
    """On the host, the general path's factorisations serve a large system better than an SVD."""
    layout = plan.options.layout
    unknowns = layout.n + layout.constraints * (plan.smoothing != "never")
    return plan.options.on_device or unknowns <= LARGE


def redone(
    scaled: Scaled,
    held: jax.Array,
    softness: jax.Array | float,
    rhs: Vectors,
    x: jax.Array,
    wanted: jax.Array,
    plan: Plan,
) -> jax.Array:
    """`x` with the `wanted` examples solved anew. They are NaN if that overflows."""
    arrays = [scaled.P, scaled.M, scaled.column, held, *rhs]
    arrays += [softness] if isinstance(softness, jax.Array) else []
    if plan.options.on_device:
        # XLA would hoist one example's work out of a loop that never runs.
        return only_if(wanted, lambda: _in_xla(plan.options, x, wanted, arrays), lambda: x)
    fill, field = partial(_on_host, plan.options), (x.shape, np.dtype(np.float64))
    return only_if(
        wanted, lambda: callbacks.in_place(fill, [field], [x, wanted, *arrays])[0], lambda: x
    )


def _operands(places: Any, arrays: Sequence[Any]) -> list[Any]:
    """Those of `least_squares.solve`, for some examples."""
    P, M, column, held, top, bottom, *softness = (x[places % len(x)] for x in arrays)
    xp = P.__array_namespace__()
    bounds = xp.broadcast_to(xp.eye(P.shape[1]), P.shape)[:, : held.shape[2] - M.shape[1]]
    by_row = xp.concatenate([M, bounds], axis=1), bottom.mT, *(x.mT for x in softness)
    return [P, column, top.mT, *(x * held.mT for x in by_row)]


def _on_host(
    options: Options, outputs: list[Array], x: Array, wanted: Array, *arrays: Array
) -> None:
    outputs[0][...], places = x, np.flatnonzero(wanted)
    P, column, top, *by_row = _operands(places, arrays)
    held = arrays[3][places % len(arrays[3]), 0]
    order = np.argsort(~held, axis=1, kind="stable")[:, : held.sum(axis=1).max()]
    chosen, y = (np.arange(len(places))[:, None], order), np.zeros(by_row[1].shape)
    with np.errstate(all="ignore"), blas_setting(len(places), options):
        try:
            z, y[chosen] = least_squares.solve(
                options, P, column, top, *(x[chosen] for x in by_row)
            )
        except np.linalg.LinAlgError:
            z = np.full_like(top, np.nan)
    outputs[0][places] = np.concatenate([z, y], axis=1).mT


def _in_xla(
    options: Options, x: jax.Array, wanted: jax.Array, arrays: list[jax.Array]
) -> jax.Array:
    def some(state: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
        x, waiting = state
        order = jax.lax.sort((~waiting, jnp.arange(len(x), dtype=np.int32)))[1][:_GROUP]
        places = where(waiting[order], order, order[0])
        solve = partial(least_squares.solve, options)
        z, y = lapack.with_decompositions(solve, x.shape[-1], *_operands(places, arrays))
        return x.at[places].set(joined([z.mT, y.mT])), waiting.at[places].set(False)

    return loop(lambda state: at_all(state[1]), some, (x, spread(wanted, (len(x), 1, 1))[:, 0, 0]))[
        0
    ]
