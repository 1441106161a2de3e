"""From DAQP's proposal to the certified solution without smoothing."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jax_dqp._core.plan import Options, Plan
from jax_dqp._fast import check, degeneracy, linear, tolerances
from jax_dqp._fast.control import only_if
from jax_dqp._fast.products import largest, where
from jax_dqp._fast.proposal import Proposal
from jax_dqp._fast.proposers import ties
from jax_dqp._fast.proposers.proposer import LARGE
from jax_dqp._fast.scaling import Posed, Scaled, restore
from jax_dqp._fast.stacks import in_smaller_chunks
from jax_dqp._rules import callbacks


def exact_fields(scaled: Scaled, posed: Posed, proposal: Proposal, plan: Plan) -> dict[str, Any]:
    """Fields of an `Outcome`, and whether they are "certified"."""
    options, (n, p, m, _) = plan.options, plan.options.layout
    z, y = check.tidied(scaled, posed, proposal.z, proposal.y)

    def polished() -> tuple[jax.Array, jax.Array]:
        polish, vectors = partial(_polished, rigid=plan.hard_rows), (posed, z, y, proposal.shift)
        return check.tidied(
            scaled, posed, *in_smaller_chunks(polish, scaled, vectors, n * (n + p + m))
        )

    # DAQP refines its point against the problem that it was given, which here is not quite ours.
    if posed.penalty is not None:
        z, y = polished()
    elif n > LARGE:
        slacks = check.slacks_at(scaled, posed, z)
        faulty = largest(*check.faults(scaled, posed, (z, y), slacks, proposal.shift, options))
        z, y = only_if(faulty[0] | faulty[1], polished, lambda: (z, y))
    slacks = check.slacks_at(scaled, posed, z)
    faults = check.faults(scaled, posed, (z, y), slacks, proposal.shift, options)
    state = _state(posed, slacks, options)
    *faulty, tied = largest(*faults, (state > 0) & (state < ties.HARD_ROW_OF_A) & (y == 0))
    certified = ~(faulty[0] | faulty[1])

    side = touching = check.sides_at(posed, y, slacks)
    degenerate = proposal.dependent | degeneracy.has_kink(scaled, posed, (z, y), slacks, options)
    degenerate |= degeneracy.is_not_unique(scaled, jnp.abs(side) == 1, options)
    if y.shape[-1] > max(1, plan.hard_rows):
        shared = partial(_shared, scaled, posed, (y, side, state), options)
        y, side = only_if(tied & certified, shared, lambda: (y, touching))
    cost: jax.Array | float = 0.0
    if posed.penalty is not None:
        cost = where(jnp.abs(side) > 1, -jnp.abs(y) * jnp.minimum(*slacks[:2]), 0.0)
    return {
        "x": restore(scaled, posed, z, y),
        "side": side,
        "active": ((touching != 0) | (side != 0))[..., p : p + m],
        "residuals": check.residuals(scaled, posed, (z, y), cost, options),
        "degenerate": degenerate,
        "certified": certified,
    }


def _polished(
    scaled: Scaled, vectors: tuple[Posed, jax.Array, jax.Array, jax.Array], rigid: int
) -> tuple[jax.Array, jax.Array]:
    """One Newton step on DAQP's active set."""
    posed, z, y, shift = vectors
    penalty = np.inf if posed.penalty is None else posed.penalty
    held = (y != 0) & (jnp.abs(y) < penalty) | (jnp.arange(y.shape[-1]) < rigid)
    solve, _ = linear.factorise(scaled, linear.springs(scaled, held, 0.0, linear.GIVE, rigid))
    unmet = where(y > 0, posed.upper, posed.lower) + shift - scaled.activity(z)[0]
    dz, dy = solve(-check.imbalance(scaled, posed, z, y)[0], where(held, unmet, 0.0))
    # If z is not unique there is no factor, and the proposal stands.
    return where(jnp.isnan(dz), z, z + dz), where(jnp.isnan(dy), y, y + dy)


def _state(posed: Posed, slacks: check.Slacks, options: Options) -> jax.Array:
    """The bits of `ties` for each constraint that is at a limit, up to the data's rounding."""
    margin = jnp.maximum(tolerances.parallel(options), posed.touching) * slacks.terms
    state = where(jnp.abs(slacks.upper) <= margin, ties.AT_UPPER, 0)
    state += where(jnp.abs(slacks.lower) <= margin, ties.AT_LOWER, 0)
    if options.layout.p:
        state = where(check.is_hard_row_of_A(posed, options), ties.HARD_ROW_OF_A, state)
    return state.astype(np.int8)


def _shared(
    scaled: Scaled, posed: Posed, vectors: tuple[jax.Array, ...], options: Options
) -> tuple[jax.Array, jax.Array]:
    """The multipliers and the sides, once parallel constraints share."""
    arrays = [x for x in (scaled.M, scaled.length, *vectors, posed.penalty) if x is not None]
    fields = [(x.shape, np.dtype(x.dtype)) for x in vectors[:2]]
    y, side = callbacks.in_place(partial(ties.share, tolerances.parallel(options)), fields, arrays)
    return y, side
