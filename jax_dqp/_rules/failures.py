"""How a failed solve becomes an exception."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import jax
import numpy as np
from jax.custom_batching import custom_vmap

from jax_dqp._core.plan import OnFailure
from jax_dqp._crossing.failures import first_error, raise_first
from jax_dqp._status import Status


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
            (raise_first if throw else _explain_nan)(np.asarray(status), message)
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


def _explain_nan(status: Any, message: Any) -> None:
    """The error of `debug_nans`, with the cause of the NaN."""
    if (status > Status.INACCURATE).any():
        cause = first_error(status, message)
        raise FloatingPointError(f"{cause} The point is then NaN: see debug_nans.")
