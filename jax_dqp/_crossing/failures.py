"""Raises a failure from inside a compiled program, through a callback.

The general path is on the host already, and raises there. Two cases need a callback of their own,
which runs only after a failure: the device, and a program that runs on a mesh.
"""

from collections.abc import Hashable

import jax
import jax.numpy as jnp
import numpy as np

from jax_dqp._core.outcome import Outcome, failure_bytes
from jax_dqp._core.plan import Plan
from jax_dqp._core.problem import Array, Problem, impossible_limit
from jax_dqp._crossing import callbacks
from jax_dqp._crossing.sharding import vary, varying_axes
from jax_dqp._crossing.types import Either
from jax_dqp._status import QPError, Status

# The device gives only a status, so each has one cause to report, unless the limits show another.
_CAUSES = {
    Status.INACCURATE: "no point passed the check, and nothing proved that there is none",
    Status.INFEASIBLE: "no point satisfies all the constraints",
    Status.UNBOUNDED: "the objective falls without end along a feasible ray",
    Status.NONCONVEX: "P has a negative eigenvalue",
    Status.INVALID_INPUT: (
        "an argument contains NaN or infinity, smoothing or elastic is out of range, or the "
        "solution overflows its type"
    ),
}


def first_error(status: Array, message: Either) -> QPError:
    """The error of a batch's first failure, from the outcome's `status` and `message`."""
    first = np.flatnonzero(status)[0]
    text = np.asarray(message).reshape(status.size, -1)[first].astype(np.uint8).tobytes()
    return QPError(Status(int(status.flat[first])), text.rstrip(b"\0").decode())


def raise_first(status: Array, message: Either) -> None:
    if status.any():
        raise first_error(status, message)


def reported(outcome: Outcome, problem: Problem, plan: Plan) -> Outcome:
    """Raises or describes a failure on the device, in a callback that runs only if there is one."""
    if plan.on_failure == "nothing":
        return outcome

    def report(outputs: list[Array], status: Array, *limits: Array) -> None:
        first = int(np.flatnonzero(status)[0])
        kind, count = Status(int(status.flat[first])), int(np.count_nonzero(status))
        cause = _CAUSES[kind]
        if kind == Status.INFEASIBLE:
            place = np.unravel_index(first, status.shape)
            lower, upper = (np.broadcast_to(x, status.shape + x.shape[-1:])[place] for x in limits)
            cause = impossible_limit(lower, upper, plan.callers_layout) or cause
        outputs[0][...] = status
        # If the plan says "raise", this raises, and there is no second output.
        text = failure_bytes(kind, cause, first, status.shape, count, plan)
        outputs[1][...] = text

    # The status passes through the callback, so XLA must run that before any use of z.
    describe = plan.on_failure == "describe"
    unchanged = [outcome.status, outcome.message] if describe else [outcome.status]
    fields = [(x.shape, np.dtype(x.dtype)) for x in unchanged]
    results = jax.lax.cond(
        outcome.status.any(),
        lambda: callbacks.in_place(report, fields, [outcome.status, problem.lower, problem.upper]),
        lambda: unchanged,
    )
    return outcome._replace(status=results[0], message=results[1] if describe else outcome.message)


def raise_on_every_device(
    callers_axes: tuple[Hashable, ...], outcome: Outcome, axes: tuple[Hashable, ...]
) -> Outcome:
    """Raises a described failure on every device, along the caller's `shard_map` axes and ours.

    If one device raised alone, the others would wait for it in the next collective operation. This
    is one too, so every shard must reach it.
    """
    names = callers_axes + axes
    status, message = vary((outcome.status, outcome.message), frozenset(names))
    failures = jax.lax.psum(jnp.count_nonzero(status).astype(np.int32), names)

    def fail() -> jax.Array:
        gathered = [jax.lax.all_gather(x, names) for x in (status, message)]
        [nothing] = callbacks.in_place(
            lambda _, *arrays: raise_first(*arrays), [((), np.dtype(np.int32))], gathered
        )
        return jax.lax.psum(nothing, names)

    # The status depends on the callback, which keeps it in the program and before any use of z.
    zero = jax.lax.cond(failures > 0, fail, lambda: failures)
    status = outcome.status + vary(zero, varying_axes(outcome.status))
    return outcome._replace(status=status, message=outcome.message[..., :0])
