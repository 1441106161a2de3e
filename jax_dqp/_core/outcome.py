"""What either path gives back, and what its backward pass is given.

A path has two jobs. It solves a `Problem`, which gives an `Outcome`. And it applies K⁻¹ to a
vector, where K is the reduced KKT matrix that a `Linearisation` describes.
"""

from typing import Any, NamedTuple, TypeAlias

import numpy as np

from jax_dqp._core.plan import Plan
from jax_dqp._core.problem import Array, Matrices, Shape
from jax_dqp._status import QPError, Status, failure_message

Field: TypeAlias = tuple[Shape, np.dtype[Any]]  # The shape and type of a callback's result.

# A failure's text travels in an array, whose size must be static. A solver's own words can be of
# any length, so the cause is cut short enough to leave room for the advice after it.
_MESSAGE_BYTES = 1024
_CAUSE_BYTES = 600

VIOLATED = 2  # The magnitude of `side` for a soft row beyond its limit.

# Stands for any larger distance to a limit, an infinite one included. The smoothed formulas square
# a gap, and a much larger one would overflow float32. A much smaller one could be a real distance.
FAR_GAP = 1e15


class Outcome(NamedTuple):
    """The answer of either path, in the caller's units.

    `outcome_fields` has the shapes. A field that the plan does not ask for is empty.
    """

    x: Any  # z, then the multipliers y: the point that is differentiated. Zero after a failure.
    # For each constraint: +1 or -1 if it is in the reduced system at its upper or lower limit,
    # ±2 if it is a soft row beyond that limit, and 0 if it is inactive.
    side: Any
    softness: Any  # With smoothing: each constraint's s/y, the diagonal block of the KKT matrix.
    gaps: Any  # With smoothing and elastic: upper - Gz, then Gz - lower, for the rows of A and C.
    exact_x: Any  # With exact_value: x without smoothing.
    active: Any  # Whether each row of C is at a limit.
    objective: Any  # Of the point that is returned. Computed in float32, its terms could cancel.
    residuals: Any  # The primal residual, the dual residual and the duality gap.
    status: Any
    degenerate: Any
    message: Any  # The bytes of the error's text, if the plan says "describe".


def outcome_fields(plan: Plan) -> Outcome:
    """The (shape, dtype) of each field of one problem's `Outcome`."""
    layout, real = plan.options.layout, plan.options.dtype
    unknowns = layout.n + layout.constraints
    smoothed = plan.smoothing != "never"
    has_gaps = smoothed and plan.lifting is not None
    return Outcome(
        x=((unknowns,), real),
        side=((layout.constraints,), np.dtype(np.int8)),
        softness=((layout.constraints if smoothed else 0,), real),
        gaps=((2 * (layout.p + layout.m) if has_gaps else 0,), real),
        exact_x=((unknowns if plan.exact_value else 0,), real),
        active=((layout.m,), np.dtype(bool)),
        objective=((), real),
        residuals=((3,), real),
        status=((), np.dtype(np.int32)),
        degenerate=((), np.dtype(bool)),
        message=((_MESSAGE_BYTES if plan.on_failure == "describe" else 0,), np.dtype(np.uint8)),
    )


def failure_bytes(
    status: Status, cause: str, place: int, batch: Shape, failures: int, plan: Plan
) -> Array:
    """The `message` of a batch's first failure, or its `QPError` if the plan says "raise".

    `place` is that example's index in the flattened batch, and `failures` counts all that failed.
    """
    index = tuple(map(int, np.unravel_index(place, batch))) if batch else ()
    cause = cause.encode()[:_CAUSE_BYTES].decode(errors="ignore")
    text = failure_message(status, cause, index, failures, plan.options.on_device)
    if plan.on_failure == "raise":
        raise QPError(status, text)
    return np.frombuffer(text.encode().ljust(_MESSAGE_BYTES, b"\0"), np.uint8)


class Linearisation(NamedTuple):
    """What determines the reduced KKT matrix at a solution.

    K = [[P, G'], [G, -diag(softness)]],    with only the rows of G whose side is not 0.
    """

    matrices: Matrices
    side: Any  # As in `Outcome`, but 0 for a violated soft row, whose multiplier is constant.
    softness: Any  # Empty without smoothing.
    usable: Any  # False for a failed problem, whose inverse is zero.
