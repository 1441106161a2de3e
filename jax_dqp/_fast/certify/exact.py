"""The forward pass's last step without smoothing: the active set and the flags of a solution."""

import jax
import jax.numpy as jnp

from jax_dqp._core.outcome import FAR_GAP
from jax_dqp._core.plan import Plan
from jax_dqp._core.rounding import is_at_limit
from jax_dqp._fast.certify import check, degeneracy
from jax_dqp._fast.linalg.ops import where
from jax_dqp._fast.proposer import Prepared, Proposed, Proposer, ScaledOutcome


def exact_outcome(
    proposer: Proposer, prepared: Prepared, proposed: Proposed, plan: Plan
) -> ScaledOutcome:
    (matrices, vectors, *_), point, options = prepared, proposed.point, plan.options
    slacks = check.slacks_at(matrices, vectors, point.z)
    (y, side), more_degenerate = proposer.settle(prepared, proposed, slacks, plan)

    strong = degeneracy.strongly_active_at(matrices, vectors, point, options)
    hidden = degeneracy.hidden_curvature(matrices, vectors, point)
    degenerate = proposed.dependent | more_degenerate
    degenerate |= degeneracy.has_kink(matrices, vectors, point, slacks, options)
    degenerate |= degeneracy.is_not_unique(matrices, strong, plan, hidden=hidden)

    penalties: jax.Array | float = 0.0
    if vectors.penalty is not None:
        penalties = where(jnp.abs(side) > 1, -jnp.abs(y) * slacks.least, 0.0)
    at_limit = is_at_limit(slacks.distance, slacks.floored_scale, options.rounding)
    return ScaledOutcome(
        point=point._replace(y=y),
        penalties=penalties,
        side=side,
        softness=0.0,
        gaps=FAR_GAP,
        active=at_limit | (side != 0),
        degenerate=degenerate,
        certified=proposed.solved,
        iterations=proposed.iterations,
    )
