"""What either path gives back, and what its backward pass is given."""

from typing import Any, NamedTuple, TypeAlias

import numpy as np

from jax_dqp._core.plan import Plan
from jax_dqp._core.problem import Array, Matrices, Shape
from jax_dqp._status import QPError, Status, failure_message

Field: TypeAlias = tuple[Shape, np.dtype[Any]]

_MESSAGE_BYTES = 1024
_CAUSE_BYTES = 600  # Leaves room for the advice.

VIOLATED = 2  # The magnitude of `side` for a soft row beyond its limit.

FAR_GAP = 1e15  # Stands for any larger distance to a limit; float32 can square it.


class Outcome(NamedTuple):
    """The answer of either path. What the plan does not ask for is empty."""

    x: Any  # z, then the multipliers: the point that is differentiated. Zero after a failure.
    side: Any  # ±1 for a constraint in the reduced system at that limit, ±2 if violated, else 0.
    softness: Any  # With smoothing, the diagonal block of the KKT matrix.
    gaps: Any  # With smoothing and elastic, each row's distance to its upper and lower limit.
    exact_x: Any  # With exact_value, x without smoothing.
    active: Any
    objective: Any  # Of the point that is returned. In float32 its terms could cancel.
    residuals: Any  # Primal, dual, gap.
    status: Any
    degenerate: Any
    message: Any  # The bytes of the error's text, if the plan says "describe".


def outcome_fields(plan: Plan) -> Outcome:
    """The (shape, dtype) of each field of one problem's `Outcome`."""
    layout, real, sign = plan.options.layout, plan.options.dtype, np.dtype(np.int8)
    smoothed, rows, flag = plan.smoothing != "never", layout.constraints, np.dtype(bool)
    return Outcome(
        x=((layout.n + rows,), real),
        side=((rows,), sign),
        softness=((rows * smoothed,), real),
        gaps=((2 * (layout.p + layout.m) * (smoothed and plan.lifting is not None),), real),
        exact_x=(((layout.n + rows) * plan.exact_value,), real),
        active=((layout.m,), flag),
        objective=((), real),
        residuals=((3,), real),
        status=((), np.dtype(np.int32)),
        degenerate=((), flag),
        message=((_MESSAGE_BYTES * (plan.on_failure == "describe"),), np.dtype(np.uint8)),
    )


def failure_bytes(
    status: Status, cause: str, place: int, batch: Shape, failures: int, plan: Plan
) -> Array:
    """The `message` of the first failure, at this flat place. Raises if the plan says so."""
    index = tuple(map(int, np.unravel_index(place, batch))) if batch else ()
    cause = cause.encode()[:_CAUSE_BYTES].decode(errors="ignore")
    text = failure_message(status, cause, index, failures, plan.options.on_device)
    if plan.on_failure == "raise":
        raise QPError(status, text)
    return np.frombuffer(text.encode().ljust(_MESSAGE_BYTES, b"\0"), np.uint8)


class Linearisation(NamedTuple):
    """What determines a reduced KKT matrix."""

    matrices: Matrices
    side: Any
    softness: Any
    usable: Any  # False for a failed problem, whose inverse is zero.
