"""Hands the systems that refinement could not solve to `least_squares.py`.

Beside DAQP that runs on the host, where it compiles nothing and sees only those examples.
"""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from jax_dqp._core.plan import Options, Plan
from jax_dqp._core.problem import Array
from jax_dqp._core.runtime.threads import blas_setting
from jax_dqp._fast import lapack, least_squares
from jax_dqp._fast.control import only_if
from jax_dqp._fast.products import joined, plus_diagonal, spread, where
from jax_dqp._fast.refinement import Vectors
from jax_dqp._fast.scaling import Scaled
from jax_dqp._fast.stacks import in_smaller_chunks
from jax_dqp._rules import callbacks

_MOST_VARIABLES = 200  # Above this the general path's factorisations cost less than an SVD.


def applies(plan: Plan) -> bool:
    on_host = plan.options.layout.n <= _MOST_VARIABLES and plan.smoothing == "never"
    return plan.options.on_device or on_host


def redone(
    scaled: Scaled,
    held: jax.Array,
    softness: jax.Array | float,
    rhs: Vectors,
    x: jax.Array,
    wanted: jax.Array,
    plan: Plan,
) -> tuple[jax.Array, jax.Array]:
    """`x` with the `wanted` examples solved anew, and those that are still wanted."""

    def solved() -> jax.Array:
        if plan.options.on_device:
            entries = x.shape[-1] ** 2
            solve = partial(_in_xla, options=plan.options)
            vectors = held & wanted, softness if isinstance(softness, jax.Array) else None, *rhs
            return in_smaller_chunks(solve, scaled, vectors, entries, plan)
        arrays = [scaled.P, scaled.M, scaled.length, scaled.column, held, *rhs, wanted]
        field = x.shape, np.dtype(np.float64)
        return callbacks.in_place(partial(_on_host, plan.options), [field], arrays)[0]

    def merged() -> tuple[jax.Array, jax.Array]:
        found = solved()
        failed = ~jnp.isfinite(found).all(axis=(1, 2), keepdims=True)
        return where(wanted, found, x), wanted & failed & (not plan.options.on_device)

    return only_if(wanted, merged, lambda: (x, wanted))


def _on_host(options: Options, outputs: list[Array], *arrays: Array) -> None:
    places = np.flatnonzero(arrays[-1])
    P, M, length, column, held, top, bottom, _ = (x[places % len(x)] for x in arrays)
    count, n, _ = P.shape
    # The held rows come first, and zero rows make up the number.
    rows = np.concatenate([M, np.broadcast_to(np.eye(n), P.shape)], axis=1)
    scale = np.zeros(rows.shape[:2])
    scale[:, : held.shape[-1]] = held[:, 0] / np.maximum(length[:, 0], 1.0)
    order = np.argsort(scale == 0, axis=1, kind="stable")[:, : max(n, held.sum(axis=2).max())]
    chosen = np.arange(count)[:, None], order
    targets = np.zeros((*scale.shape, top.shape[1]))
    targets[:, : held.shape[-1]] = bottom.mT
    scale = scale[chosen][..., None]
    with np.errstate(all="ignore"), blas_setting(count, options):
        try:
            z, targets[chosen] = least_squares.solve(
                options, P, rows[chosen] * scale, column, top.mT, targets[chosen] * scale
            )
        except np.linalg.LinAlgError:  # An overflow. The general path scales in another way.
            outputs[0][places] = np.nan
            return
        targets[chosen] *= scale
    outputs[0][places] = np.concatenate([z, targets[:, : held.shape[-1]]], axis=1).mT


def _in_xla(scaled: Scaled, vectors: tuple[jax.Array, ...], options: Options) -> jax.Array:
    (held, softness, top, bottom), n = vectors, options.layout.n
    count, constraints = len(top), held.shape[-1]
    P, column = (spread(x, (count, *x.shape[1:])) for x in (scaled.P, scaled.column))
    P = where(jnp.isfinite(P), P, 0.0)  # A failed example's, on which LAPACK might not return.
    rows, length = joined([scaled.M, jnp.eye(n)[None]], axis=1)[:, :constraints], scaled.length
    if softness is not None:
        # A soft row is a hard one with a variable of its own, which has a curvature of one.
        root, more = jnp.sqrt(softness), ((0, 0), (0, 0), (0, constraints))
        rows, length = joined([rows, -root * jnp.eye(constraints)]), jnp.maximum(length, root)
        P = jnp.pad(P, ((0, 0), more[2], more[2]))
        P = plus_diagonal(P, 1.0 * (jnp.arange(n + constraints) >= n))
        top, column = jnp.pad(top, more), jnp.pad(column, more, constant_values=1.0)
    scale, size = where(held, 1 / length, 0.0).mT, P.shape[-1]
    padding = (0, 0), (0, max(0, size - constraints)), (0, 0)
    rows, bottom = (jnp.pad(where(held.mT, x * scale, 0.0), padding) for x in (rows, bottom.mT))
    z, y = lapack.with_decompositions(
        partial(least_squares.solve, options), rows.shape[1], P, rows, column, top.mT, bottom
    )
    return joined([z[:, :n].mT, (y[:, :constraints] * scale).mT])
