"""`solve_qp`: checks the arguments, calls the derivative rules, and builds the `Solution`."""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np

from jax_dqp import _assemble
from jax_dqp._arguments import (
    Arguments,
    check_arguments,
    check_elastic,
    check_scalar,
    check_warm_start,
)
from jax_dqp._compat import split_at
from jax_dqp._core.plan import Lifting, Plan
from jax_dqp._core.problem import Guess, Layout, Problem
from jax_dqp._crossing import sharding
from jax_dqp._options import check_flag, check_options
from jax_dqp._rules import autodiff, conditions, failures
from jax_dqp._rules.elastic import with_penalties
from jax_dqp._solution import Solution

Arrays: TypeAlias = tuple[Arguments, Any, Any, Any]  # With smoothing, elastic and warm_start.

# The arguments that become fields of `Options`.
_OPTIONS = (
    *("solver", "solver_options", "tol", "linear_solver"),
    *("active_tol", "normalize", "refine", "check_convexity"),
)


def solve_qp(
    P: Any,
    q: Any,
    A: Any = None,
    b: Any = None,
    C: Any = None,
    d: Any = None,
    *,
    lb: Any = None,
    ub: Any = None,
    d_lower: Any = None,
    solver: str | Callable[..., Any] = "auto",
    solver_options: Mapping[str, Any] | None = None,
    tol: float = 1e-6,
    linear_solver: str = "auto",
    active_tol: float | None = None,
    normalize: bool = False,
    refine: bool = True,
    check_convexity: bool = True,
    warm_start: Any = None,
    smoothing: Any = 0.0,
    exact_value: bool = False,
    elastic: Any = None,
    forward_mode: bool = False,
    throw: bool = True,
) -> Solution:
    """Solves a convex quadratic program, differentiably.

        minimise ½ z'Pz + q'z   subject to   Az = b,   d_lower ≤ Cz ≤ d,   lb ≤ z ≤ ub

    Each matrix is a dense array, a `BCOO`, a `BCSR` or a SciPy sparse matrix. `P` means its
    symmetric part. A limit is a vector or a scalar, and is no limit if its magnitude is 1e20 or
    more. Use `jax.vmap` for a batch.

    >>> solution = solve_qp(jnp.eye(2), jnp.array([-2.0, 1.0]), lb=0.0, ub=1.0)
    >>> solution.z.tolist(), solution.mu_box.tolist()
    ([1.0, 0.0], [1.0, -1.0])

    Args:
        solver: "auto"; "device", which runs wholly in XLA, for accelerators and `jax.export`; a
            name from `available_solvers()`; or a function of host arrays `(P, q, A, b, C, d)`
            that returns `z` or `(z, lam, mu)`.
        solver_options: Settings for a named solver, or keywords for a function. They win over
            `tol`. For "device", `{"max_iter": k}` bounds the work.
        tol: The accuracy asked of the solver.
        linear_solver: "auto", "superlu", "qdldl", "lapack", "lstsq" or "pardiso".
        active_tol: A number selects the rule `(Cz - d)_j ≥ -active_tol` for the active set. The
            default rule compares slacks with multipliers, and does not depend on scaling.
        normalize: Read `active_tol` as a distance to the constraint.
        refine: Correct the active set until the reduced system gives the exact solution.
        check_convexity: Report a `P` that is indefinite beyond rounding.
        warm_start: An earlier `Solution` or a guess of `z`. It changes the time, not the answer.
        smoothing: κ > 0 returns the point where each multiplier times its slack is κ.
        exact_value: With `smoothing`, return the exact solution with the smoothed derivatives.
        elastic: ρ > 0 replaces the rows of `A` and `C` by ρ times their ℓ1 violation. In
            `{"A": ρ, "C": ρ}` each ρ is a scalar or has one entry per row, and an absent key or
            an infinite entry keeps those rows hard.
        forward_mode: Allow `jax.jvp` and `jax.jacfwd`.
        throw: Raise on failure. With False, a failed problem has its cause in `status`, NaN in
            its point, and a gradient of zero.

    Raises:
        QPError: If the problem was not solved. Under `jit`, JAX raises its own error with the
            same text.
        ValueError, TypeError: For a mistake that shows before solving, such as a wrong shape.
    """
    plan, dtype, arrays = planned(locals())
    forward_mode = check_flag("forward_mode", forward_mode)
    with sharding.mesh_of(arrays), failures.without_alarms():
        solution, message = _solve(plan, dtype, forward_mode, arrays)
        if plan.on_failure == "describe":
            checked = failures.raise_if_failed(solution.status, message, throw)
            if throw and not checked:
                solution, _ = _solve(plan._replace(on_failure="raise"), dtype, forward_mode, arrays)
    return solution


def planned(given: Mapping[str, Any]) -> tuple[Plan, np.dtype[Any], Arrays]:
    """From `solve_qp`'s arguments by name: what is static, the result's type, and the rest."""
    arguments, layout, dtype, rounding, curvature_rounding = check_arguments(given)
    smoothing = check_scalar("smoothing", given["smoothing"], zero_allowed=True)
    if isinstance(smoothing, np.ndarray) and smoothing == 0:
        smoothing = None
    elastic = None if given["elastic"] is None else check_elastic(given["elastic"], layout)
    lifting = None if elastic is None else _lifting(arguments, elastic, layout)
    blocks = zip((arguments.P, arguments.A, arguments.C), layout, strict=False)
    options = check_options(
        layout if lifting is None else lifting.layout,
        layout=layout,
        **{name: given[name] for name in _OPTIONS},
        all_dense=all(block is None or block.indices is None or not rows for block, rows in blocks),
        dtype=np.dtype(np.float64 if dtype.itemsize == 8 else np.float32),
        rounding=rounding,
        curvature_rounding=curvature_rounding,
        output_limit=float(jnp.finfo(dtype).max),
    )
    limits = {1: (arguments.d, arguments.ub), -1: (arguments.d_lower, arguments.lb)}
    plan = Plan(
        options=options,
        lifting=lifting,
        limit_sides=tuple(s for s, xs in limits.items() if any(x is not None for x in xs)),
        smoothing="traced"
        if isinstance(smoothing, jax.Array)
        else "always"
        if smoothing
        else "never",
        exact_value=check_flag("exact_value", given["exact_value"]) and smoothing is not None,
        on_failure=failures.on_failure(check_flag("throw", given["throw"])),
        eager=not failures.is_staged(),
    )
    return (
        plan,
        dtype,
        (arguments, smoothing, elastic, check_warm_start(given["warm_start"], layout)),
    )


def posed(plan: Plan, arrays: Arrays) -> tuple[Problem, Guess | None]:
    arguments, smoothing, elastic, warm_start = sharding.gathered(arrays)
    layout, real = plan.options.layout, plan.options.dtype
    problem = _assemble.as_problem(_assemble.completed(arguments, layout, real))
    if smoothing is not None:
        problem = problem._replace(smoothing=smoothing.astype(real))
    if elastic is not None:
        problem = problem._replace(elastic=_assemble.as_penalties(elastic, layout, real))
    return problem, _assemble.as_guess(warm_start, problem, layout)


def _lifting(arguments: Arguments, elastic: Any, layout: Layout) -> Lifting:
    soft = elastic.keys() if isinstance(elastic, dict) else "AC"
    limits = {1: arguments.d, -1: arguments.d_lower}
    sides = tuple(side for side in limits if limits[side] is not None and "C" in soft)
    return Lifting(layout, "A" in soft, sides)


@partial(jax.jit, static_argnums=(0, 1, 2))
def _solve(
    plan: Plan, dtype: np.dtype[Any], forward_mode: bool, arrays: Arrays
) -> tuple[Solution, jax.Array]:
    (problem, guess), layout = posed(plan, arrays), plan.options.layout
    outcome = autodiff.differentiable_solve(problem, guess, plan, forward_mode)
    z, y = split_at(outcome.x, [layout.n])
    x = _assemble.join([z, with_penalties(y, problem, outcome.side)])
    objective = conditions.objective(problem, outcome, layout)
    if plan.exact_value:
        x = outcome.exact_x + conditions.as_zero(x)

    def or_nan(values: jax.Array) -> jax.Array:
        return jnp.where(autodiff.has_point(outcome), values, jnp.nan).astype(dtype)

    z, lam, mu, mu_box = map(or_nan, _assemble.split(x, layout))
    primal_residual, dual_residual, duality_gap = outcome.residuals.astype(dtype)
    solution = Solution(
        z=z,
        lam=lam,
        mu=mu,
        mu_box=mu_box,
        objective=or_nan(objective),
        active=outcome.active,
        status=outcome.status,
        degenerate=outcome.degenerate,
        primal_residual=primal_residual,
        dual_residual=dual_residual,
        duality_gap=duality_gap,
    )
    return solution, outcome.message
