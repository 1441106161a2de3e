"""Everything static about a solve. It keys the compilation cache."""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np

from jax_dqp._core.problem import Array, Layout

DEVICE = "device"  # The solver that runs in XLA.


@dataclass(frozen=True)
class Options:
    """The static options of a call. Hashable, because it keys the compilation cache."""

    layout: Layout
    solver: str | Callable[..., Any] = field(compare=False)
    solver_options: Mapping[str, Any] = field(compare=False)
    solver_key: Hashable  # Stands for the two above, which need not be hashable.
    tol: float
    linear_solver: str
    active_tol: float | None
    normalize: bool
    refine: bool
    check_convexity: bool
    all_dense: bool  # No matrix with rows came in sparse.
    dtype: np.dtype[Any]  # Of the outputs.
    rounding: float  # The relative error that the inputs' type puts in the constraints.
    curvature_rounding: float  # The same for P.
    output_limit: float  # The largest number of the caller's type, which may be below `dtype`'s.
    guess_is_exact: bool = False  # With smoothing: the guess is the solution without it.

    @property
    def on_device(self) -> bool:
        return isinstance(self.solver, str) and self.solver == DEVICE


class Lifting(NamedTuple):
    """Which slack variables a problem gets."""

    given: Layout
    soft_A: bool
    # One copy of C for each kind of limit that the caller gave: +1 upper, -1 lower. Separate
    # copies keep the problem feasible even where the limits cross. Empty if C is hard.
    sides: tuple[int, ...]

    @property
    def on_A(self) -> int:
        return 2 * self.given.p * self.soft_A

    @property
    def slacks(self) -> int:
        return self.on_A + len(self.sides) * self.given.m

    @property
    def layout(self) -> Layout:
        n, p, m, _ = self.given
        return Layout(n + self.slacks, p, max(len(self.sides), 1) * m, boxed=True)

    @property
    def slack_rows(self) -> Array:
        """For each slack variable, its row among those of A and C."""
        _, p, m, _ = self.given
        return np.r_[
            np.arange(self.on_A) % max(p, 1), np.tile(np.arange(p, p + m), len(self.sides))
        ]

    @property
    def slack_signs(self) -> Array:
        """+1 for a slack variable that relaxes an upper limit, -1 for a lower one."""
        return np.r_[np.repeat([1, -1], self.on_A // 2), np.repeat(self.sides, self.given.m)]


# What a failure does besides setting the status. An error raised inside a callback reaches the
# caller as one of JAX's own, so eager calls carry the text out and raise it themselves.
OnFailure: TypeAlias = Literal["nothing", "raise", "describe"]


class Plan(NamedTuple):
    """Everything static about a solve, on either path."""

    options: Options
    lifting: Lifting | None
    limit_sides: tuple[int, ...]  # The kinds of limit that inequalities have: +1 upper, -1 lower.
    smoothing: Literal["never", "always", "traced"]
    exact_value: bool
    on_failure: OnFailure
    eager: bool = False  # No `jit` or `scan` is around the call.
    for_cpu: bool = True  # The platform, once the program is being lowered.

    @property
    def only_smoothed(self) -> bool:
        """No solution without smoothing can be needed."""
        return self.smoothing == "always" and not self.exact_value

    @property
    def hard_rows(self) -> int:
        """How many first rows are hard equalities, whatever the values."""
        return 0 if self.lifting is not None and self.lifting.soft_A else self.options.layout.p
