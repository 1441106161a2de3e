"""Our own check of a point against the KKT conditions."""

from typing import NamedTuple

import numpy as np

from jax_dqp._host.problem import Array, largest, limit_at
from jax_dqp._host.reduction import Point, ScaledQP
from jax_dqp._host.structure import Structure

# A condition whose own terms are tiny is measured against this part of the largest terms.
_FLOOR = 1e-3
# Terms that cancel count only this much: a huge z along a flat direction, or huge multipliers
# on conflicting rows, must not hide a residual.
_CANCELLED = 1e-4


class Check(NamedTuple):
    """Relative errors of a point whose multipliers have allowed signs."""

    error: float  # The worst condition, each against its own terms.
    loose_error: float  # The same with the wider allowance that solvers give themselves.
    activity: Array
    primal_terms: Array  # The size of each group's terms.
    dual_size: float


def allowed_multipliers(qp: ScaledQP, y: Array) -> Array:
    """y without its parts that push against a limit that does not exist."""
    return np.where(np.isfinite(np.where(y > 0, qp.upper, qp.lower)), y, 0.0)


def check(qp: ScaledQP, point: Point) -> Check:
    structure, (z, y) = qp.structure, point
    abs_P, abs_M, abs_Mt = structure.magnitudes
    abs_z, abs_y = np.abs(z), np.abs(y)

    activity = structure.activity(z)
    violation = np.maximum(activity - qp.upper, qp.lower - activity)
    primal_size = max(abs_z.max(), qp.floors.primal)
    primal_terms = np.concatenate([abs_z, abs_M @ abs_z]) + _FLOOR * primal_size

    Pz = structure.P @ z
    stationarity = Pz + qp.q + structure.force(y)
    dual_terms = np.abs(Pz) + np.abs(qp.q)
    dual_size = max(dual_terms.max(), qp.floors.dual)
    cancelled = abs_P @ abs_z + abs_Mt @ abs_y[structure.n :]
    dual_terms += abs_y[: structure.n] + _CANCELLED * cancelled + _FLOOR * dual_size

    pushing = np.flatnonzero(y)
    limit = limit_at(y[pushing], qp.lower[pushing], qp.upper[pushing])
    gap = abs(z @ stationarity) + abs_y[pushing] @ np.abs(limit - activity[pushing])
    gap_terms = abs(z @ Pz) + abs(z @ qp.q) + qp.floors.primal * qp.floors.dual
    gap_terms += _CANCELLED * (abs_z @ (cancelled + np.abs(qp.q)))

    errors = [(violation / primal_terms).max(), largest(stationarity / dual_terms), gap / gap_terms]
    loose = [
        (violation / (primal_terms + min(qp.units.primal, primal_size))).max(),
        largest(stationarity) / max(dual_terms.max(), dual_size),
        gap / gap_terms,
    ]
    return Check(_worst(errors), _worst(loose), activity, primal_terms, dual_size)


def _worst(errors: list[float]) -> float:
    worst = float(np.max(errors))
    return np.inf if np.isnan(worst) else worst


def paper_residuals(
    q: Array, lower: Array, upper: Array, z: Array, y: Array, products: tuple[Array, Array, Array]
) -> Array:
    """The paper's primal residual, dual residual and gap, along the last axis.

    `products` are Pz, the constraints' values, and their transpose applied to y.
    """
    Pz, activity, force = products
    gradient = Pz + q
    residuals = np.empty((*z.shape[:-1], 3))
    residuals[..., 0] = np.maximum(activity - upper, lower - activity).max(axis=-1, initial=0.0)
    residuals[..., 1] = np.abs(gradient + force).max(axis=-1)
    support = limit_at(y, lower, upper) * y
    residuals[..., 2] = np.abs((z * gradient).sum(axis=-1) + support.sum(axis=-1))
    return residuals


def given_residuals(structure: Structure, q: Array, lower: Array, upper: Array, x: Array) -> Array:
    """`paper_residuals` of a point in the caller's units."""
    n, rows = structure.n, structure.given_M.shape[0]
    z, y = x[:n], x[n:]
    force = structure.given_M.T @ y[:rows]
    if structure.layout.boxed:
        force += y[rows:]
    products = structure.given_P @ z, structure.given_activity(z), force
    return paper_residuals(q, lower, upper, z, y, products)
