"""What the general path's steps give for a problem with no soft rows, and how they fail."""

from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from jax_dqp._core.problem import Layout
from jax_dqp._status import Status


class Result(NamedTuple):
    """The answer to a `Problem`."""

    x: Any  # z, then the multipliers. Zero for a failed problem.
    side: Any  # +1 or -1 for a constraint that is in the reduced system at that limit, else 0.
    softness: Any  # With smoothing, the diagonal block of the KKT matrix.
    active: Any
    objective: Any
    residuals: Any  # Primal, dual, gap.
    status: Any
    degenerate: Any


class SolveError(Exception):
    """Ends the solve of one problem with a status."""

    def __init__(self, status: Status, cause: str) -> None:
        super().__init__(cause)
        self.status = status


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
