"""`explain_path`: which path a call takes, which examples fall back, what runs, and why."""

import inspect
from collections import defaultdict
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.experimental.sparse import JAXSparse

from jax_dqp import _paths
from jax_dqp._core.plan import Plan
from jax_dqp._core.problem import Guess, Problem, Shape
from jax_dqp._core.runtime.cache import clear_caches
from jax_dqp._core.runtime.journal import Journal, Method
from jax_dqp._crossing.batching import on_whole_batch
from jax_dqp._crossing.lowering import deferred
from jax_dqp._crossing.types import MatrixLike, VectorLike
from jax_dqp._fast import backward, forward
from jax_dqp._fast.forward import Fallback
from jax_dqp._fast.tolerances import LARGE
from jax_dqp._rules.autodiff import linearisation
from jax_dqp._solve import planned, posed, solve_qp
from jax_dqp._status import Status
from jax_dqp.diagnostics._concrete import require_concrete
from jax_dqp.diagnostics._report import Report

_REASONS = {
    Fallback.MOSTLY_ZEROS: "the matrices are large and mostly zeros",
    Fallback.CURVATURE: f"P is not convex, or is singular with more than {LARGE} variables",
    Fallback.INVALID_INPUT: "an argument is NaN or out of range",
    Fallback.NO_POINT: "DAQP found no point (with throw=False, nor a proof that there is none)",
    Fallback.FAILED_CHECK: "the polished point failed the KKT check",
}
_SINGULAR = "the reduced system is singular, or nearly so"
# The number of axes that an argument has in one problem, at most.
_RANKS = {"P": 2, "A": 2, "C": 2, "smoothing": 0, "elastic": 0}
_ARRAYS = (*_RANKS, "q", "b", "d", "d_lower", "lb", "ub", "warm_start")
_LISTED = 8  # Indices in a row of the table. More would not fit a line.


class _Fate(NamedTuple):
    """What happens to an example."""

    status: Any
    fallback: Any  # A `Fallback`.
    refined: Any  # Refinement gave its gradient. On the general path, anything did.
    iterations: Any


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
        iterations: On the device, the iterations that each example took. A `max_iter` of their
            largest changes nothing. It is empty on the other paths.
        methods: What ran on the general path, for the values and one gradient of all the examples.
            Each has a `name`, a `reason`, and its numbers of `iterations` and `factorisations`.

    Examples:
        >>> explain_path(1.0, np.ones(2), lb=0.0, solver="piqp").path
        'general'
    """

    rows: tuple[Group, ...]
    path: str
    reason: str
    fallbacks: dict[int, str]
    iterations: tuple[int, ...] = ()
    methods: tuple[Method, ...] = ()

    def _summary(self) -> str:
        return "\n".join([self._conclusion(), *map(_described, self.methods)])

    def _conclusion(self) -> str:
        if self.path == "general":
            return f"The call takes the general path: {self.reason}."
        if self.path == "device":
            most = max(self.iterations, default=0)
            return f"The call runs wholly in XLA, and nothing falls back. Most iterations: {most}."
        total = sum(row.count for row in self.rows)
        return f"The call takes the fast path, and {len(self.fallbacks)} of {total} fall back."


def _described(method: Method) -> str:
    counts = {"iteration": method.iterations, "factorisation": method.factorisations}
    work = [f"{count:,} {name}{'s' * (count > 1)}" for name, count in counts.items() if count]
    return f"- {', '.join([method.name, *work])}: {method.reason}."


def explain_path(
    P: MatrixLike | None,
    q: VectorLike,
    A: MatrixLike | None = None,
    b: VectorLike | None = None,
    C: MatrixLike | None = None,
    d: VectorLike | None = None,
    **options: Any,
) -> PathReport:
    """Says how a jitted `solve_qp` would solve and differentiate a problem or a batch.

    For a batch, stack the examples' own arguments on a first axis, as for `jax.vmap`. A stacked
    limit needs a whole vector for each example, and a stacked `P` a whole matrix. Outside `jit` and
    `vmap`, one problem always takes the general path, which starts sooner. It clears the caches, so
    that it counts all the work.

    `P`, `q`, `A`, `b`, `C` and `d` are as for `solve_qp`, and must not be traced.

    Args:
        options: As for `solve_qp`. A failure is reported, and never raised.

    Returns:
        A report with a row for each group of examples that fare alike.

    Examples:
        >>> explain_path(np.eye(2), np.ones((3, 2)), lb=0.0).fallbacks
        {}
    """
    call = inspect.signature(solve_qp).bind(P, q, A, b, C, d, **options)
    call.apply_defaults()
    require_concrete(call.arguments)
    stacked = {x: call.arguments[x] for x in _ARRAYS if _is_stacked(x, call.arguments[x])}
    # Penalties by block may be stacked for one block only.
    axes = {x: _axes(value) if isinstance(value, dict) else 0 for x, value in stacked.items()}
    plans: list[Plan] = []
    journal = Journal()

    def one(own: dict[str, Any]) -> _Fate:
        plan, _, arrays = planned({**call.arguments, **own})
        plan = plan._replace(options=replace(plan.options, journal=journal))
        plans.append(plan)
        return _fate_of(plan, *posed(plan, arrays))

    clear_caches()
    found = jax.jit(jax.vmap(one, (axes,)) if stacked else one)(stacked)
    by_example = zip(*(np.ravel(field).tolist() for field in found), strict=True)
    report = _report(plans[0], [_Fate(*fields) for fields in by_example])
    return replace(report, methods=tuple(journal.methods.values()))


def _is_stacked(name: str, value: Any) -> bool:
    if isinstance(value, dict):
        return 0 in _axes(value).values()
    value = getattr(value, "z", value)
    rank = len(value.shape) if isinstance(value, JAXSparse) else np.ndim(value)
    return rank > _RANKS.get(name, 1)


def _axes(penalties: dict[str, Any]) -> dict[str, int | None]:
    return {key: 0 if np.ndim(value) > 1 else None for key, value in penalties.items()}


def _fate_of(plan: Plan, problem: Problem, guess: Guess | None) -> _Fate:
    """Solves one problem, or under `vmap` the batch, with no failure raised."""
    if _paths.why_general(plan, ()):
        plan = plan._replace(on_failure="nothing")
        outcome = _paths.solve(problem, guess, plan)
        gradient = _paths.apply_inverse(linearisation(problem, outcome), _cotangent(plan), plan)
        zero = jnp.zeros_like(outcome.status)
        return _Fate(outcome.status, zero, jnp.isfinite(gradient).all(), zero)

    def on_batch(arguments: Any, batch: Shape) -> _Fate:
        fields = [(batch, np.dtype(kind)) for kind in _Fate(np.int32, np.int32, bool, np.int32)]
        return _Fate(*deferred(_both_fast_passes, batch, plan, fields, arguments))

    return on_whole_batch(on_batch, (problem, guess))


def _cotangent(plan: Plan) -> jax.Array:
    """That of w·z, for a random w."""
    layout = plan.options.layout
    weights = np.random.default_rng(0).standard_normal(layout.n)
    return jnp.asarray(np.pad(weights, (0, layout.constraints)), plan.options.dtype)


def _both_fast_passes(arguments: Any, batch: Shape, plan: Plan) -> list[jax.Array]:
    """The arrays of a `_Fate`."""
    (problem, guess), proposer = arguments, _paths.proposer_for(plan)
    found = forward.solve(proposer, problem, guess, batch, plan)
    outcome = _paths.after_fallback(found, arguments, batch, plan._replace(on_failure="nothing"))
    at = linearisation(problem, outcome)
    refined = backward.apply_inverse(proposer, at, _cotangent(plan), batch, plan).refined
    return [
        jnp.broadcast_to(x, batch)
        for x in _Fate(outcome.status, found.fallback, refined, found.iterations)
    ]


def _report(plan: Plan, fates: list[_Fate]) -> PathReport:
    why = _paths.why_general(plan, ()) or ""
    path = "general" if why else "device" if plan.options.on_device else "fast"
    takes_singular = _paths.proposer_for(plan).takes_singular(plan)
    groups, fallbacks = defaultdict(list), {}
    for index, fate in enumerate(fates):
        solve, gradient, reasons = path, path, []
        if path == "fast" and fate.fallback:
            solve, reasons = "general", [_REASONS[Fallback(fate.fallback)]]
        if fate.status > Status.INACCURATE or (path == "general" and not fate.refined):
            gradient = "none"
        elif not fate.refined:
            gradient = f"{path}, by least squares" if takes_singular else "general"
            if fate.fallback != Fallback.MOSTLY_ZEROS:
                reasons.append(_SINGULAR)
        if path == "fast" and "general" in (solve, gradient):
            fallbacks[index] = "; ".join(reasons)
        groups[Status(fate.status).name, solve, gradient, "; ".join(reasons) or why].append(index)

    def listed(indices: list[int]) -> str:
        return ", ".join(map(str, indices[:_LISTED])) + ", ..." * (len(indices) > _LISTED)

    iterations = tuple(fate.iterations for fate in fates) if path == "device" else ()
    rows = tuple(Group(len(indices), listed(indices), *key) for key, indices in groups.items())
    return PathReport(rows, path, why, fallbacks, iterations)
