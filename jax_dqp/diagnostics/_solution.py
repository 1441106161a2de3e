"""`check_solution`: the KKT conditions, evaluated afresh in the caller's units."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jax_dqp._core.problem import Array, largest, open_limits
from jax_dqp._solution import Solution
from jax_dqp._status import Status
from jax_dqp.diagnostics._concrete import Concrete, concrete
from jax_dqp.diagnostics._report import Report

_RTOL = 1e-5


class Condition(NamedTuple):
    condition: str
    error: float
    relative_error: float
    ok: bool


@dataclass(frozen=True, repr=False)
class SolutionReport(Report):
    """One row for each KKT condition."""

    rows: tuple[Condition, ...]
    solution: Solution
    message: str  # Why the solve failed, if it did.

    @property
    def ok(self) -> bool:
        """Whether the problem was solved and every condition holds."""
        return bool(self.solution.ok) and all(row.ok for row in self.rows)

    def _summary(self) -> str:
        status = Status(int(self.solution.status)).name
        kink = " The solution is degenerate." if self.solution.degenerate else ""
        return f"{'OK' if self.ok else 'NOT OK'}. {self.message or f'Status {status}.'}{kink}"


def check_solution(
    P: Any,
    q: Any,
    A: Any = None,
    b: Any = None,
    C: Any = None,
    d: Any = None,
    *,
    solution: Solution | None = None,
    rtol: float = _RTOL,
    **options: Any,
) -> SolutionReport:
    """Solves the problem, and checks the result against the KKT conditions.

    Args:
        solution: Check this one, and do not solve.
        rtol: The error allowed in each condition, relative to the size of its terms.
        options: As for `solve_qp`. With `smoothing` or `elastic`, their conditions are checked.
    """
    if not isinstance(solution, Solution | None):
        raise TypeError(f"solution must be a Solution, not {type(solution).__name__}.")
    call = concrete((P, q, A, b, C, d), options)
    solution, message = call.attempt() if solution is None else (solution, "")
    return report_on(call, solution, message, rtol)


def report_on(
    call: Concrete, solution: Solution, message: str = "", rtol: float = _RTOL
) -> SolutionReport:
    with np.errstate(all="ignore"):
        errors = _errors(call, solution, rtol)
    rows = []
    for name, (error, terms) in errors.items():
        relative = largest(error / np.maximum(terms, 1e-100))
        rows.append(Condition(name, largest(error), relative, relative <= rtol))
    return SolutionReport(tuple(rows), solution, message)


def _errors(call: Concrete, solution: Solution, rtol: float) -> dict[str, tuple[Array, Any]]:
    """For each condition, its errors and the size of their terms."""
    n, p, m, _ = call.layout
    P, A, C = map(call.operator, "PAC")
    fields = solution.z, solution.lam, solution.mu, solution.mu_box
    z, lam, mu, mu_box = (np.asarray(field, float) for field in fields)
    q, y = call.arrays["q"], np.concatenate([lam, mu, mu_box])

    def limits(names: tuple[str, ...], absent: float) -> Array:
        parts = zip(names, (p, m, n), strict=True)
        return np.concatenate([np.broadcast_to(call.arrays.get(x, absent), k) for x, k in parts])

    lower, upper = open_limits(
        limits(("b", "d_lower", "lb"), -np.inf), limits(("b", "d", "ub"), np.inf)
    )
    activity = np.concatenate([A @ z, C @ z, z])
    size = np.abs(z) + 1e-2 * (largest(z) or 1.0)
    terms = np.concatenate([abs(A) @ size, abs(C) @ size, size])
    Pz = (P @ z + P.T @ z) / 2
    dual_terms = np.abs(Pz) + np.abs(q) + abs(A).T @ np.abs(lam) + abs(C).T @ np.abs(mu)

    price = np.concatenate([call.penalties(), np.full(n, np.inf)])
    violation = np.maximum(np.maximum(activity - upper, lower - activity), 0.0)
    exact = call.options.get("exact_value") or "smoothing" not in call.arrays
    kappa = np.zeros(()) if exact else call.arrays["smoothing"]

    def multipliers(activity: Array) -> Array:
        pushes = _push(upper - activity, price, kappa) - _push(activity - lower, price, kappa)
        excess, rho = (activity - upper)[:p], price[:p]
        elastic = excess * rho**2 / (kappa + np.hypot(kappa, excess * rho))
        pushes[:p] = np.where(np.isinf(rho), excess * np.inf, elastic)
        return pushes

    # Each multiplier must lie between what its limits ask for at slightly different slacks.
    least, most = multipliers(activity - rtol * terms), multipliers(activity + rtol * terms)
    mismatch = np.where(terms == 0, 0.0, np.fmax(np.fmax(least - y, y - most), 0.0) + 0 * y)
    return {
        "feasibility": (np.where(np.isfinite(price), 0 * violation, violation), terms),
        "stationarity": (Pz + q + A.T @ lam + C.T @ mu + mu_box, largest(dual_terms)),
        "complementarity": (mismatch, largest(dual_terms) * largest(size) / (terms + (terms == 0))),
    }


def _push(slack: Array, price: Array, kappa: Array) -> Array:
    """The multiplier y that a limit exerts at this slack: slack = κ/y - κ/(price - y)."""
    hard = np.where(slack > 0, kappa / slack, np.inf)
    ratio = price * slack / (2 * kappa)  # Infinite without smoothing.
    smaller = price / (1 + np.abs(ratio) + np.hypot(1, ratio))
    return np.where(np.isinf(price), hard, np.where(slack > 0, smaller, price - smaller))
