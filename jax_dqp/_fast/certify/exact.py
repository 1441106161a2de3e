"""The active set and the flags of a solution without smoothing."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jax_dqp._core.outcome import VIOLATED
from jax_dqp._core.plan import Plan
from jax_dqp._core.rounding import is_at_limit
from jax_dqp._fast import tolerances
from jax_dqp._fast.certify import check, degeneracy, ties
from jax_dqp._fast.device.polish import Proposal
from jax_dqp._fast.linalg.products import largest, times, where
from jax_dqp._fast.prepare.scaling import Posed, Scaled


def exact_fields(
    scaled: Scaled, posed: Posed, found: Proposal, certified: jax.Array, plan: Plan
) -> dict[str, Any]:
    """Fields of an `Outcome`, but with the scaled z and y, and the cost of the slack variables."""
    (z, y, _, dependent), options, (_, p, m, _) = found, plan.options, plan.options.layout
    slacks = check.slacks_at(scaled, posed, z)
    side = check.sides_at(posed, y, slacks)
    firm = degeneracy.firmly_held(scaled, posed, (z, y), options)
    unseen = degeneracy.unseen_curvature(scaled, posed, (z, y))
    degenerate = dependent | degeneracy.has_kink(scaled, posed, (z, y), slacks, options)
    degenerate |= degeneracy.is_not_unique(scaled, firm, plan, unseen=unseen)
    if options.on_device:
        side = where(certified, side, _likely_sides(scaled, posed, z, y, slacks))
        degenerate |= degeneracy.are_dependent(scaled, jnp.abs(side) == 1, plan) | ~certified
    if y.shape[-1] > plan.hard_rows:
        y, side = ties.settled(scaled, posed, (y, side), slacks, certified, plan)
    cost: jax.Array | float = 0.0
    if posed.penalty is not None:
        cost = where(jnp.abs(side) > 1, -jnp.abs(y) * jnp.minimum(*slacks[:2]), 0.0)
    at_limit = is_at_limit(slacks.nearest, slacks.floored_terms, options.rounding)
    return {
        "z": z,
        "y": y,
        "cost": cost,
        "side": side,
        "active": (at_limit | (side != 0))[..., p : p + m],
        "degenerate": degenerate,
        "certified": certified,
    }


def _likely_sides(
    scaled: Scaled, posed: Posed, z: jax.Array, y: jax.Array, slacks: check.Slacks
) -> jax.Array:
    """The active set of an inexact point: where the multiplier outweighs the slack."""
    primal, *dual = largest(z, times(scaled.P, z), posed.q)
    rate = (primal + tolerances.DUST) / (jnp.maximum(*dual) + tolerances.DUST)
    slack = where(y > 0, slacks.upper, slacks.lower)
    pressing = (jnp.abs(y) * rate > slack) | (posed.lower == posed.upper)
    side = where(pressing & (scaled.length > 0), where(y > 0, 1, -1), 0)
    if posed.penalty is not None:
        side = where(-slack >= (posed.penalty - jnp.abs(y)) * rate, VIOLATED * side, side)
    return side.astype(np.int8)
