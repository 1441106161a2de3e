"""Reduced KKT systems that are singular, or nearly so, by the null-space method.

It decides two ranks, each against the rounding of its own data: that of the held rows, and that
of P on their null space. What it then cannot meet, it leaves in the least-squares sense. It runs
on NumPy's arrays and on JAX's.
"""

from typing import Any

import numpy as np
from jax.scipy.linalg import cho_factor, cho_solve, solve_triangular

from jax_dqp._core.plan import Options
from jax_dqp._core.rounding import curvature_noise
from jax_dqp._core.tolerances import NOISE
from jax_dqp._fast import tolerances

_ANCHOR = 1e-6  # Settles the one factor that all rows and columns could trade.
_DECOMPOSITION_NOISE = 1e-14  # What the decompositions themselves leave of a zero.


def solve(
    options: Options, P: Any, column: Any, top: Any, rows: Any, bottom: Any, softness: Any = None
) -> Any:
    """z and y of `Pz + rows'y = top` and `rows z - softness·y = bottom`, as columns.

    A constraint that is not held has a zero row and no softness. `column` is the caller's unit of
    each variable.
    """
    xp, (count, k, n) = rows.__array_namespace__(), rows.shape
    if softness is not None:
        # A soft row is a hard one with a variable of its own, which has a curvature of one.
        same, more = (0, 0), (0, k)
        rows = xp.concatenate([rows, -xp.sqrt(softness) * xp.eye(k)], axis=2)
        P = xp.pad(P, (same, more, more)) + xp.diag(1.0 * (xp.arange(n + k) >= n))
        top = xp.pad(top, (same, more, same))
        column = xp.concatenate([column, xp.ones((count, 1, k))], axis=2)
    length = abs(rows).max(axis=2, keepdims=True, initial=0.0)
    scale = xp.where(length > 0, 1 / xp.where(length > 0, length, 1.0), 0.0)
    padding = (0, 0), (0, max(0, P.shape[-1] - k)), (0, 0)
    rows, bottom = (xp.pad(x * scale, padding) for x in (rows, bottom))
    z, y = _solve(options, P, column, top, rows, bottom)
    return z[:, :n], y[:, :k] * scale


def _solve(options: Options, P: Any, column: Any, top: Any, rows: Any, bottom: Any) -> Any:
    """For hard rows with a largest entry of one, and at least as many as there are variables."""
    xp = rows.__array_namespace__()
    mixing, independent = independent_mixtures(options, rows, column)
    basis, triangle = xp.linalg.qr(rows.mT @ mixing)
    triangle = triangle + xp.eye(P.shape[-1]) * ~independent
    divide = np.linalg.solve if xp is np else solve_triangular
    pseudoinverse = divide(triangle, (basis * independent).mT).mT @ mixing.mT
    null = basis * ~independent

    curvature, directions = xp.linalg.eigh(null.mT @ P @ null)
    directions = null @ directions
    noise = curvature_noise(P, directions, curvature, max(options.curvature_rounding, NOISE))
    # Rounding in the rows tilts a flat direction, which then picks up the tilt's square from P.
    curved = curvature > noise + max(_DECOMPOSITION_NOISE, tolerances.parallel(options) ** 2)
    compliance = xp.where(curved, 1 / xp.where(curved, curvature, 1.0), 0.0)[..., None]

    def step(top: Any, bottom: Any) -> tuple[Any, Any]:
        z = pseudoinverse @ bottom
        z = z + directions @ (compliance * (directions.mT @ (top - P @ z)))
        return z, pseudoinverse.mT @ (top - P @ z)

    # The second step keeps a huge entry's rounding out of the small ones.
    z, y = step(top, bottom)
    dz, dy = step(top - P @ z - rows.mT @ y, bottom - rows @ z)
    return z + dz, y + dy


def independent_mixtures(options: Options, rows: Any, column: Any) -> tuple[Any, Any]:
    """Columns that mix the rows into independent ones, and which of those are not zero.

    Our units come from P, and in them rows that differ only in a costly variable look parallel.
    Rounding is the same in any units, so rows that are independent in some are independent.
    """
    xp, tolerance, sizes = rows.__array_namespace__(), tolerances.parallel(options), abs(rows)
    given = sizes / column
    real = (sizes > tolerance) | (given > tolerance * given.max(axis=2, keepdims=True))
    factors = xp.stack([xp.ones_like(rows[..., :1]), _balancing(sizes, real)])
    # Each column becomes as large as the others, unless all of it is rounding.
    largest = xp.where(real.any(axis=1, keepdims=True), sizes * factors, factors).max(
        2, keepdims=True
    )
    mixing, singular, _ = xp.linalg.svd(rows * factors / largest, full_matrices=False)
    independent = (singular > tolerance * singular[..., :1])[:, :, None]
    mixing = mixing * factors * independent
    better = (independent[1] & ~independent[0]).any(axis=2, keepdims=True)
    return xp.where(better, mixing[1], mixing[0]), independent[0] | independent[1]


def _balancing(sizes: Any, real: Any) -> Any:
    """Factors for the rows that, with some for the columns, bring the `real` entries near one."""
    xp = sizes.__array_namespace__()
    logarithms, pattern = xp.log(xp.where(real, sizes, 1.0)), 1.0 * real
    # Least squares in the logarithms, as Curtis and Reid scale. The rows' are eliminated.
    shares = pattern / xp.maximum(pattern.sum(axis=2, keepdims=True), 1.0)
    means = (shares * logarithms).sum(axis=2, keepdims=True)
    laplacian = xp.eye(sizes.shape[2]) * (pattern.sum(axis=1, keepdims=True) + _ANCHOR)
    unmet = (pattern * (logarithms - means)).sum(axis=1)[..., None]
    columns = _divided(laplacian - pattern.mT @ shares, unmet)
    return xp.exp(shares @ columns - means)


def _divided(definite: Any, vectors: Any) -> Any:
    if isinstance(definite, np.ndarray):
        return np.linalg.solve(definite, vectors)
    return cho_solve(cho_factor(definite, lower=True), vectors)
