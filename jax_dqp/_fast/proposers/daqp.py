"""Hands a stack of scaled problems to DAQP."""

import jax
import jax.numpy as jnp
import numpy as np

from jax_dqp._core.outcome import Field
from jax_dqp._core.plan import Plan
from jax_dqp._core.problem import Guess
from jax_dqp._fast import check
from jax_dqp._fast.polish import Proposal
from jax_dqp._fast.products import spread, where
from jax_dqp._fast.proposers.daqp_host import ACTIVE, LOWER, SOFT, Proposer
from jax_dqp._fast.scaling import Posed, Scaled
from jax_dqp._fast.tolerances import OPEN
from jax_dqp._rules import callbacks

_WARM_VARIABLES = 16  # With fewer, a cold solve costs less than the care that a warm one needs.
_GUESSED_SLACK = 1e-6  # Of a row's terms: float32's rounding of an active row.


def propose(scaled: Scaled, posed: Posed, guess: Guess | None, plan: Plan) -> Proposal:
    """Where there is no point, y may prove that there is none."""
    layout, count = plan.options.layout, len(posed.q)
    (n, p, m, boxed), rows = layout, layout.constraints

    def rolled(values: jax.Array, shift: int) -> jax.Array:
        """DAQP has the bounds before the rows."""
        return jnp.roll(values, shift, axis=-1) if boxed and p + m else values

    vectors = [posed.lower, posed.upper]
    warm = guess is not None and posed.penalty is None and n >= _WARM_VARIABLES
    if guess is not None and warm:
        vectors.append(_flags_of(scaled, posed, guess))
    if posed.penalty is not None:
        vectors += [(SOFT * ~posed.hard).astype(np.int32), jnp.minimum(posed.penalty, OPEN)]
    arrays = [scaled.P, scaled.M, posed.q[:, 0], *(rolled(x, n)[:, 0] for x in vectors)]
    reusable = len(scaled.P) == len(scaled.M) == len(posed.hard) == 1 < count
    if reusable:
        arrays.append(posed.definite)
    real = np.dtype(np.float64)
    fields: list[Field] = [((count, n), real), ((count, rows), real)]
    if p > 1:
        fields += [((count, p), real), ((count,), np.dtype(bool))]
    fill = Proposer(plan, warm=warm, reusable=reusable)
    z, y, *equalities = (x[:, None] for x in callbacks.in_place(fill, fields, arrays))
    if not equalities:
        return Proposal(z, rolled(y, -n), jnp.zeros((1, 1, 1)), jnp.zeros((1, 1, 1), bool))
    shift = jnp.pad(equalities[0], ((0, 0), (0, 0), (0, rows - p)))
    return Proposal(z, rolled(y, -n), shift, spread(equalities[1], (count, 1, 1)))


def _flags_of(scaled: Scaled, posed: Posed, guess: Guess) -> jax.Array:
    """Where DAQP should start. A start could choose among the solutions of a singular P."""
    if guess.y is None:
        slacks = check.slacks_at(scaled, posed, guess.z / (scaled.column * posed.primal))
        at_upper, at_lower = (jnp.abs(x) <= _GUESSED_SLACK * slacks.terms for x in slacks[:2])
    else:
        at_upper, at_lower = guess.y > 0, guess.y < 0
    at_upper, at_lower = at_upper & (posed.upper < OPEN), at_lower & (posed.lower > -OPEN)
    flags = where(at_upper, ACTIVE, where(at_lower, ACTIVE + LOWER, 0))
    return where(posed.definite & (posed.lower < posed.upper), flags, 0).astype(np.int32)
