"""K⁻¹ on the fast path. It keeps nothing from the forward pass, and checks its own result."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from jax_dqp._core.outcome import Linearisation
from jax_dqp._core.plan import Plan
from jax_dqp._core.problem import Matrices, Shape
from jax_dqp._core.rounding import ABOVE_NOISE
from jax_dqp._fast import tolerances
from jax_dqp._fast.forward import worth_trying
from jax_dqp._fast.linalg import linear, refinement, singular
from jax_dqp._fast.linalg.control import only_if
from jax_dqp._fast.linalg.products import anywhere, joined, largest, plus_diagonal, where
from jax_dqp._fast.prepare import curvature, stacks
from jax_dqp._fast.prepare.scaling import power_of_two_below, scale
from jax_dqp._fast.tolerances import FLAT

_UNEVEN = 1e4  # Forces that span more than this need each equation met to its own terms.
_PINNED = 1e-15  # Of the faintest force: what refinement leaves of a z that the rows pin.


def apply_inverse(
    at: Linearisation, rhs: jax.Array, batch: Shape, plan: Plan
) -> tuple[jax.Array, jax.Array]:
    """K⁻¹ rhs, and for which systems refinement reached it. `singular.py` may take the others.

    Batch axes that only `rhs` has become right-hand sides of one factorisation.
    """
    n, rows = plan.options.layout.n, plan.options.layout.constraints
    classes = stacks.classes_of(batch, at.matrices, at)
    matrices = stacks.merge_axes(at.matrices, batch, [classes[0], classes[1] + classes[2]])
    matrices = jax.tree.map(lambda x: x[:, 0], matrices)
    rhs = jnp.broadcast_to(rhs, (*batch, n + rows))
    vectors = stacks.merge_axes((at.side, at.softness, at.usable, rhs), batch, classes)
    inequalities = rows - plan.hard_rows
    own = n * (n + rows - n * plan.options.layout.boxed)
    shared = inequalities**2 if linear.eliminates_z_first(n, inequalities, True) else own
    columns = vectors[3].shape[2] * (n + rows)

    def solved() -> tuple[jax.Array, jax.Array]:
        entries = shared + columns, own + columns
        return stacks.by_chunks(partial(_solve, plan=plan), matrices, vectors, entries, plan)

    def declined() -> tuple[jax.Array, jax.Array]:
        return jnp.zeros_like(vectors[3]), jnp.zeros((*vectors[3].shape[:2], 1), bool)

    worth = worth_trying(matrices, plan)
    results = solved() if worth is None else only_if(worth, solved, declined)
    return stacks.split_axes(results, batch, classes)


def _solve(
    matrices: Matrices, vectors: tuple[jax.Array, ...], plan: Plan
) -> tuple[jax.Array, jax.Array]:
    (side, softness, usable, rhs), options, equalities = vectors, plan.options, plan.hard_rows
    scaled, n, usable = scale(matrices, options.layout), options.layout.n, usable[..., None]
    held = side != 0
    unit: jax.Array | float = 1.0
    soft: jax.Array | float = 0.0
    if softness.shape[-1]:
        soft = softness.astype(np.float64) * scaled.row**2
        # With no curvature to set the unit of the multipliers, centre the softnesses on one.
        logarithms = jnp.log(where(soft > 0, soft, 1.0)).sum(axis=-1, keepdims=True)
        centre = jnp.exp(logarithms / jnp.maximum(jnp.sum(soft > 0, axis=-1, keepdims=True), 1))
        unit = where(scaled.curved, 1.0, power_of_two_below(centre))
        soft /= unit
    held &= (scaled.length > 0) | (soft > 0)
    rhs = where(usable, rhs.astype(np.float64), 0.0)
    top, bottom = rhs[..., :n] * scaled.column * unit, where(held, rhs[..., n:] * scaled.row, 0)
    forces, faintest, drive = largest(top, where(top == 0, 0.0, 1 / top), jnp.abs(bottom) + soft)
    # Parts of z may be tiny beside y: those of a faint force, and where P is slight, those that
    # the rows drive.
    uneven = (forces * faintest > _UNEVEN) | (drive > 0)

    regularisation = linear.regularisation_for(
        scaled, curvature.least_pivot(scaled.P, tolerances.flat_curvature(options))
    )
    weights = linear.weights_for(scaled, held, soft, regularisation, equalities)
    lessened = scaled.P
    if options.curvature_rounding > FLAT:
        lessened = plus_diagonal(scaled.P, -ABOVE_NOISE * options.curvature_rounding * scaled.P)
    solve, pivot = linear.factorise(scaled._replace(P=lessened), weights, damped=False)
    system = refinement.System(scaled, weights, solve, soft, (top, bottom))
    (z, y), error = refinement.refine(system, None, pivot > FLAT, thorough=uneven)
    reached = error <= 1
    pinned = jnp.abs(z) * faintest <= _PINNED
    z = where(pinned & (drive == 0), 0.0, z)
    if equalities:  # The general path may have let go of a redundant one.
        reached &= ~anywhere((~held & (scaled.length > 0))[..., :equalities])

    # NaN in a right-hand side is the caller's, and no other method would do better.
    broken = ~(forces + drive < np.inf)
    wanted = (usable & ~reached & ~broken).any(axis=1, keepdims=True)
    x = where(broken, np.nan, joined([z, y]))
    if singular.applies(plan):
        x = singular.redone(scaled, held, soft, (top, bottom), x, wanted, plan)
    x = where(usable, x * joined([scaled.column, scaled.row / unit]), 0.0)
    return x.astype(options.dtype), ~wanted[:, 0]
