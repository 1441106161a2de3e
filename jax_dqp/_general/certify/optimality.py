"""Our own check of a point against the KKT conditions."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from jax_dqp._core.problem import NO_LIMIT, Array, peak
from jax_dqp._core.rounding import scale_with_floor
from jax_dqp._core.tolerances import CANCELLED, FAR_OUT, FLOOR, FRAGILE
from jax_dqp._general.prepare.reduction import Point, ScaledQP


@dataclass(frozen=True, eq=False)
class Check:
    """Relative errors of a point whose multipliers have allowed signs, computed on demand.

    Each condition is measured against its own terms. The rest of the problem only sets a floor
    under them, and that floor is capped.
    """

    qp: ScaledQP
    point: Point

    @cached_property
    def activity(self) -> Array:
        return self.qp.structure.activity(self.point.z)

    @cached_property
    def slack(self) -> Array:
        """Each group's distance to its nearer limit; negative if it is violated."""
        above = self.qp.upper - self.activity
        return np.minimum(above, self.activity - self.qp.lower, out=above)

    @cached_property
    def primal_size(self) -> Array:
        return np.maximum(np.minimum(self._extent, self.qp.ceilings.primal), self.qp.floors.primal)

    @cached_property
    def primal_terms(self) -> Array:
        """The size of each group's terms."""
        abs_z = np.abs(self.point.z)
        terms = np.concatenate([abs_z, self.qp.structure.magnitudes[1] @ abs_z])
        return scale_with_floor(terms, self.primal_size)

    @cached_property
    def relative_slack(self) -> Array:
        return self.slack / self.primal_terms

    @cached_property
    def dual_size(self) -> Array:
        return np.maximum(np.minimum(peak(self._Pz), self.qp.ceilings.dual), self.qp.floors.dual)

    @cached_property
    def multiplier_sizes(self) -> Array:
        """For each group, a multiplier that would count in the stationarity of its variables."""
        sizes = np.maximum(np.abs(self._Pz) + np.abs(self.qp.q), self.dual_size)
        structure = self.qp.structure
        weights = structure.magnitudes[1] @ (1 / sizes)
        return np.concatenate(
            [sizes, structure.row_sums[structure.n :] / (weights + (weights == 0))]
        )

    @cached_property
    def error(self) -> Array:
        """The worst condition."""
        return self._error(0.0, 0.0)

    @cached_property
    def loose_error(self) -> Array:
        """The same with the wider allowance that solvers give themselves."""
        unit = self.qp.modest_units.primal
        terms = self._stationarity[1].max(axis=0)
        dual = np.maximum(np.minimum(terms, FLOOR * self.qp.ceilings.dual), FLOOR * self.dual_size)
        return self._error(np.minimum(unit, self.primal_size), dual)

    @property
    def far_out(self) -> Array:
        """Whether z is so large that relative errors could hide an infeasible problem."""
        return self._extent > FAR_OUT * self.qp.units.primal

    @property
    def fragile(self) -> Array:
        """Whether the multipliers are so large that the point hinges on the rows' rounding."""
        rounding = self.qp.structure.rounding
        return peak(self.point.y / self.multiplier_sizes) > max(FRAGILE / rounding, 1 / FRAGILE)

    @cached_property
    def _extent(self) -> Array:
        return peak(self.qp.structure.coupled(self.point.z))

    @cached_property
    def _Pz(self) -> Array:
        return self.qp.structure.P @ self.point.z

    @cached_property
    def _stationarity(self) -> tuple[Array, Array, Array]:
        """Its residual, the size of its terms, and the part of that for terms that cancel."""
        qp, structure, (z, y), Pz = self.qp, self.qp.structure, self.point, self._Pz
        abs_P, _, abs_Mt = structure.magnitudes
        abs_y, abs_q = np.abs(y), np.abs(qp.q)
        cancelled = CANCELLED * (abs_P @ np.abs(z) + abs_Mt @ abs_y[structure.n :] + abs_q)
        terms = np.abs(Pz) + abs_q + abs_y[: structure.n] + cancelled + FLOOR * self.dual_size
        residual = Pz + qp.q + structure.force(y)
        if structure.repaired:  # A slope this small along a flat direction is none.
            noise = (
                structure.curvature_rounding * (abs_q + self.dual_size) * (structure.curvature > 0)
            )
            residual -= residual.clip(-noise, noise)
        return residual, terms, cancelled

    def _error(self, primal_allowance: Array | float, dual_allowance: Array | float) -> Array:
        qp, (z, y) = self.qp, self.point
        residual, terms, cancelled = self._stationarity
        sizes = self.primal_terms + primal_allowance
        unmet = np.abs(qp.limits.at(y) - self.activity)
        gap = np.abs(_dot(z, residual)) + _dot(np.abs(y), unmet)
        gap_terms = np.abs(_dot(z, self._Pz)) + np.abs(_dot(z, qp.q)) + _dot(np.abs(z), cancelled)
        # One huge variable would hide the others' part of the gap.
        push = np.minimum(np.abs(y) / self.multiplier_sizes, 1.0)
        errors = [
            -(self.slack / sizes).min(axis=0),
            peak(residual / (terms + dual_allowance)),
            (push * unmet / sizes).max(axis=0),
            gap / (gap_terms + qp.floors.primal * qp.floors.dual),
        ]
        worst = np.max(errors, axis=0)
        return np.where(np.isnan(worst), np.inf, worst)[()]


def allowed_multipliers(qp: ScaledQP, y: Array) -> Array:
    """y without its parts that push against a limit that does not exist."""
    has_lower, has_upper = qp.limits.exist
    return y * (((y > 0) & has_upper) | ((y < 0) & has_lower))


def _dot(left: Array, right: Array) -> Array:
    return np.einsum("i...,i...->...", left, right)


def given_objective(qp: ScaledQP, q: Array, z: Array) -> Array:
    """½z'Pz + q'z in the caller's units.

    Where z is far along a flat direction, the terms of Pz cancel. So z is split into its leading
    24 bits, whose products with a float32 or integer P are exact, and the small rest.
    """
    P, shifted = qp.structure.given_P, z * (2.0**29 + 1)
    leading = shifted - (shifted - z)
    return _dot(z, (P @ leading + P @ (z - leading)) / 2 + q)


def given_residuals(qp: ScaledQP, q: Array, x: Array) -> Array:
    """The paper's primal residual, dual residual and gap of a point in the caller's units."""
    structure, (lower, upper) = qp.structure, qp.limits.given
    n, rows = structure.n, structure.given_M.shape[0]
    z, y = x[:n], x[n:]
    force = structure.given_M.T @ y[:rows]
    if structure.layout.boxed:
        force += y[rows:]
    gradient, activity = structure.given_P @ z + q, structure.given_activity(z)
    primal = np.maximum(activity - upper, lower - activity).max(axis=0, initial=0.0)
    # Clipping keeps a zero multiplier from meeting an infinite limit.
    support = np.maximum(y * np.minimum(upper, NO_LIMIT), y * np.maximum(lower, -NO_LIMIT))
    gap = np.abs(_dot(z, gradient) + support.sum(axis=0))
    return np.array([primal, peak(gradient + force), gap])
