"""How a failed solve becomes an exception."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.custom_batching import custom_vmap

from jax_dqp._core.outcome import Outcome, failure_bytes
from jax_dqp._core.plan import OnFailure, Plan
from jax_dqp._core.problem import Array
from jax_dqp._rules import callbacks
from jax_dqp._rules.sharding import vary, varying_axes
from jax_dqp._status import QPError, Status

# The device gives only a status.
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


def on_failure(throw: bool) -> OnFailure:
    if is_staged():
        return "raise" if throw else "nothing"
    return "describe" if throw or jax.debug_nans.value else "nothing"


def is_staged() -> bool:
    """Whether operations are being compiled: only then does a constant become a tracer."""
    with jax.transfer_guard_host_to_device("allow"):
        return isinstance(jax.device_put(np.float32(0)), jax.core.Tracer)


@contextmanager
def without_alarms() -> Iterator[None]:
    """`debug_nans` would stop at the NaN that stands ready for a failure, and before its cause.

    NumPy would object when a limit such as 1e300, which means none, overflows to float32.
    """
    with jax.debug_nans(False), jax.debug_infs(False), np.errstate(all="ignore"):
        yield


def raise_if_failed(status: jax.Array, message: jax.Array, throw: bool) -> bool:
    """Raises the described failure of an eager call, which may be inside `vmap` or `grad`.

    Returns False if the status is not known yet, as under `ensure_compile_time_eval`.
    """
    status, message = jax.lax.stop_gradient((status, message))
    if not isinstance(status, jax.core.Tracer):
        with jax.transfer_guard_device_to_host("allow"):  # The caller has asked to be told.
            (_raise_first if throw else _explain_nan)(np.asarray(status), message)
        return True
    seen = []

    # A batching rule sees the concrete arrays behind vmap's tracers.
    @custom_vmap
    def look(status: jax.Array, message: jax.Array) -> jax.Array:
        return status

    @look.def_vmap
    def _(size: int, batched: Sequence[bool], status: jax.Array, message: jax.Array) -> Any:
        seen.append(raise_if_failed(status, message, throw))
        return status, batched[0]

    look(status, message)
    return any(seen)


def _first_error(status: Any, message: Any) -> QPError:
    first = np.flatnonzero(status)[0]
    text = np.asarray(message).reshape(status.size, -1)[first].astype(np.uint8).tobytes()
    return QPError(Status(int(status.flat[first])), text.rstrip(b"\0").decode())


def _raise_first(status: Any, message: Any) -> None:
    if status.any():
        raise _first_error(status, message)


def _explain_nan(status: Any, message: Any) -> None:
    """The error of `debug_nans`, with the cause of the NaN."""
    if (status > Status.INACCURATE).any():
        cause = _first_error(status, message)
        raise FloatingPointError(f"{cause} The point is then NaN: see debug_nans.")


def reported(outcome: Outcome, plan: Plan) -> Outcome:
    """Raises or describes a failure on the device, in a callback that runs only if there is one."""
    if plan.on_failure == "nothing":
        return outcome

    def report(outputs: list[Array], status: Array) -> None:
        first = int(np.flatnonzero(status)[0])
        kind, count = Status(int(status.flat[first])), int(np.count_nonzero(status))
        outputs[0][...] = status
        text = failure_bytes(kind, _CAUSES[kind], first, status.shape, count, plan)
        outputs[1][...] = text

    # The status comes through the callback, which keeps that before any use of z.
    kept = [outcome.status, outcome.message][: 1 + (plan.on_failure == "describe")]
    fields = [(x.shape, np.dtype(x.dtype)) for x in kept]
    status, *message = jax.lax.cond(
        outcome.status.any(), lambda: callbacks.in_place(report, fields, kept[:1]), lambda: kept
    )
    return outcome._replace(status=status, message=message[0] if message else outcome.message)


def raise_on_every_device(outcome: Outcome, axes: tuple[Any, ...]) -> Outcome:
    """Raises a described failure inside `shard_map`.

    If one device raised alone, the others would wait for it in the next collective operation.
    """
    status, message = vary((outcome.status, outcome.message), frozenset(axes))
    failures = jax.lax.psum(jnp.count_nonzero(status).astype(np.int32), axes)

    def fail() -> jax.Array:
        gathered = [jax.lax.all_gather(x, axes) for x in (status, message)]
        [nothing] = callbacks.in_place(
            lambda _, *arrays: _raise_first(*arrays), [((), np.dtype(np.int32))], gathered
        )
        return jax.lax.psum(nothing, axes)

    # The status depends on the callback, which keeps it in the program and before any use of z.
    zero = jax.lax.cond(failures > 0, fail, lambda: failures)
    status = outcome.status + vary(zero, varying_axes(outcome.status))
    return outcome._replace(status=status, message=outcome.message[..., :0])
