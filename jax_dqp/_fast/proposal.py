"""Hands a stack of scaled problems to DAQP."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jax_dqp._core.outcome import Field
from jax_dqp._core.plan import Plan
from jax_dqp._core.problem import Guess
from jax_dqp._fast import check, tolerances
from jax_dqp._fast.products import spread, where
from jax_dqp._fast.proposers import proposer
from jax_dqp._fast.scaling import OPEN, Posed, Scaled
from jax_dqp._rules import callbacks

_WARM_VARIABLES = 16  # With fewer, a cold solve costs less than the care that a warm one needs.
_GUESSED_SLACK = 1e-6


class Proposal(NamedTuple):
    """DAQP's point. z is NaN where it has none."""

    z: jax.Array
    y: jax.Array
    shift: jax.Array  # What was added to dependent equalities' limits to make them agree.
    dependent: jax.Array


def guessed_sides(
    scaled: Scaled, posed: Posed, guess: Guess | None, definite: jax.Array
) -> jax.Array | None:
    """Where DAQP should start. A start could choose among the solutions of a singular P."""
    if guess is None or posed.penalty is not None or posed.q.shape[-1] < _WARM_VARIABLES:
        return None
    if guess.y is None:
        slacks = check.slacks_at(scaled, posed, guess.z / (scaled.column * posed.primal))
        at_upper, at_lower = (jnp.abs(x) <= _GUESSED_SLACK * slacks.terms for x in slacks[:2])
    else:
        at_upper, at_lower = guess.y > 0, guess.y < 0
    at_upper, at_lower = at_upper & (posed.upper < OPEN), at_lower & (posed.lower > -OPEN)
    return where(definite & at_upper, 1, where(definite & at_lower, -1, 0))


def propose(
    scaled: Scaled, posed: Posed, pivot: jax.Array, start: jax.Array | None, plan: Plan
) -> Proposal:
    options, rough = plan.options, plan.smoothing == "always" and not plan.exact_value
    same_soft_rows = posed.hard is None or len(posed.hard) == 1
    layout, count = options.layout, len(posed.q)
    (n, p, m, boxed), rows = layout, layout.constraints

    def rolled(values: jax.Array, shift: int) -> jax.Array:
        """DAQP has the bounds before the rows."""
        return jnp.roll(values, shift, axis=-1) if boxed and p + m else values

    vectors = [posed.lower, posed.upper]
    if start is not None:
        flags = proposer.ACTIVE + proposer.LOWER * (start < 0)
        vectors.append(where((start != 0) & (posed.lower < posed.upper), flags, 0).astype(np.int32))
    if posed.hard is not None and posed.penalty is not None:
        vectors += [
            (proposer.SOFT * ~posed.hard).astype(np.int32),
            jnp.minimum(posed.penalty, OPEN),
        ]
    arrays = [pivot, scaled.P, scaled.M, posed.q[:, 0], *(rolled(x, n)[:, 0] for x in vectors)]
    real = np.dtype(np.float64)
    fields: list[Field] = [((count, n), real), ((count, rows), real)]
    if p > 1:
        fields += [((count, p), real), ((count,), np.dtype(bool))]
    fill = proposer.Proposer(
        options,
        dependent=tolerances.parallel(options),
        flat=tolerances.flat_curvature(options),
        soft=posed.penalty is not None,
        rough=rough,
        warm=start is not None,
        reusable=len(scaled.P) == len(scaled.M) == 1 < count and same_soft_rows,
    )
    z, y, *equalities = (x[:, None] for x in callbacks.in_place(fill, fields, arrays))
    if not equalities:
        return Proposal(z, rolled(y, -n), jnp.zeros((1, 1, 1)), jnp.zeros((1, 1, 1), bool))
    shift = jnp.pad(equalities[0], ((0, 0), (0, 0), (0, rows - p)))
    return Proposal(z, rolled(y, -n), shift, spread(equalities[1], (count, 1, 1)))
