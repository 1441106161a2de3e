"""Newton's step towards the point where each multiplier times its slack has a given value.

Smoothing takes it with that value fixed at κ, and the device with one that falls to zero. For each
finite limit, with its gap g = ±(limit - Gz), slack s and multiplier y ≥ 0, the equations are

    Pz + q + G'(±y) = 0,    s = g + t,    s·y = κ,    t·u = κ,    y + u = ρ.

The violation t and the penalty's multiplier u exist only for a soft limit. Eliminating s, t and u
leaves the system of `linalg/factor.py`, with the weight 1/(s/y + t/u) on each limit.

Arrays over the limits are (examples, sides, constraints), where the sides are the upper limit, the
lower one, or both.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jax_dqp._core.plan import Plan
from jax_dqp._fast.certify import check
from jax_dqp._fast.linalg import factor
from jax_dqp._fast.linalg.ops import max_norms, where
from jax_dqp._fast.linalg.products import Product
from jax_dqp._fast.prepare.scaling import PrimalDual, ScaledMatrices, ScaledVectors
from jax_dqp._fast.tolerances import ABSENT, ZERO

# The weight of a limit is at most one over this. Larger ones would leave nothing of P in H, and
# smaller ones would slow the last steps.
_LEAST_SOFTNESS = 1e-12


class Barriers(NamedTuple):
    """The limits, as the equations above see them."""

    sign: jax.Array  # (1, sides, 1): +1 for the upper limit, and -1 for the lower.
    limit: jax.Array
    inequality: jax.Array  # Marks the limits that have a slack.
    equality: jax.Array  # An equality takes the first side, and its multiplier has either sign.
    kappa: jax.Array
    penalty: Any  # ρ, or None if all constraints are hard.

    @property
    def soft(self) -> jax.Array:
        return self.inequality & (self.penalty < np.inf)

    def point_of(self, iterate: "Iterate") -> PrimalDual:
        return PrimalDual(iterate.z, self.net(iterate.multiplier))

    def net(self, multipliers: jax.Array) -> jax.Array:
        """Each constraint's signed multiplier, from those of its limits."""
        signed = where(self.inequality | self.equality, self.sign * multipliers, 0.0)
        return signed if signed.shape[1] == 1 else signed[:, :1] + signed[:, 1:]


class Iterate(NamedTuple):
    z: jax.Array
    slack: jax.Array  # s.
    multiplier: jax.Array  # y.
    violation: Any  # t, which is zero for a hard limit. It and u are None if no limit is soft.
    penalty_multiplier: Any  # u.

    @property
    def softness(self) -> jax.Array:
        """s/y + t/u: how far each gap closes for a unit of its multiplier."""
        hard_part = self.slack / self.multiplier
        if self.violation is None:
            return hard_part
        return hard_part + self.violation / self.penalty_multiplier


class Evaluated(NamedTuple):
    """The products that both a step and the check need at a point."""

    dual_residual: Product
    values: Product  # Gz.


class LinearTerms(NamedTuple):
    """The linear equations' parts at an iterate."""

    dual_residual: Product
    gap: Product  # g, with the scale |G||z|.
    penalty_residual: Any  # ρ - y - u.


class Targets(NamedTuple):
    """What a step aims at."""

    slack_product: jax.Array | float  # For s·y.
    violation_product: jax.Array | float  # For t·u.


class Step(NamedTuple):
    end: Iterate  # Of the full step.
    values_change: Product  # G times the step in z.
    multiplier_change: jax.Array  # Δy, with the digits that y + Δy rounds away.


class Stepper(NamedTuple):
    # From the targets, and the end of an earlier step by the same factor if there is one.
    towards: Callable[[Targets, Iterate | None], Step]
    least_pivot: jax.Array  # As `factor.Factorised` has it.


def sides_of(plan: Plan) -> tuple[int, ...]:
    """The signs of the limits that any constraint may have. A soft equality has both."""
    soft_A = plan.lifting is not None and plan.lifting.on_A
    return (1, -1) if soft_A else plan.limit_sides or (1,)


def barriers_of(
    vectors: ScaledVectors, kappa: Any, shift: jax.Array | float, equality: jax.Array, plan: Plan
) -> Barriers:
    """With `shift` added to the limits. The constraints marked `equality` get no barrier."""
    sides = sides_of(plan)
    sign = jnp.asarray(np.array(sides, float)[None, :, None])
    limit = where(sign > 0, vectors.upper, vectors.lower) + shift
    exists = jnp.abs(limit) < ABSENT
    # A soft row of A has two barriers, where its two limits have four here. Half of κ makes up.
    own_kappa = where(vectors.in_A, kappa / 2, kappa)
    first_side = exists & equality & (sign == sides[0])
    return Barriers(sign, limit, exists & ~equality, first_side, own_kappa, vectors.penalty)


def evaluate(
    matrices: ScaledMatrices, vectors: ScaledVectors, point: PrimalDual, precise: bool = False
) -> Evaluated:
    return Evaluated(
        check.dual_residual(matrices, vectors, point, precise), matrices.product(point.z)
    )


def linear_terms(barriers: Barriers, iterate: Iterate, at: Evaluated) -> LinearTerms:
    dual_residual, Gz = at
    gap = Product(barriers.sign * (barriers.limit - Gz.value), Gz.scale)
    if barriers.penalty is None:
        return LinearTerms(dual_residual, gap, None)
    residual = barriers.penalty - iterate.multiplier - iterate.penalty_multiplier
    # The rounding of ρ would swamp the tiny u of a violated row, so it counts as no residual.
    real = barriers.soft & (jnp.abs(residual) > ZERO * barriers.penalty)
    return LinearTerms(dual_residual, gap, where(real, residual, 0.0))


def missing_gap(
    barriers: Barriers, iterate: Iterate, terms: LinearTerms, targets: Targets
) -> jax.Array:
    """κ/y - κ/u - g, to first order: how much wider each gap must be to suit its multipliers."""
    missing = targets.slack_product / iterate.multiplier - terms.gap.value
    if iterate.violation is not None:
        product = iterate.violation * terms.penalty_residual - targets.violation_product
        missing += where(barriers.soft, product / iterate.penalty_multiplier, 0.0)
    return where(barriers.inequality, missing, where(barriers.equality, -terms.gap.value, 0.0))


def stepper(
    matrices: ScaledMatrices,
    barriers: Barriers,
    iterate: Iterate,
    terms: LinearTerms,
    equalities: int,
    regularisation: jax.Array,
    damping: jax.Array | float = 0.0,
) -> Stepper:
    """Factorises once, for full steps towards any targets.

    The regularisation and the damping are proximal terms. A second step is centred on the end of
    the first, which removes their error as a step of refinement would.
    """
    # A z far above its unit takes long steps along flat directions, which large weights would damp.
    z_size, dual_scale = max_norms(iterate.z, terms.dual_residual.scale)
    stretch = jnp.maximum(z_size / (dual_scale + 1), 1.0)
    least_softness = jnp.minimum(_LEAST_SOFTNESS, regularisation) * matrices.row_norm**2 * stretch
    of_equalities = regularisation * matrices.row_norm**2
    sign, one_side = barriers.sign, barriers.sign.shape[1] == 1
    softness = where(
        barriers.inequality, iterate.softness + least_softness * one_side, of_equalities
    )
    weights = where((barriers.inequality | barriers.equality) & (softness > 0), 1 / softness, 0.0)
    # With two sides, a row has the sum of its limits' weights, and a weighted mean for a target.
    # Only that sum is capped, so that the two limits still share a step exactly.
    total, cap = weights, jnp.ones(())
    if not one_side:
        total = weights[:, :1] + weights[:, 1:]
        cap = where(barriers.equality[:, :1], 1.0, 1 / (1 + least_softness * total))
    row_weights = factor.Weights(total * cap, regularisation, equalities)
    solve, least_pivot = factor.factorise(matrices, row_weights, damping)
    z, s, y, t, u = iterate

    def towards(targets: Targets, earlier: Iterate | None) -> Step:
        top, missing = -terms.dual_residual.value, missing_gap(barriers, iterate, terms, targets)
        if earlier is not None:
            top += damping * (earlier.z - z)
            missing += where(barriers.equality, of_equalities * (earlier.multiplier - y), 0.0)
        if one_side:
            dz, net_dy = solve(top, -sign * missing)
            G_dz, dy = matrices.product(dz), sign * net_dy
        else:
            target = -barriers.net(weights * missing) / where(total > 0, total, 1.0)
            dz = solve(top, target).z
            G_dz = matrices.product(dz)
            dy = weights * ((missing + sign * target) + sign * (cap * (G_dz.value - target)))
        new_s = where(barriers.inequality, (targets.slack_product - s * dy) / y, 1.0)
        if t is None:
            return Step(Iterate(z + dz, new_s, y + dy, None, None), G_dz, dy)
        du = where(barriers.soft, terms.penalty_residual - dy, 0.0)
        new_t = where(barriers.soft, (targets.violation_product - t * du) / u, 0.0)
        return Step(Iterate(z + dz, new_s, y + dy, new_t, u + du), G_dz, dy)

    return Stepper(towards, least_pivot)
