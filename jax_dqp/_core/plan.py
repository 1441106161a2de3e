"""Everything about a solve that is known while JAX traces it.

`_solve.py` makes a `Plan` from the caller's options and the arrays' shapes and types, and each
later step reads it. It is a static argument of `jit`, so calls with equal plans share a program.
"""

from collections.abc import Callable, Hashable, Mapping
from dataclasses import dataclass, field
from typing import Any, Literal, NamedTuple, TypeAlias

import numpy as np

from jax_dqp._core.problem import Array, Layout
from jax_dqp._core.runtime.journal import Journal

DEVICE = "device"  # The solver that runs in XLA.


@dataclass(frozen=True)
class Options:
    """The static options of a call. Those without a comment are the arguments of `solve_qp`."""

    layout: Layout  # The sizes of the problem.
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
    dtype: np.dtype[Any]  # Of the paths' inputs and outputs: float64, or float32 for any narrower.
    rounding: float  # The relative error that the inputs' type puts in the constraints.
    curvature_rounding: float  # The same for P.
    output_limit: float  # The largest number of the caller's type, which may be below `dtype`'s.
    guess_is_exact: bool = False  # The warm start of a smoothed solve is the unsmoothed solution.
    journal: Journal | None = None  # Where `explain_path` has the general path count its work.

    @property
    def on_device(self) -> bool:
        return isinstance(self.solver, str) and self.solver == DEVICE


class Lifting(NamedTuple):
    """The slack variables s ≥ 0 that turn a problem with soft rows into an ordinary QP.

        Az - s₁ + s₂ = b,    Cz - s₃ ≤ d,    Cz + s₄ ≥ d_lower

    They follow z in that order, and a block that is hard or has no such limit gets none. The
    general path solves this *lifted* problem. The fast path only reads which blocks are soft.
    """

    given: Layout  # The sizes of the caller's problem.
    soft_A: bool  # Whether any row of A may be soft.
    # One copy of C for each kind of limit that the caller gave: +1 upper, -1 lower. Separate
    # copies keep the problem feasible even where the limits cross. Empty if C is hard.
    sides: tuple[int, ...]

    @property
    def on_A(self) -> int:
        """The number of slack variables in s₁ and s₂."""
        return 2 * self.given.p * self.soft_A

    @property
    def slacks(self) -> int:
        """The number of all slack variables."""
        return self.on_A + len(self.sides) * self.given.m

    @property
    def layout(self) -> Layout:
        """The sizes of the lifted problem."""
        n, p, m, _ = self.given
        return Layout(n + self.slacks, p, max(len(self.sides), 1) * m, boxed=True)

    @property
    def slack_rows(self) -> Array:
        """For each slack variable, its row among those of A and C."""
        _, p, m, _ = self.given
        rows_of_A = np.arange(self.on_A) % max(p, 1)
        rows_of_C = np.tile(np.arange(p, p + m), len(self.sides))
        return np.r_[rows_of_A, rows_of_C]

    @property
    def slack_signs(self) -> Array:
        """+1 for a slack variable that relaxes an upper limit, -1 for a lower one."""
        return np.r_[np.repeat([1, -1], self.on_A // 2), np.repeat(self.sides, self.given.m)]


# What a failure does besides setting the status.
#   "nothing"    No more, as with `throw=False`.
#   "raise"      A callback raises the error, which reaches the caller as one of JAX's own.
#   "describe"   The error's text is returned in the `Outcome`, so that an eager call can raise a
#                `QPError` itself.
OnFailure: TypeAlias = Literal["nothing", "raise", "describe"]


class Plan(NamedTuple):
    """Everything static about a solve, on either path."""

    options: Options
    lifting: Lifting | None  # None without `elastic`.
    limit_sides: tuple[int, ...]  # The kinds of limit that inequalities have: +1 upper, -1 lower.
    smoothing: Literal["never", "always", "traced"]  # A traced κ may turn out to be zero.
    exact_value: bool  # The unsmoothed solution is wanted beside the smoothed one.
    on_failure: OnFailure
    soft_bounds: bool = False  # The paths then get the bounds as n more rows of C.
    eager: bool = False  # No `jit` or `scan` is around the call.
    for_cpu: bool = True  # Whether the program is lowered for a CPU. Only `lowering.py` sets it.

    @property
    def callers_layout(self) -> Layout:
        """The sizes as the caller gave them. The constraints are in the same order in both."""
        n, p, m, _ = layout = self.options.layout
        return Layout(n, p, m - n, boxed=True) if self.soft_bounds else layout

    @property
    def only_smoothed(self) -> bool:
        """Whether the smoothed point is the only one that this call can need."""
        return self.smoothing == "always" and not self.exact_value

    @property
    def hard_rows(self) -> int:
        """How many leading constraints are sure to be hard equalities: p, or 0 if A may be soft."""
        return 0 if self.lifting is not None and self.lifting.soft_A else self.options.layout.p
