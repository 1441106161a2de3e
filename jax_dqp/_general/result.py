"""The `Result` of a problem with hard constraints, and the error that ends a solve without one.

Any step may raise `SolveError`. `batch.py` catches it, and gives that example a `failed_result`.
`entry.py` then turns the batch's `Result` into an `Outcome`.
"""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from jax_dqp._core.problem import Layout
from jax_dqp._status import Status


class Result(NamedTuple):
    """The answer to a `Problem` in the caller's units, for one example, a bundle or a batch."""

    x: Any  # z, then the multipliers. Zero for a failed problem.
    side: Any  # +1 or -1 for a constraint that is in the reduced system at that limit, else 0.
    softness: Any  # With smoothing, the diagonal block of the KKT matrix, for each constraint.
    active: Any  # Marks the rows of C that are at a limit, with a multiplier or without.
    objective: Any
    residuals: Any  # The primal residual, the dual residual and the duality gap.
    status: Any
    degenerate: Any  # The solution has a kink, or is not unique.


class SolveError(Exception):
    """Ends the solve of one problem with a status. Its text is the cause, as a clause."""

    def __init__(self, status: Status, cause: str) -> None:
        super().__init__(cause)
        self.status = status


def failed_result(status: Status) -> Result:
    """The result of a failed example, as scalars that broadcast to each field's shape."""
    return Result(
        0.0, 0, 0.0, active=False, objective=0.0, residuals=np.nan, status=status, degenerate=False
    )


@lru_cache(maxsize=64)
def result_fields(layout: Layout, real: np.dtype[Any], smoothed: bool) -> Result:
    """The (shape, dtype) of each field of one problem's `Result`."""
    return Result(
        x=((layout.n + layout.constraints,), real),
        side=((layout.constraints,), np.dtype(np.int8)),
        softness=((layout.constraints * smoothed,), real),
        active=((layout.m,), np.dtype(bool)),
        objective=((), real),
        residuals=((3,), real),
        status=((), np.dtype(np.int32)),
        degenerate=((), np.dtype(bool)),
    )
