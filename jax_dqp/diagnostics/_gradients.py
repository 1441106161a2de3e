"""`check_gradients`: directional derivatives against finite differences of accurate solves.

The loss L is a random weighted sum of the solution's entries. For each argument x and one random
direction v, the derivative ∇L·v from `jax.grad` is compared with the one-sided differences

    forward = (L(x + hv) - L(x)) / h,    backward = (L(x) - L(x - hv)) / h.

If those agree with each other, the derivative must agree with their mean. If they do not, the
solution has a kink there, as where a constraint is weakly active, and no derivative exists.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np

from jax_dqp._core.problem import NO_LIMIT, Array, largest
from jax_dqp._crossing.types import MatrixLike, VectorLike
from jax_dqp._solution import Solution
from jax_dqp.diagnostics._concrete import ConcreteCall, concrete
from jax_dqp.diagnostics._report import Report

# The steps h, relative to the size of each entry, tried in order until one gives "ok". A long step
# may cross a nearby kink or see curvature, and a short one magnifies the error of the solves.
_STEPS = (1e-4, 1e-6, 1e-8)
# The error of an accurate solve in each term of the loss, whose weights make the terms about 1. It
# allows a difference an error of this over h. A smaller value would report rounding as a kink or a
# wrong derivative, and a larger one would pass any derivative at the shortest step.
_LOSS_NOISE = 1e-13
# The rounding error allowed in a derivative, in units of the call's machine epsilon and relative to
# 1 + ‖∇L ∘ v‖. It matters where the derivative is zero, or is a small sum of large terms. A smaller
# value would fail correct float32 gradients, and a larger one would hide small mistakes.
_ROUNDING_EPSILONS = 100
# The options of the solves that the differences come from, whatever the user's are.
_ACCURATE = {
    "solver": "auto",
    "solver_options": None,
    "linear_solver": "auto",
    "tol": 1e-10,
    "refine": True,
    "active_tol": None,
    "warm_start": None,
    "exact_value": False,  # With it, the derivatives are still those of the smoothed point.
}


class Slope(NamedTuple):
    """The loss's derivative along one argument's direction, beside its finite differences."""

    argument: str
    derivative: float
    forward_difference: float
    backward_difference: float
    verdict: str  # "ok", "kink", "wrong", or "unsolved" if there was nothing to compare with.


@dataclass(frozen=True, repr=False)
class GradientReport(Report):
    """One row for each argument, with its derivative, its two differences and a verdict.

    An argument is at a kink if the differences disagree. It is wrong if they agree with each other
    but not with the derivative.

    Examples:
        >>> check_gradients(1.0, [-1.0], ub=1.0, wrt=["q"]).kinks
        ['q']
    """

    rows: tuple[Slope, ...]
    message: str  # Why the solve failed, if it did.

    @property
    def ok(self) -> bool:
        """Whether each derivative matches, or lies at a kink, where none exists."""
        return all(row.verdict in ("ok", "kink") for row in self.rows)

    @property
    def kinks(self) -> list[str]:
        """The arguments in which the solution is not differentiable."""
        return [row.argument for row in self.rows if row.verdict == "kink"]

    def _summary(self) -> str:
        kinks = f" There is a kink in {', '.join(self.kinks)}." if self.kinks else ""
        return f"{'OK' if self.ok else 'NOT OK'}.{kinks} {self.message}".rstrip()


def check_gradients(
    P: MatrixLike | None,
    q: VectorLike,
    A: MatrixLike | None = None,
    b: VectorLike | None = None,
    C: MatrixLike | None = None,
    d: VectorLike | None = None,
    *,
    wrt: Sequence[str] | None = None,
    rtol: float = 1e-3,
    seed: int = 0,
    **options: Any,
) -> GradientReport:
    """Checks the gradient of a random sum of the outputs, along a random direction per argument.

    The gradient comes from `solve_qp` with your options. The differences come from refined
    float64 solves, two to six per argument whatever its size. The multipliers are left out of the
    sum at a degenerate solution, where they may not be unique.

    `P`, `q`, `A`, `b`, `C` and `d` are as for `solve_qp`, and must not be traced.

    Args:
        wrt: The names of the arguments to check. The default is all that were given.
        rtol: How closely a derivative must match.
        seed: Chooses the sum and the directions.
        options: As for `solve_qp`.

    Returns:
        A report with one row for each argument. Its `ok` says whether no derivative is wrong or
        unchecked, and its `kinks` lists the arguments in which none exists.

    Examples:
        >>> check_gradients(1.0, [-2.0, -0.5], ub=1.0).ok
        True
    """
    call = concrete((P, q, A, b, C, d), options)
    names = [name for name, array in call.arrays.items() if array.size]
    if wrt is not None:
        wrt = [wrt] if isinstance(wrt, str) else wrt
        if not wrt or not set(wrt) <= set(names):
            raise ValueError(f"wrt must name some of the given arguments, {names}, not {wrt}.")
        names = list(wrt)
    solution, message = call.solve_and_explain()
    centre = _accurate_solution(call, call.arrays)
    if np.isnan(solution.z).any() or centre is None:
        rows = tuple(Slope(name, np.nan, np.nan, np.nan, "unsolved") for name in names)
        return GradientReport(rows, message)

    rng = np.random.default_rng(seed)
    outputs: list[Any] = [centre.z] if centre.degenerate else _outputs(centre)
    weights = [rng.standard_normal(len(x)) / (largest(x) or 1.0) for x in outputs]

    def loss(found: Solution) -> Any:
        return sum(
            (x * w.astype(x.dtype)).sum() for x, w in zip(_outputs(found), weights, strict=False)
        )

    def change_in_loss(name: str, move: Array) -> float:
        """L(x + move) - L(x) for the argument `name`, or NaN if that problem has no solution."""
        moved = _accurate_solution(call, {**call.arrays, name: call.arrays[name] + move})
        return np.nan if moved is None else float(loss(moved) - loss(centre))

    gradients = jax.grad(lambda arrays: loss(call.solve(arrays, throw=False)))(
        call.arrays_in_dtype()
    )
    loss_noise = _LOSS_NOISE * np.sqrt(sum(map(len, weights)))
    epsilon = float(jax.numpy.finfo(call.dtype).eps)
    slopes = []
    for name in names:
        direction = _direction(call, name, rng)
        products = np.asarray(gradients[name], float) * direction
        rounding = _ROUNDING_EPSILONS * epsilon * (1 + np.linalg.norm(products))
        for step in _STEPS:
            forward = change_in_loss(name, step * direction) / step
            backward = -change_in_loss(name, -step * direction) / step
            atol = rounding + loss_noise / step
            slope = _compare(name, float(products.sum()), forward, backward, rtol, atol)
            if slope.verdict == "ok":
                break
        slopes.append(slope)
    return GradientReport(tuple(slopes), message)


def _outputs(solution: Solution) -> list[Any]:
    return [solution.z, solution.lam, solution.mu, solution.mu_box]


def _accurate_solution(call: ConcreteCall, arrays: dict[str, Array]) -> Solution | None:
    """The refined float64 solution for these arrays, in NumPy, or None if the solve fails."""
    with jax.enable_x64(True):
        solution = call.solve(arrays, throw=False, **_ACCURATE)
        return jax.tree.map(np.asarray, solution) if solution.ok else None


def _direction(call: ConcreteCall, name: str, rng: np.random.Generator) -> Array:
    """A random direction v for one argument, in the shape of its values.

    Each entry moves in proportion to its magnitude, so that the problem's scaling does not matter.
    An infinite limit does not move, nor does a zero of a matrix.
    """
    values = call.arrays[name]
    is_finite = np.abs(values) < NO_LIMIT
    if name == "P" and not call.has_diagonal_P:
        # v = DP + PD for a random diagonal D. To first order that rescales the variables, so it
        # keeps a singular P semidefinite. "clip" allows for the padding of a sparse P.
        D = rng.standard_normal(call.layout.n)
        rows, columns = call.indices["P"].T if "P" in call.indices else np.indices(values.shape)
        factors = D.take(rows, mode="clip") + D.take(columns, mode="clip")
        return np.where(is_finite, values, 0.0) * factors
    sizes = np.where(is_finite, np.abs(values), 0.0)
    if name not in ("P", "A", "C"):  # A zero of a vector moves as a typical entry does.
        typical = np.median(sizes[sizes > 0]) if sizes.any() else 1.0
        sizes = np.where(is_finite & (sizes == 0), typical, sizes)
    return sizes * rng.standard_normal(values.shape)


def _compare(
    name: str, derivative: float, forward: float, backward: float, rtol: float, atol: float
) -> Slope:
    """The verdict on a derivative, by the rule in the module's docstring."""

    def agree(first: float, second: float) -> bool:
        return abs(first - second) <= rtol * max(abs(first), abs(second)) + atol

    if agree(forward, backward):
        verdict = "ok" if agree(derivative, (forward + backward) / 2) else "wrong"
    else:
        # A difference is NaN if its step left the problem without a solution. That is a kink too.
        verdict = "kink" if np.isfinite(derivative) else "wrong"
    return Slope(name, derivative, forward, backward, verdict)
