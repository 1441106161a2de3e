"""`check_gradients`: directional derivatives against finite differences of accurate solves."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np

from jax_dqp._compat import enable_x64
from jax_dqp._core.problem import NO_LIMIT, Array, largest
from jax_dqp._solution import Solution
from jax_dqp.diagnostics._concrete import Concrete, concrete
from jax_dqp.diagnostics._report import Report

_STEPS = (1e-4, 1e-6, 1e-8)
_ACCURATE = {"tol": 1e-10, "refine": True, "active_tol": None, "linear_solver": "auto"}
_NOISE = 1e-13  # In a loss, relative to the size of its terms.


class Slope(NamedTuple):
    argument: str
    derivative: float
    forward_difference: float
    backward_difference: float
    verdict: str  # "ok", "kink", "wrong", or "unsolved" if there was nothing to compare with.


@dataclass(frozen=True, repr=False)
class GradientReport(Report):
    """One row for each argument."""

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
    P: Any,
    q: Any,
    A: Any = None,
    b: Any = None,
    C: Any = None,
    d: Any = None,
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

    Args:
        wrt: The names of the arguments to check. The default is all that were given.
        rtol: How closely a derivative must match.
        seed: Chooses the sum and the directions.
        options: As for `solve_qp`.
    """
    call = concrete((P, q, A, b, C, d), options)
    names = [name for name, array in call.arrays.items() if array.size]
    if wrt is not None:
        wrt = [wrt] if isinstance(wrt, str) else wrt
        if not wrt or not set(wrt) <= set(names):
            raise ValueError(f"wrt must name some of the given arguments, {names}, not {wrt}.")
        names = list(wrt)
    solution, message = call.attempt()
    reference = partial(_accurate_solution, call)
    centre = reference(call.arrays)
    if np.isnan(solution.z).any() or centre is None:
        rows = tuple(Slope(name, np.nan, np.nan, np.nan, "unsolved") for name in names)
        return GradientReport(rows, message)

    rng = np.random.default_rng(seed)
    outputs = _outputs(centre)[: 1 if centre.degenerate else None]
    weights = [rng.standard_normal(len(x)) / (largest(x) or 1.0) for x in outputs]

    def loss(found: Solution) -> Any:
        return sum(x @ w.astype(x.dtype) for x, w in zip(_outputs(found), weights, strict=False))

    def rise(name: str, move: Array) -> float:
        moved = reference({**call.arrays, name: call.arrays[name] + move})
        return np.nan if moved is None else float(loss(moved) - loss(centre))

    gradients = jax.grad(lambda arrays: loss(call.solve(arrays, throw=False)))(call.typed_arrays())
    noise = _NOISE * np.sqrt(sum(map(len, weights)))
    slopes = []
    for name in names:
        direction = _direction(call, name, rng)
        terms = np.asarray(gradients[name], float) * direction
        # A derivative that should be zero, or is a small sum of large terms, keeps their rounding.
        slack = 100 * float(jax.numpy.finfo(call.dtype).eps) * (1 + np.linalg.norm(terms))
        compare = partial(_compare, name, float(terms.sum()), rtol)
        for step in _STEPS:
            sides = rise(name, step * direction) / step, -rise(name, -step * direction) / step
            slope = compare(*sides, slack + noise / step)
            if slope.verdict == "ok":
                break
        slopes.append(slope)
    return GradientReport(tuple(slopes), message)


def _outputs(solution: Solution) -> list[Any]:
    return [solution.z, solution.lam, solution.mu, solution.mu_box]


def _accurate_solution(call: Concrete, arrays: dict[str, Array]) -> Solution | None:
    settings = {**_ACCURATE, "solver": "auto", "solver_options": None, "warm_start": None}
    settings["exact_value"] = False  # Its derivatives are those of the smoothed point.
    with enable_x64(True):
        solution = call.solve(arrays, throw=False, **settings)
        return jax.tree.map(np.asarray, solution) if solution.ok else None


def _direction(call: Concrete, name: str, rng: np.random.Generator) -> Array:
    """Moves each entry in proportion to its size, so that scaling does not matter."""
    values = call.arrays[name]
    real = np.abs(values) < NO_LIMIT
    sizes = np.where(real, np.abs(values), 0.0)
    if name == "P":
        # Scaling the variables keeps a singular P semidefinite.
        scale = rng.standard_normal(call.layout.n)
        rows, columns = call.indices["P"].T if "P" in call.indices else np.indices(values.shape)
        moves = scale.take(rows, mode="clip") + scale.take(columns, mode="clip")
        return np.where(real, values, 0.0) * moves
    if name not in ("A", "C"):
        sizes = np.where(
            real & (sizes == 0), np.median(sizes[sizes > 0]) if sizes.any() else 1.0, sizes
        )
    return sizes * rng.standard_normal(values.shape)


def _compare(
    name: str, derivative: float, rtol: float, forward: float, backward: float, noise: float
) -> Slope:
    def near(first: float, second: float) -> bool:
        return abs(first - second) <= rtol * max(abs(first), abs(second)) + noise

    if near(forward, backward):
        verdict = "ok" if near(derivative, (forward + backward) / 2) else "wrong"
    else:
        # Also where a step leaves the problem without a solution: no derivative exists there.
        verdict = "kink" if np.isfinite(derivative) else "wrong"
    return Slope(name, derivative, forward, backward, verdict)
