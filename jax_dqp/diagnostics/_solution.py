"""`check_solution`: the KKT conditions, evaluated afresh in the user's units.

It shares no arithmetic with either path's own check, so it can catch their mistakes. Let G be the
rows of A, the rows of C and the identity, with the limits lower ≤ Gz ≤ upper and the multipliers
y = (lam, mu, mu_box). The conditions are:

    feasibility       Every hard constraint is within its limits.
    stationarity      Pz + q + G'y = 0.
    complementarity   Each multiplier is the one that its slack calls for. For a hard limit without
                      smoothing, that is zero off the limit, and any value of the right sign on it.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from jax_dqp._core.problem import Array, largest, open_limits
from jax_dqp._crossing.types import MatrixLike, VectorLike
from jax_dqp._solution import Solution
from jax_dqp._status import Status
from jax_dqp.diagnostics._concrete import ConcreteCall, concrete
from jax_dqp.diagnostics._report import Report

# The default error allowed in a condition, relative to its scale. A much smaller value would fail
# solutions that were rounded to float32, and a much larger one would pass a wrong active set.
_RTOL = 1e-5
# In the scale of a row, each variable counts as its own magnitude plus this share of the largest.
# Without it, a row whose variables are all zero would allow no rounding error. With a larger share,
# one large variable would excuse errors in rows that it is not in.
_VARIABLE_FLOOR = 1e-2
_TINY_SCALE = 1e-100  # Absolute. It keeps a scale of zero from dividing, and changes no other.


class Condition(NamedTuple):
    """How well one of the KKT conditions holds."""

    condition: str
    error: float  # The largest over its entries, in the user's units.
    relative_error: float  # The largest of each entry's error over that entry's scale.
    ok: bool  # Whether the relative error is within `rtol`.


class _Residual(NamedTuple):
    """The entries of one condition's error, and the scale that they are compared with."""

    condition: str
    error: Array
    scale: Array | float  # One for each entry, or one for all.


@dataclass(frozen=True, repr=False)
class SolutionReport(Report):
    """One row for each KKT condition.

    Examples:
        >>> [row.condition for row in check_solution(1.0, [-2.0], ub=1.0).rows]
        ['feasibility', 'stationarity', 'complementarity']
    """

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
    P: MatrixLike | None,
    q: VectorLike,
    A: MatrixLike | None = None,
    b: VectorLike | None = None,
    C: MatrixLike | None = None,
    d: VectorLike | None = None,
    *,
    solution: Solution | None = None,
    rtol: float = _RTOL,
    **options: Any,
) -> SolutionReport:
    """Solves the problem, and checks the result against the KKT conditions.

    `P`, `q`, `A`, `b`, `C` and `d` are as for `solve_qp`, and must not be traced.

    Args:
        solution: Check this one, and do not solve.
        rtol: The error allowed in each condition, relative to the size of its terms.
        options: As for `solve_qp`. With `smoothing` or `elastic`, their conditions are checked.

    Returns:
        A report with a row each for feasibility, stationarity and complementarity. Its `ok` says
        whether all hold, and its `solution` is the one that was checked.

    Examples:
        >>> check_solution(1.0, [-2.0, 1.0], lb=0.0, ub=1.0).ok
        True
    """
    if not isinstance(solution, Solution | None):
        raise TypeError(f"solution must be a Solution, not {type(solution).__name__}.")
    call = concrete((P, q, A, b, C, d), options)
    solution, message = call.solve_and_explain() if solution is None else (solution, "")
    return report_on(call, solution, message, rtol)


def report_on(
    call: ConcreteCall, solution: Solution, message: str = "", rtol: float = _RTOL
) -> SolutionReport:
    """Checks a solution of this call. `message` says why the solve failed, if it did."""
    with np.errstate(all="ignore"):  # Infinite limits and penalties pass through the formulas.
        residuals = _residuals(call, solution, rtol)
    rows = []
    for name, error, scale in residuals:
        relative = largest(error / np.maximum(scale, _TINY_SCALE))
        rows.append(Condition(name, largest(error), relative, relative <= rtol))
    return SolutionReport(tuple(rows), solution, message)


def _residuals(call: ConcreteCall, solution: Solution, rtol: float) -> list[_Residual]:
    """The three conditions of the module's docstring, in float64.

    Stationarity has n entries, and the others p + m + n. A NaN in the solution gives NaN errors.
    """
    n, p, m = call.layout.n, call.layout.p, call.layout.m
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
    rho = call.penalties()
    is_unsmoothed = call.options.get("exact_value") or "smoothing" not in call.arrays
    kappa = np.zeros(()) if is_unsmoothed else call.arrays["smoothing"]

    # Feasibility is relative to |G||z|, row by row. A soft row may be violated.
    Gz = np.concatenate([A @ z, C @ z, z])
    z_scale = np.abs(z) + _VARIABLE_FLOOR * (largest(z) or 1.0)
    row_scale = np.concatenate([abs(A) @ z_scale, abs(C) @ z_scale, z_scale])
    violation = np.maximum(np.maximum(Gz - upper, lower - Gz), 0.0)
    hard_violation = np.where(np.isfinite(rho), 0 * violation, violation)

    # Stationarity is relative to the largest entry of |Pz| + |q| + |A|'|lam| + |C|'|mu|.
    Pz = (P @ z + P.T @ z) / 2
    dual_residual = Pz + q + A.T @ lam + C.T @ mu + mu_box
    dual_scale = largest(np.abs(Pz) + np.abs(q) + abs(A).T @ np.abs(lam) + abs(C).T @ np.abs(mu))

    def multipliers_at(row_values: Array) -> Array:
        """The y that complementarity gives if Gz has these values. It never falls as they rise."""
        from_upper = _limit_multiplier(upper - row_values, rho, kappa)
        from_lower = _limit_multiplier(row_values - lower, rho, kappa)
        from_equalities = _equality_multiplier((row_values - upper)[:p], rho[:p], kappa)
        return np.concatenate([from_equalities, (from_upper - from_lower)[p:]])

    # That function jumps at an active limit. So y may lie anywhere between its values at the two
    # ends of the interval in which Gz is known. The error is the distance from that range.
    least, most = multipliers_at(Gz - rtol * row_scale), multipliers_at(Gz + rtol * row_scale)
    distance = np.fmax(np.fmax(least - y, y - most), 0.0) + 0 * y  # fmax drops y's NaN.
    mismatch = np.where(row_scale == 0, 0.0, distance)
    # A multiplier's scale is the value at which its row's term in G'y would reach `dual_scale`.
    multiplier_scale = dual_scale * largest(z_scale) / np.where(row_scale == 0, 1.0, row_scale)
    return [
        _Residual("feasibility", hard_violation, row_scale),
        _Residual("stationarity", dual_residual, dual_scale),
        _Residual("complementarity", mismatch, multiplier_scale),
    ]


def _limit_multiplier(slack: Array, rho: Array, kappa: Array) -> Array:
    """The multiplier y in [0, ρ] of one limit: the root of slack = κ/y - κ/(ρ - y).

    For a hard limit, ρ is infinite and y = κ/slack, or infinity if there is no slack. Without
    smoothing, y is 0 within the limit and ρ beyond it.
    """
    hard = np.where(slack > 0, kappa / slack, np.inf)
    ratio = rho * slack / (2 * kappa)  # Infinite without smoothing.
    smaller = rho / (1 + np.abs(ratio) + np.hypot(1, ratio))  # Of y and ρ - y, without cancelling.
    return np.where(np.isinf(rho), hard, np.where(slack > 0, smaller, rho - smaller))


def _equality_multiplier(residual: Array, rho: Array, kappa: Array) -> Array:
    """The multiplier y in [-ρ, ρ] of an equality: the root of Az - b = κ/(ρ - y) - κ/(ρ + y).

    For a hard equality it is infinite, with the residual's sign.
    """
    soft = residual * rho**2 / (kappa + np.hypot(kappa, residual * rho))
    return np.where(np.isinf(rho), residual * np.inf, soft)
