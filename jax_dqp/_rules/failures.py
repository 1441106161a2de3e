"""How a failed solve becomes an exception.

An error that is raised inside a callback reaches the caller as one of JAX's own. Under `jit` there
is no other way, and `_crossing/failures.py` serves that. An eager call instead has the path return
the error's text, and raises a `QPError` from here.
"""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from typing import Any

import jax
import numpy as np
from jax.custom_batching import custom_vmap

from jax_dqp._core.plan import OnFailure
from jax_dqp._core.problem import Array
from jax_dqp._crossing.failures import first_error, raise_first
from jax_dqp._crossing.jaxprs import is_staged
from jax_dqp._crossing.types import Either
from jax_dqp._status import Status


def on_failure(throw: bool) -> OnFailure:
    """What this call does about a failure. `debug_nans` needs the cause even without `throw`."""
    if is_staged():
        return "raise" if throw else "nothing"
    return "describe" if throw or jax.debug_nans.value else "nothing"


@contextmanager
def without_alarms() -> Iterator[None]:
    """Turns off JAX's and NumPy's alarms about NaN and infinity, which we make on purpose.

    `debug_nans` would stop at the NaN that marks a failed problem, before the failure's cause could
    be reported. NumPy would object when a limit such as 1e300, meant as none, overflows float32.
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
            report = raise_first if throw else _explain_nan
            report(np.asarray(status), message)
        return True
    known = []

    # A batching rule sees the concrete arrays behind vmap's tracers.
    @custom_vmap
    def check(status: jax.Array, message: jax.Array) -> jax.Array:
        return status

    @check.def_vmap
    def _(size: int, batched: Sequence[bool], status: jax.Array, message: jax.Array) -> Any:
        known.append(raise_if_failed(status, message, throw))
        return status, batched[0]

    check(status, message)
    return any(known)


def _explain_nan(status: Array, message: Either) -> None:
    """Raises the error that `debug_nans` would, with the cause of the NaN."""
    if (status > Status.INACCURATE).any():
        cause = first_error(status, message)
        raise FloatingPointError(f"{cause} The point is then NaN: see debug_nans.")
