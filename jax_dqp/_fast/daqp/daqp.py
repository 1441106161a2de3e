"""Hands a stack of scaled problems to DAQP, and checks its points."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np

from jax_dqp._core.outcome import Field
from jax_dqp._core.plan import Plan
from jax_dqp._core.problem import Guess
from jax_dqp._core.tolerances import AT_LIMIT
from jax_dqp._crossing import callbacks
from jax_dqp._fast.certify import active_set, certificates, check
from jax_dqp._fast.daqp import host_polish
from jax_dqp._fast.daqp.daqp_host import ACTIVE, LOWER, SOFT, Proposer
from jax_dqp._fast.device import polish
from jax_dqp._fast.device.polish import Proposal
from jax_dqp._fast.linalg.control import only_if
from jax_dqp._fast.linalg.products import spread, where
from jax_dqp._fast.linalg.refinement import Vectors
from jax_dqp._fast.prepare import curvature
from jax_dqp._fast.prepare.scaling import Posed, Scaled
from jax_dqp._fast.prepare.stacks import in_smaller_chunks
from jax_dqp._fast.tolerances import DUST, FINE_DUST, OPEN
from jax_dqp._status import Status

_WARM_VARIABLES = 16  # With fewer, a cold solve costs less than the care that a warm one needs.


def propose(
    scaled: Scaled, posed: Posed, pivot: jax.Array, guess: Guess | None, plan: Plan
) -> tuple[Proposal, jax.Array]:
    """The polished point, and its status. `INACCURATE` leaves it to the general path."""
    found, (n, p, m, _) = _asked(scaled, posed, guess, plan), plan.options.layout
    if plan.only_smoothed:
        return found, _status(scaled, posed, found, ~jnp.isnan(found.z[..., :1]), plan)
    point = check.tidied(scaled, posed, found.z, found.y, DUST)
    if posed.penalty is not None:  # DAQP's soft rows are not quite ours.
        step = partial(polish.one_step, equalities=plan.hard_rows)
        vectors = posed, found._replace(z=point[0], y=point[1])
        z, y = in_smaller_chunks(step, scaled, vectors, n * (n + p + m), plan)
        point = check.tidied(scaled, posed, z, y, DUST)
    far = curvature.has_run_far(scaled, posed, point[0], plan.options)
    passed = check.passes(scaled, posed, point, found.shift, plan.options) & ~far
    passed &= ~curvature.may_have_run_away(scaled, posed, point[0], plan.options)
    solved = jnp.full(passed.shape, Status.SOLVED.value, np.int32)
    (z, y), status, dependent = only_if(
        ~passed,
        partial(_second_look, scaled, posed, found, point, passed, far, plan),
        lambda: (point, solved, jnp.zeros_like(passed)),
    )
    return Proposal(z, y, found.shift, found.dependent | dependent), status


def _second_look(
    scaled: Scaled,
    posed: Posed,
    found: Proposal,
    point: Vectors,
    passed: jax.Array,
    far: jax.Array,
    plan: Plan,
) -> tuple[Vectors, jax.Array, jax.Array]:
    """For the examples that have not `passed`: the host's polish, and the check again."""
    wanted = ~passed & ~jnp.isnan(found.z[..., :1])
    side = active_set.sides_of(posed.limits, found.y, posed.hard_A & (scaled.length > 0))
    given = [scaled.P, scaled.M, wanted, far, scaled.column, posed.q, found.z, found.y, side]
    given += [posed.lower + found.shift, posed.upper + found.shift]
    given += [] if posed.penalty is None else [posed.penalty]
    fields = [(x.shape, np.dtype(x.dtype)) for x in (*point, wanted)]
    z, y, dependent = callbacks.in_place(partial(host_polish.polish, plan.options), fields, given)
    new = check.tidied(scaled, posed, z, y, FINE_DUST)
    solved = passed | wanted & check.passes(scaled, posed, new, found.shift, plan.options)
    status = _status(scaled, posed, found, solved, plan)
    return jax.tree.map(partial(where, wanted), new, point), status, dependent


def _status(
    scaled: Scaled, posed: Posed, found: Proposal, solved: jax.Array, plan: Plan
) -> jax.Array:
    status = where(solved, Status.SOLVED.value, Status.INACCURATE.value)
    if plan.on_failure != "nothing" or not found.y.shape[-1]:
        return status  # An error's text comes from the general path.
    infeasible = certificates.proves_infeasible(scaled, posed, found.y, plan.options)
    return where(jnp.isnan(found.z[..., :1]) & infeasible, Status.INFEASIBLE.value, status)


def _asked(scaled: Scaled, posed: Posed, guess: Guess | None, plan: Plan) -> Proposal:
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
        at_upper, at_lower = (jnp.abs(x) <= AT_LIMIT * slacks.terms for x in slacks[:2])
    else:
        at_upper, at_lower = guess.y > 0, guess.y < 0
    at_upper, at_lower = at_upper & (posed.upper < OPEN), at_lower & (posed.lower > -OPEN)
    flags = where(at_upper, ACTIVE, where(at_lower, ACTIVE + LOWER, 0))
    return where(posed.definite & (posed.lower < posed.upper), flags, 0).astype(np.int32)
