"""From DAQP's proposal to the certified smoothed point."""

from functools import partial
from typing import Any

import jax.numpy as jnp
import numpy as np

from jax_dqp._core.outcome import FAR_GAP
from jax_dqp._core.plan import Plan
from jax_dqp._core.problem import HARD
from jax_dqp._fast import check, degeneracy, newton
from jax_dqp._fast.products import where
from jax_dqp._fast.proposal import Proposal
from jax_dqp._fast.scaling import Posed, Scaled, restore
from jax_dqp._fast.stacks import in_smaller_chunks


def smoothed_fields(
    scaled: Scaled, posed: Posed, proposal: Proposal, exact: dict[str, Any], plan: Plan
) -> dict[str, Any]:
    """Fields of an `Outcome`. `exact` has those without smoothing, if the plan can need them."""
    options, (n, p, m, _) = plan.options, plan.options.layout
    find = partial(newton.centre, plan=plan)
    centre = in_smaller_chunks(find, scaled, (posed, proposal), n * (n + p + m))
    softness = centre.softness * posed.primal / (posed.dual * scaled.row**2)
    held = softness < HARD
    fields = {
        "x": restore(scaled, posed, centre.z, centre.y),
        "side": where(held, where(centre.y < 0, -1, 1), 0).astype(np.int8),
        "softness": where(held, softness, 0.0),
        "active": centre.pressing[..., p : p + m],
        "residuals": check.residuals(scaled, posed, centre[:2], centre.cost_of_slacks, options),
        "degenerate": proposal.dependent | degeneracy.is_not_unique(scaled, held, options),
        "certified": centre.reached,
    }
    if posed.penalty is not None:
        fields["gaps"] = jnp.minimum(centre.gaps * posed.primal / scaled.row, FAR_GAP)[..., : p + m]
    if plan.smoothing == "traced":
        assert posed.smoothing is not None
        at_zero, smoothed = {**exact, "softness": 0.0, "gaps": FAR_GAP}, posed.smoothing > 0
        fields = {name: where(smoothed, x, at_zero[name]) for name, x in fields.items()}
    if plan.exact_value:
        fields |= {"exact_x": exact["x"], "exact_side": exact["side"]}
        fields |= {"active": exact["active"], "residuals": exact["residuals"]}
        fields["certified"] &= exact["certified"]
    return fields
