"""The fast path's backward driver, which applies K⁻¹ for the reduced KKT matrix

    K = [[P, G'], [G, -softness]],

where G holds the active rows. It keeps nothing from the forward pass but the active set. It solves
by a regularised factor and refinement, and passes on the systems for which that does not converge.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jax_dqp._core.outcome import Linearisation
from jax_dqp._core.plan import Options, Plan
from jax_dqp._core.problem import Matrices, Shape
from jax_dqp._core.rounding import ABOVE_NOISE
from jax_dqp._fast.linalg import factor, refinement
from jax_dqp._fast.linalg.least_squares import SingularStack
from jax_dqp._fast.linalg.ops import (
    any_entry,
    concatenate,
    max_norms,
    only_if,
    plus_diagonal,
    where,
)
from jax_dqp._fast.linalg.refinement import Blocks
from jax_dqp._fast.prepare import convexity, stacks
from jax_dqp._fast.prepare.scaling import ScaledMatrices, power_of_two_below, scale_matrices
from jax_dqp._fast.proposer import Proposer
from jax_dqp._fast.tolerances import FLAT, flat_curvature

# If the entries of the right-hand side span more than this ratio, a residual that is small beside
# the largest may still spoil the smallest. Each equation is then met to its own scale, at the price
# of more steps.
_UNEVEN = 1e4
# Where the active rows pin an entry of z, refinement leaves up to this fraction of the right-hand
# side's smallest entry. That is set to zero, so that a linear program's gradient is exactly zero.
_PINNED = 1e-15


class Inverted(NamedTuple):
    x: jax.Array  # K⁻¹ rhs.
    refined: jax.Array  # Refinement reached it. If not, it is right only if the proposer takes it.


class _Vectors(NamedTuple):
    side: jax.Array
    softness: jax.Array
    usable: jax.Array
    rhs: jax.Array


def apply_inverse(
    proposer: Proposer, at: Linearisation, rhs: jax.Array, batch: Shape, plan: Plan
) -> Inverted:
    """For a batch. Its axes that only `rhs` has become right-hand sides of one factorisation."""
    layout, classes = plan.options.layout, stacks.classes_of(batch, at.matrices, at)
    n, constraints = layout.n, layout.constraints
    merged = stacks.merge_axes(at.matrices, batch, [classes[0], classes[1] + classes[2]])
    matrices = jax.tree.map(lambda x: x[:, 0], merged)
    whole_rhs = jnp.broadcast_to(rhs, (*batch, n + constraints))
    vectors = stacks.merge_axes(
        _Vectors(at.side, at.softness, at.usable, whole_rhs), batch, classes
    )

    shared_entries, own_entries = factor.shared_entries(plan), layout.dense_entries
    rhs_entries = vectors.rhs.shape[2] * (n + constraints)
    work = stacks.Work(shared_entries + rhs_entries, own_entries + rhs_entries)

    def solved() -> Inverted:
        return stacks.by_chunks(
            partial(_solve_stack, proposer, plan), matrices, vectors, work, plan
        )

    def declined() -> Inverted:
        return Inverted(jnp.zeros_like(vectors.rhs), jnp.zeros((*vectors.rhs.shape[:2], 1), bool))

    accepted = proposer.accepts(matrices, plan)
    results = solved() if accepted is None else only_if(accepted, solved, declined)
    return stacks.split_axes(results, batch, classes)


def _solve_stack(proposer: Proposer, plan: Plan, given: Matrices, vectors: _Vectors) -> Inverted:
    options, n, equalities = plan.options, plan.options.layout.n, plan.hard_rows
    matrices, usable = scale_matrices(given, options.layout), vectors.usable[..., None]
    smoothed = vectors.softness.shape[-1] > 0
    softness, dual_unit = _scaled_softness(matrices, vectors.softness) if smoothed else (0.0, 1.0)
    active = (vectors.side != 0) & ((matrices.row_norm > 0) | (softness > 0))
    given_rhs = where(usable, vectors.rhs.astype(np.float64), 0.0)
    rhs = Blocks(
        top=given_rhs[..., :n] * matrices.column_scale * dual_unit,
        bottom=where(active, given_rhs[..., n:] * matrices.row_scale, 0),
    )
    reciprocals = where(rhs.top == 0, 0.0, 1 / rhs.top)
    top_size, over_least_top, bottom_size = max_norms(
        rhs.top, reciprocals, jnp.abs(rhs.bottom) + softness
    )
    # Parts of z may be tiny beside y: those of a small entry of the top, and those that the rows
    # move where P is slight.
    uneven = (top_size * over_least_top > _UNEVEN) | (bottom_size > 0)

    system, definite = _system(matrices, active, softness, rhs, equalities, options)
    (z, y), error = refinement.refine(system, None, definite, thorough=uneven)
    z = where((jnp.abs(z) * over_least_top <= _PINNED) & (bottom_size == 0), 0.0, z)
    converged = error <= 1
    if equalities:  # The factor has every row of A, but the general path may have dropped one.
        converged &= ~any_entry((~active & (matrices.row_norm > 0))[..., :equalities])

    # NaN in a right-hand side is the caller's, and no other method would do better.
    broken = ~(top_size + bottom_size < np.inf)
    singular = (usable & ~converged & ~broken).any(axis=1, keepdims=True)
    x = where(broken, np.nan, concatenate([z, y]))
    if proposer.takes_singular(plan):
        stack = SingularStack(
            matrices.P,
            matrices.M,
            matrices.column_scale,
            active,
            *rhs,
            softness if smoothed else None,
        )
        x = proposer.solve_singular(stack, x, singular, plan)
    units = concatenate([matrices.column_scale, matrices.row_scale / dual_unit])
    return Inverted(where(usable, x * units, 0.0).astype(options.dtype), ~singular[:, 0])


def _scaled_softness(matrices: ScaledMatrices, given: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The softness in our units, and the factor by which our multipliers exceed the caller's.

    With no curvature to set that factor, it brings the softnesses' geometric mean to one.
    """
    softness = given.astype(np.float64) * matrices.row_scale**2
    logarithms = jnp.log(where(softness > 0, softness, 1.0)).sum(axis=-1, keepdims=True)
    mean = jnp.exp(logarithms / jnp.maximum(jnp.sum(softness > 0, axis=-1, keepdims=True), 1))
    dual_unit = where(matrices.curved, 1.0, power_of_two_below(mean))
    return softness / dual_unit, dual_unit


def _system(
    matrices: ScaledMatrices,
    active: jax.Array,
    softness: jax.Array | float,
    rhs: Blocks,
    equalities: int,
    options: Options,
) -> tuple[refinement.System, jax.Array]:
    """The factorised systems, and whether each has more curvature than P's rounding could give.

    To tell that, the factor is of a P whose diagonal has lost its rounding. Refinement undoes it.
    """
    least_pivot = convexity.least_pivot(matrices.P, flat_curvature(options))
    regularisation = factor.regularisation_for(matrices, least_pivot)
    weights = factor.weights_for(matrices, active, softness, regularisation, equalities)
    lessened = matrices.P
    if options.curvature_rounding > FLAT:
        lessened = plus_diagonal(matrices.P, -ABOVE_NOISE * options.curvature_rounding * matrices.P)
    factorised = factor.factorise(matrices._replace(P=lessened), weights, damping=None)
    system = refinement.System(matrices, weights, factorised.solve, softness, rhs)
    return system, factorised.least_pivot > FLAT
