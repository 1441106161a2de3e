"""Measures how far a point is from meeting the KKT conditions. No solver's own word is trusted.

For the scaled problem, with G = [I; M], the conditions are

    feasibility       lower ≤ Gz ≤ upper,
    stationarity      Pz + q + G'y = 0,
    complementarity   yᵢ > 0 only where (Gz)ᵢ = upperᵢ, and yᵢ < 0 only where (Gz)ᵢ = lowerᵢ.

`Check` divides each residual by its own *scale*, the sum of the magnitudes of what was added up to
get it. So the verdict does not depend on the units of any row or variable. The two functions at the
end instead compute what `Solution` reports, in the caller's units.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from jax_dqp._core.problem import NO_LIMIT, Array, peak
from jax_dqp._core.rounding import scale_with_floor
from jax_dqp._core.runtime.lazy import cached_property
from jax_dqp._core.tolerances import CANCELLED, FLOOR, FRAGILE
from jax_dqp._general.prepare.scaled_qp import Point, ScaledQP

# Veltkamp's constant, which splits a float64's 53 bits into the leading 24 and the other 29.
_SPLITTER = 2.0**29 + 1


class _Stationarity(NamedTuple):
    """The dual residual and its scale, with an entry for each variable."""

    residual: Array  # Pz + q + G'y.
    scale: Array  # |Pz| + |q| + |y of the variable's bounds| + `cancelling` + a floor.
    cancelling: Array  # CANCELLED × (|P||z| + |M|'|y of the rows| + |q|).


@dataclass(frozen=True, eq=False)
class Check:
    """The KKT errors of a point, each computed when it is first asked for.

    The point must have no multiplier on a limit that does not exist (`allowed_multipliers`). A
    *scale* has an entry for each group or variable. A *size*, an error or a flag is one number. In
    a bundle, each gains a last axis of examples.
    """

    qp: ScaledQP
    point: Point

    @cached_property
    def values(self) -> Array:
        """Gz."""
        return np.concatenate([self.point.z, self._Kx[self.qp.structure.n :]])

    @cached_property
    def gradient(self) -> Array:
        """Pz + q + G'y, that of the Lagrangian."""
        n = self.qp.structure.n
        return self._Kx[:n] + self.qp.q + self.point.y[:n]

    @cached_property
    def slack(self) -> Array:
        """Each group's distance to its nearer limit. It is negative if that limit is violated."""
        to_upper = self.qp.upper - self.values
        return np.minimum(to_upper, self.values - self.qp.lower, out=to_upper)

    @cached_property
    def primal_size(self) -> Array:
        """‖z‖∞, kept between the floor and the ceiling that the data give."""
        return np.maximum(np.minimum(self._z_norm, self.qp.ceilings.primal), self.qp.floors.primal)

    @cached_property
    def primal_scale(self) -> Array:
        """|G||z| + FLOOR × `primal_size`, which each group's slack is compared with."""
        own_scale = np.concatenate([np.abs(self.point.z), self._abs_Kx[self.qp.structure.n :]])
        return scale_with_floor(own_scale, self.primal_size)

    @cached_property
    def relative_slack(self) -> Array:
        return self.slack / self.primal_scale

    @cached_property
    def dual_size(self) -> Array:
        """‖Pz‖∞, kept between the floor and the ceiling that the data give.

        With curvature, the floor is lowered to the steepest slope that is not `_absorbed`.
        """
        qp, floors = self.qp, self.qp.floors
        steepest = peak(np.abs(qp.q) - self._absorbed)
        lowered = np.minimum(floors.dual, np.maximum(steepest, floors.primal))
        floor = np.where(qp.structure.curved, lowered, floors.dual)
        return np.maximum(np.minimum(peak(self._Pz), qp.ceilings.dual), floor)

    @cached_property
    def multiplier_scale(self) -> Array:
        """For each group, how large a multiplier must be to rival the gradient on its variables.

        For variable j that is gⱼ = max(|Pz|ⱼ + |q|ⱼ, `dual_size`). For row i it is the harmonic
        mean of g with the weights |Mᵢⱼ|, so that the variables with a small gradient count most.
        """
        structure = self.qp.structure
        gradient = np.maximum(np.abs(self._Pz) + np.abs(self.qp.q), self.dual_size)
        reciprocals = structure.abs_M @ (1 / gradient)
        of_rows = structure.one_norms[structure.n :] / (reciprocals + (reciprocals == 0))
        return np.concatenate([gradient, of_rows])

    @cached_property
    def error(self) -> Array:
        """The largest relative error in any condition. It is infinite for a point with NaN."""
        return self._error(0.0, 0.0)

    @cached_property
    def loose_error(self) -> Array:
        """The error as a solver would measure it, which is what `tol` is compared with.

        Solvers judge each residual by the size of the whole problem, so this adds that size, within
        its ceiling, to each scale.
        """
        primal = np.minimum(self.qp.modest_units.primal, self.primal_size)
        # An absorbed slope is in its variable's scale as q, as y, and among the cancelling terms.
        largest_scale = (self._stationarity.scale - (2 + CANCELLED) * self._absorbed).max(axis=0)
        capped = np.minimum(largest_scale, FLOOR * self.qp.ceilings.dual)
        return self._error(primal, np.maximum(capped, FLOOR * self.dual_size))

    @property
    def far_out(self) -> Array:
        """Whether z is so large that small relative errors could hide an infeasible problem."""
        return self.qp.is_far_out(self._z_norm)

    @cached_property
    def fragile(self) -> Array:
        """Whether some multiplier is so large that the point hinges on the rounding in the rows."""
        # In half precision the first bound is near 1, which would make ordinary multipliers
        # fragile.
        most = max(FRAGILE / self.qp.structure.rounding, 1 / FRAGILE)
        return peak(self.point.y / self.multiplier_scale) > most

    @cached_property
    def _z_norm(self) -> Array:
        return peak(self.qp.structure.without_lone(self.point.z))

    @cached_property
    def _Kx(self) -> Array:
        return self.qp.structure.K @ self.point.unknowns

    @cached_property
    def _abs_Kx(self) -> Array:
        return self.qp.structure.abs_K @ np.abs(self.point.unknowns)

    @cached_property
    def _Pz(self) -> Array:
        return self.qp.structure.P @ self.point.z

    @cached_property
    def _absorbed(self) -> Array:
        """The part of each |qⱼ| that only presses zⱼ against its bound, as a slack's penalty does.

        It reaches no other variable, so it must not excuse their errors. A linear program has no
        Pz to give a size instead, so there none counts as absorbed.
        """
        q, structure = self.qp.q, self.qp.structure
        opposing = -np.sign(q) * self.point.y[: structure.n]
        return np.minimum(np.maximum(opposing, 0.0), np.abs(q)) * structure.curved

    @cached_property
    def _stationarity(self) -> _Stationarity:
        structure, n, abs_q = self.qp.structure, self.qp.structure.n, np.abs(self.qp.q)
        cancelling, residual = CANCELLED * (self._abs_Kx[:n] + abs_q), self.gradient
        scale = np.abs(self._Pz) + abs_q + np.abs(self.point.y[:n]) + cancelling
        scale += FLOOR * self.dual_size
        if structure.repaired:
            # Rounding tilts the flat directions, which leaves this much slope that no z can remove.
            in_P = structure.P_diagonal > 0
            noise = structure.curvature_rounding * (abs_q + self.dual_size) * in_P
            residual = residual - residual.clip(-noise, noise)
        return _Stationarity(residual, scale, cancelling)

    def _error(self, primal_allowance: Array | float, dual_allowance: Array | float) -> Array:
        """The worst of four relative errors, with these allowances added to the scales."""
        qp, (z, y), dual = self.qp, self.point, self._stationarity
        primal_scale = self.primal_scale + primal_allowance
        violation = -(self.slack / primal_scale).min(axis=0)
        stationarity = peak(dual.residual / (dual.scale + dual_allowance))

        # Complementarity is checked for each group, as one huge variable could dominate the gap.
        distance = np.abs(qp.limits.at(y) - self.values)  # To the limit that y's sign names.
        relative_y = np.minimum(np.abs(y) / self.multiplier_scale, 1.0)
        complementarity = (relative_y * distance / primal_scale).max(axis=0)

        # A bound on the duality gap, relative to the parts of the objective.
        gap = np.abs(_dot(z, dual.residual)) + _dot(np.abs(y), distance)
        objective_scale = np.abs(_dot(z, self._Pz)) + np.abs(_dot(z, qp.q))
        gap_scale = objective_scale + _dot(np.abs(z), dual.cancelling)
        relative_gap = gap / (gap_scale + qp.floors.primal * qp.floors.dual)

        worst = np.array([violation, stationarity, complementarity, relative_gap]).max(axis=0)
        return np.fmin(worst, np.inf)  # NaN becomes infinity.


def allowed_multipliers(qp: ScaledQP, y: Array) -> Array:
    """y, with a zero for each multiplier whose sign names a limit that does not exist."""
    exist = qp.limits.exist
    return y * (((y > 0) & exist.upper) | ((y < 0) & exist.lower))


def within_bounds(qp: ScaledQP, point: Point) -> Check:
    """The check of an inexact point, with z clipped to its bounds.

    That moves the error into the rows, which have a scale to judge it by. A bound at zero has none.
    """
    n = qp.structure.n
    z = point.z.clip(qp.lower[:n], qp.upper[:n])
    return Check(qp, Point(z, allowed_multipliers(qp, point.y)))


def _dot(left: Array, right: Array) -> Array:
    """The inner product of two vectors, for each example."""
    return np.add.reduce(left * right)


def given_objective(qp: ScaledQP, q: Array, z: Array) -> Array:
    """½z'Pz + q'z, with q, z and the result in the caller's units.

    Where z is far along a flat direction, the sums in Pz cancel. So z is split into its leading
    24 bits, whose products with a float32 or integer P are exact, and the small rest.
    """
    P, shifted = qp.structure.given_P, z * _SPLITTER
    leading = shifted - (shifted - z)
    Pz = P @ leading + P @ (z - leading)
    return _dot(z, Pz / 2 + q)


def given_residuals(qp: ScaledQP, q: Array, x: Array) -> Array:
    """The paper's three absolute residuals of x = (z, y), all in the caller's units.

    With G for the caller's constraints, they are the largest violation, ‖Pz + q + G'y‖∞, and the
    duality gap |z'Pz + q'z + Σ yᵢ limitᵢ|, where the sign of yᵢ chooses the limit.
    """
    structure, (lower, upper) = qp.structure, qp.limits.given
    n, rows = structure.n, structure.given_M.shape[0]
    z, y = x[:n], x[n:]
    values, transposed_product = structure.given_M @ z, structure.given_Mt @ y[:rows]
    if structure.layout.boxed:
        transposed_product += y[rows:]
        values = np.concatenate([values, z])
    gradient = structure.given_P @ z + q
    violation = np.maximum(values - upper, lower - values).max(axis=0, initial=0.0)
    # Clipping keeps a zero multiplier from meeting an infinite limit, which would give NaN.
    y_times_limit = np.maximum(y * np.minimum(upper, NO_LIMIT), y * np.maximum(lower, -NO_LIMIT))
    gap = np.abs(_dot(z, gradient) + y_times_limit.sum(axis=0))
    return np.array([violation, peak(gradient + transposed_product), gap])
