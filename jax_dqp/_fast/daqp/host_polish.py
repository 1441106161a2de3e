"""The polish for a point from DAQP that failed the check.

That is rare, so it runs on the host, where it adds nothing to the time of compilation. A dense LU
of the reduced system costs less there than the steps of `polish.py` would in NumPy.
"""

import numpy as np
from scipy.linalg import lapack

from jax_dqp._core import runaway
from jax_dqp._core.plan import Options
from jax_dqp._core.problem import Array, has_cholesky_factor
from jax_dqp._core.rounding import FLOAT64_ROUNDING
from jax_dqp._core.runtime.threads import blas_setting
from jax_dqp._fast import tolerances
from jax_dqp._fast.certify import active_set
from jax_dqp._fast.daqp import faces
from jax_dqp._fast.linalg import least_squares

_ROUNDS = 8  # They must cost far less than the general path.
_REFINEMENTS = 3
_REGULARISATION = 1e-12  # Far above rounding, so that dependent rows and flat directions stay put.


def polish(options: Options, outputs: list[Array], P: Array, M: Array, *vectors: Array) -> None:
    """Fills z and y of the wanted examples, and whether rows push that only rounding tells apart.

    z is NaN if rounding may have put it where it is. The general path then repairs the problem.
    """
    n, rows = options.layout.n, options.layout.constraints - M.shape[1]
    outputs[2][...] = False
    if not vectors[0].any():
        return
    with np.errstate(all="ignore"), blas_setting(len(outputs[0]), options):
        for i in np.flatnonzero(vectors[0]).tolist():
            _, far, column, q, z, y, side, lower, upper, *penalty = (
                x[i % len(x), 0] for x in vectors
            )
            own_P, G = P[i % len(P)], M[i % len(M)]
            G = np.concatenate([G, np.eye(n)]) if rows else G
            limits = active_set.Limits(lower, upper, penalty[0] if penalty else None)
            z, y = _corrected(own_P, G, q, limits, z, y, side)
            if far[0] and not _is_unique(own_P, G, z, y, options):
                z = z * np.nan
            given = runaway.QP(own_P, q, M[i % len(M)], lower, upper)
            if runaway.find_runaway(given, z, options.rounding) is not None:
                z = z * np.nan
            outputs[0][i, 0], outputs[1][i, 0] = z, y
            if options.rounding > FLOAT64_ROUNDING and np.isfinite(z).all() and y.any():
                pushing = G[None, y != 0]
                independent = least_squares.independent_mixtures(options, pushing, column)[1]
                outputs[2][i] = independent.sum() < pushing.shape[1]


def _is_unique(P: Array, G: Array, z: Array, y: Array, options: Options) -> bool:
    """A constraint holds z only if it pushes harder than the rounding in P could."""
    firm = np.abs(y) > options.curvature_rounding * (np.abs(P) @ np.abs(z)).max()
    return has_cholesky_factor(
        faces.curvature_along(P, G[firm], tolerances.flat_curvature(options))
    )


def _corrected(
    P: Array, G: Array, q: Array, limits: active_set.Limits, z: Array, y: Array, side: Array
) -> tuple[Array, Array]:
    sizes = np.abs(G)
    for _ in range(_ROUNDS):
        held = np.flatnonzero(np.abs(side) == 1)
        y = active_set.multipliers(limits, side, y)
        start, y[held] = np.concatenate([z, y[held]]), 0.0
        targets = np.where(side > 0, limits.upper, limits.lower)[held]
        x = _solved(P, G[held], np.concatenate([-q - y @ G, targets]), start)
        z, y[held] = x[: len(z)], x[len(z) :]
        activity = G @ z
        wrong = active_set.is_wrong(
            side, active_set.room(limits, side, y, activity), sizes @ abs(z)
        )
        if not wrong.any():
            break
        side = np.where(wrong, active_set.changed(limits, side, y, activity), side)
    return z, active_set.without_pull(limits, side, y)


def _solved(P: Array, rows: Array, rhs: Array, x: Array) -> Array:
    n, size = len(P), len(x)
    K = np.zeros((size, size))
    K[:n, :n], K[n:, :n], K[:n, n:] = P, rows, rows.T
    shifted = K.copy()
    diagonal = shifted.ravel()[:: size + 1]
    diagonal[:n] += _REGULARISATION
    diagonal[n:] -= _REGULARISATION
    factors, pivots, _ = lapack.dgetrf(shifted.T, overwrite_a=True)
    for _ in range(_REFINEMENTS):
        x = x + lapack.dgetrs(factors, pivots, rhs - K @ x)[0]
    return x
