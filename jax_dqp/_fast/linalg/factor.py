"""Factorises the regularised reduced KKT systems of a stack, by Cholesky factors of a fixed size.

With G all the constraints' rows and W a diagonal of weights, the system is

    Pz + G'y = top,    Gz - W⁻¹y = bottom where the weight is positive,    y = 0 elsewhere.

Eliminating y leaves H = P + G'WG. That is n × n however many rows are active, and definite whenever
z is unique, even if those rows are dependent. A hard active row has the weight 1/δ, for a small
regularisation δ that `refinement.py` removes. A row with a barrier has the weight y/s.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jax_dqp._core.plan import Plan
from jax_dqp._fast.linalg import lapack
from jax_dqp._fast.linalg.ops import concatenate, diagonal_of, plus_diagonal, where
from jax_dqp._fast.linalg.products import multiply, weighted_gram
from jax_dqp._fast.prepare.scaling import PrimalDual, ScaledMatrices, power_of_two_below
from jax_dqp._fast.tolerances import FLAT

# The usual δ is about √eps. Rows at an angle θ converge at the rate δ/(δ + θ²), which asks for a
# small one. But H has a rounding error of eps/δ, which hides any curvature below that.
REGULARISATION = 2.0**-27
LEAST_REGULARISATION = 2.0**-43  # With this one, H keeps two digits of a P that is near one.
_MOST_REGULARISATION = 2.0**-19  # Beyond this, even rows at an angle of 1e-3 converge too slowly.

# Times the largest weight, this bounds the rounding in H. A smaller pivot may be a zero.
_PIVOT_NOISE = 1e-13
# δ is raised until P's least pivot is this many times that noise, so each step gains two digits.
_CLEAR_OF_NOISE = 100

# Damping adds this fraction of each diagonal entry, a few times its rounding, and this much besides
# for a variable in no row. A singular H then has a factor. More would slow the refinement.
_RELATIVE_DAMPING = 4e-15
_LEAST_DAMPING = 1e-11
# Lets a singular shared P be factorised without its examples' inequalities. Refinement removes it
# quickly where those pin z, and a smaller one would magnify the rounding of the factor.
_STAND_IN_CURVATURE = 2.0**-20

# A factor of the inequalities' size takes more solves. It repays them only with at least this many
# variables, and at most this many inequalities for each.
_LEAST_VARIABLES, _MOST_ROWS_PER_VARIABLE = 32, 0.75


class Weights(NamedTuple):
    values: jax.Array  # W's diagonal. It is zero for an inactive constraint.
    regularisation: jax.Array | float  # δ.
    equalities: int  # This many first rows are hard and active in every example.


class Factorised(NamedTuple):
    solve: Callable[[jax.Array, jax.Array], PrimalDual]  # From `top` and `bottom`.
    least_pivot: jax.Array  # Of H, less the rounding in it. Not positive if H may be singular.


def regularisation_for(matrices: ScaledMatrices, least_pivot: jax.Array) -> jax.Array:
    """The δ at which the rounding in H does not hide a P with this least pivot."""
    curved = matrices.curved & (least_pivot > 0)
    wanted = where(curved, _CLEAR_OF_NOISE * _PIVOT_NOISE / least_pivot, 0.0)
    return power_of_two_below(jnp.clip(wanted, REGULARISATION, _MOST_REGULARISATION))


def weights_for(
    matrices: ScaledMatrices,
    active: jax.Array,
    softness: jax.Array | float,
    regularisation: jax.Array | float,
    equalities: int,
) -> Weights:
    """1 / max(softness, δ‖row‖²). The norm makes parallel rows share their multiplier equally."""
    total = jnp.maximum(softness, regularisation * matrices.row_norm**2)
    return Weights(where(active & (total > 0), 1 / total, 0.0), regularisation, equalities)


def normal_matrix(matrices: ScaledMatrices, weights: jax.Array, first: int = 0) -> jax.Array:
    """H = P + G'WG, over the constraints from `first` on. A bound adds to the diagonal."""
    rows, H = matrices.M.shape[1], matrices.P
    if first < rows:
        H += weighted_gram(matrices.columns[..., first:], weights[..., first:rows])
    return plus_diagonal(H, weights[..., rows:]) if matrices.boxed else H


def eliminates_z_first(n: int, inequalities: int, shared: bool) -> bool:
    """Whether examples that share P are better served by a factor of their inequalities' size."""
    return shared and n >= _LEAST_VARIABLES and 0 < inequalities <= _MOST_ROWS_PER_VARIABLE * n


def shared_entries(plan: Plan) -> int:
    """The size of the largest array that `factorise` makes for each example of shared matrices."""
    layout, inequalities = plan.options.layout, plan.options.layout.constraints - plan.hard_rows
    if eliminates_z_first(layout.n, inequalities, shared=True):
        return max(inequalities**2, layout.n)
    return layout.dense_entries


def shares_a_factor(matrices: ScaledMatrices, examples: int, equalities: int) -> bool:
    """Whether these examples do so. They must then share one regularisation too."""
    shared = len(matrices.P) == len(matrices.M) == 1 < examples
    return eliminates_z_first(matrices.P.shape[1], matrices.row_norm.shape[-1] - equalities, shared)


def factorise(
    matrices: ScaledMatrices, weights: Weights, damping: jax.Array | float | None
) -> Factorised:
    """`damping` joins H's diagonal, with a little more so that even a singular H has a factor.

    Steps with such a factor hardly move z along a flat direction. None adds nothing at all.
    """
    values, regularisation, equalities = weights
    by_rows = shares_a_factor(matrices, len(values), equalities)
    if equalities:
        # These rows are active in every example, so examples that share A share this work.
        norm = matrices.row_norm[..., :equalities]
        gram = weighted_gram(matrices.columns[..., :equalities], where(norm > 0, 1 / norm**2, 0.0))
        matrices = matrices._replace(P=matrices.P + gram / regularisation)
    if by_rows:
        return _factorise_inequalities(matrices, weights)
    H = normal_matrix(matrices, values, equalities)
    if damping is not None:
        H = plus_diagonal(H, _RELATIVE_DAMPING * H + _LEAST_DAMPING + damping)
    factor, least_pivot = lapack.cholesky(H)

    def solve(top: jax.Array, bottom: jax.Array) -> PrimalDual:
        from_rows = matrices.transposed_product(values * bottom, long_formula=True).value
        z = lapack.solve_definite(factor, top + from_rows)
        return PrimalDual(z, values * (matrices.product(z).value - bottom))

    return Factorised(solve, least_pivot - _PIVOT_NOISE / regularisation)


def _factorise_inequalities(matrices: ScaledMatrices, weights: Weights) -> Factorised:
    """Eliminates z instead of y, with one factor LL' of the shared P, which includes A'WA.

    Each example then factorises only the Schur complement BB' + W⁻¹ of its inequalities, where
    B = CL⁻ᵀ. There are no bounds here, since they alone would be n inequalities.
    """
    values, regularisation, equalities = weights
    definite = lapack.cholesky(matrices.P).least_pivot > _PIVOT_NOISE / regularisation
    damping = _STAND_IN_CURVATURE + _RELATIVE_DAMPING * diagonal_of(matrices.P)
    L = lapack.cholesky(plus_diagonal(matrices.P, where(definite, 0.0, damping))).factor
    solve_lower = lapack.solver_for_shared(L)
    A, B = matrices.M[:, :equalities], solve_lower(matrices.M[:, equalities:], False)
    on_A, on_C = values[..., :equalities], values[..., equalities:]
    active = on_C > 0
    gram = where(active & active.mT, B @ B.mT, 0.0)
    softness = 1 / where(active, on_C, 1.0)
    schur = lapack.cholesky(plus_diagonal(gram, softness + _RELATIVE_DAMPING * gram))

    def solve(top: jax.Array, bottom: jax.Array) -> PrimalDual:
        if equalities:
            top += multiply(A, on_A * bottom[..., :equalities], transposed=True)
        free = solve_lower(top, False)  # L'z, if no inequality were active.
        violation = where(active, multiply(B, free) - bottom[..., equalities:], 0.0)
        y = lapack.solve_definite(schur.factor, violation)
        z = solve_lower(free - multiply(B, y, transposed=True), True)
        if equalities:
            y = concatenate([on_A * (multiply(A, z) - bottom[..., :equalities]), y])
        return PrimalDual(z, y)

    # H's pivot is not known here, so this claims only the least that lets refinement start. If H is
    # singular, that then fails to converge.
    return Factorised(solve, where(schur.least_pivot > 0, 2 * FLAT, np.nan))
