"""`explain_path`: which path a call takes, which examples fall back, and why."""

import inspect
from collections import defaultdict
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from jax.experimental.sparse import JAXSparse

from jax_dqp import _paths
from jax_dqp._core.plan import Plan
from jax_dqp._core.problem import Shape
from jax_dqp._crossing.batching import on_whole_batch
from jax_dqp._crossing.lowering import deferred
from jax_dqp._fast import backward, forward
from jax_dqp._fast.forward import Doubt
from jax_dqp._fast.linalg import singular
from jax_dqp._fast.tolerances import LARGE
from jax_dqp._rules.autodiff import linearisation
from jax_dqp._solve import planned, posed, solve_qp
from jax_dqp._status import Status
from jax_dqp.diagnostics._concrete import require_concrete
from jax_dqp.diagnostics._report import Report

_REASONS = {
    Doubt.MOSTLY_ZEROS: "the matrices are large and mostly zeros",
    Doubt.CURVATURE: f"P is not convex, or is singular with more than {LARGE} variables",
    Doubt.INVALID_INPUT: "an argument is NaN or out of range",
    Doubt.NO_POINT: "DAQP found no point (with throw=False, nor a proof that there is none)",
    Doubt.FAILED_CHECK: "the polished point failed the KKT check",
}
_SINGULAR = "the reduced system is singular, or nearly so"
# The number of axes that an argument has in one problem, at most.
_RANKS = {"P": 2, "A": 2, "C": 2, "smoothing": 0, "elastic": 0}
_ARRAYS = (*_RANKS, "q", "b", "d", "d_lower", "lb", "ub", "warm_start")
_LISTED = 8


class Group(NamedTuple):
    count: int  # type: ignore[assignment]
    examples: str  # The first few indices.
    status: str
    solve: str  # "fast", "device" or "general".
    gradient: str  # The same, or "none" after a failure.
    reason: str


@dataclass(frozen=True, repr=False)
class PathReport(Report):
    """One row for each group of examples that fare alike.

    Attributes:
        path: "fast", "device" or "general": where the call starts.
        reason: Why, if that is the general path.
        fallbacks: For each example that leaves the fast path, in either pass, the reason.
    """

    rows: tuple[Group, ...]
    path: str
    reason: str
    fallbacks: dict[int, str]

    def _summary(self) -> str:
        if self.path == "general":
            return f"The call takes the general path: {self.reason}."
        if self.path == "device":
            return "The call runs wholly in XLA, and nothing falls back."
        total = sum(row.count for row in self.rows)
        return f"The call takes the fast path, and {len(self.fallbacks)} of {total} fall back."


def explain_path(
    P: Any, q: Any, A: Any = None, b: Any = None, C: Any = None, d: Any = None, **options: Any
) -> PathReport:
    """Says how a jitted `solve_qp` would solve and differentiate a problem or a batch.

    For a batch, stack the examples' own arguments on a first axis, as for `jax.vmap`. A stacked
    limit needs a whole vector for each example, and a stacked `P` a whole matrix. Outside `jit` and
    `vmap`, one problem always takes the general path, which starts sooner.

    >>> explain_path(np.eye(2), np.ones((3, 2)), lb=0.0).fallbacks
    {}

    Args:
        options: As for `solve_qp`. A failure is reported, and never raised.
    """
    call = inspect.signature(solve_qp).bind(P, q, A, b, C, d, **options)
    call.apply_defaults()
    require_concrete(call.arguments)
    stacked = {x: call.arguments[x] for x in _ARRAYS if _is_stacked(x, call.arguments[x])}
    # Penalties by block may be stacked for one block only.
    axes = {x: _axes(value) if isinstance(value, dict) else 0 for x, value in stacked.items()}
    plans: list[Plan] = []

    def one(own: dict[str, Any]) -> tuple[jax.Array, ...]:
        plan, _, arrays = planned({**call.arguments, **own})
        plans.append(plan)
        return _trace_of(plan, *posed(plan, arrays))

    found = jax.jit(jax.vmap(one, (axes,)) if stacked else one)(stacked)
    return _report(plans[0], *(np.ravel(x).tolist() for x in found))


def _is_stacked(name: str, value: Any) -> bool:
    if isinstance(value, dict):
        return 0 in _axes(value).values()
    value = getattr(value, "z", value)
    rank = len(value.shape) if isinstance(value, JAXSparse) else np.ndim(value)
    return rank > _RANKS.get(name, 1)


def _axes(penalties: dict[str, Any]) -> dict[str, int | None]:
    return {key: 0 if np.ndim(value) > 1 else None for key, value in penalties.items()}


def _trace_of(plan: Plan, problem: Any, guess: Any) -> tuple[jax.Array, ...]:
    """The status, the `Doubt`, and whether refinement gave the gradient of a random w·z."""
    outcome = _paths.solve(problem, guess, plan._replace(on_failure="nothing"))
    if _paths.why_general(plan, ()):
        return outcome.status, 0 * outcome.status, outcome.status < 0
    weights = np.random.default_rng(0).standard_normal(len(outcome.x))
    weights[plan.options.layout.n :] = 0
    arguments = problem, guess, linearisation(problem, outcome), 0 * outcome.x + weights

    def on_batch(arguments: Any, batch: Shape) -> list[jax.Array]:
        fields = [(batch, np.dtype(np.int32)), (batch, np.dtype(bool))]
        return deferred(_verdicts, batch, plan, fields, arguments)

    return outcome.status, *on_whole_batch(on_batch, arguments)


def _verdicts(arguments: Any, batch: Shape, plan: Plan) -> list[jax.Array]:
    problem, guess, at, rhs = arguments
    doubt = forward.solve(problem, guess, batch, plan)[1]
    reached = backward.apply_inverse(at, rhs, batch, plan)[1]
    return list(map(partial(jax.numpy.broadcast_to, shape=batch), (doubt, reached)))


def _report(plan: Plan, statuses: list[int], doubts: list[int], reached: list[bool]) -> PathReport:
    why = _paths.why_general(plan, ()) or ""
    path = "general" if why else "device" if plan.options.on_device else "fast"
    groups, fallbacks = defaultdict(list), {}
    for index, (status, doubt, refined) in enumerate(zip(statuses, doubts, reached, strict=True)):
        solve, gradient, reasons = path, path, []
        if path == "fast" and doubt:
            solve, reasons = "general", [_REASONS[Doubt(doubt)]]
        if status > Status.INACCURATE:
            gradient = "none"
        elif path != "general" and not refined:
            gradient = f"{path}, by SVD" if singular.applies(plan) else "general"
            reasons += [_SINGULAR] * (doubt != Doubt.MOSTLY_ZEROS)
        if path == "fast" and "general" in (solve, gradient):
            fallbacks[index] = "; ".join(reasons)
        groups[Status(status).name, solve, gradient, "; ".join(reasons) or why].append(index)

    def listed(indices: list[int]) -> str:
        return ", ".join(map(str, indices[:_LISTED])) + ", ..." * (len(indices) > _LISTED)

    rows = tuple(Group(len(indices), listed(indices), *key) for key, indices in groups.items())
    return PathReport(rows, path, why, fallbacks)
