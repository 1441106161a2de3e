"""`solve_qp`, which drives a call from its arguments to its `Solution`.

    1. `planned` checks the arguments, and separates the static `Plan` from the arrays.
    2. `posed` makes a `Problem` of the arrays.
    3. `_rules/autodiff.py` solves that on one of the paths, and attaches the derivatives.
    4. `_solve` splits the result into the fields of a `Solution`.

The last three are jitted together, so that eager calls compile once for each plan and shape.
"""

from collections.abc import Callable, Mapping
from functools import partial
from typing import Any, Literal, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from jax_dqp import _assemble, _paths
from jax_dqp._arguments import (
    Arguments,
    check_arguments,
    check_elastic,
    check_scalar,
    check_warm_start,
)
from jax_dqp._core.outcome import Outcome
from jax_dqp._core.plan import Lifting, Plan
from jax_dqp._core.problem import HARD, Guess, Layout, Problem
from jax_dqp._crossing import sharding
from jax_dqp._crossing.float64 import in_float64
from jax_dqp._crossing.jaxprs import is_staged
from jax_dqp._crossing.types import DType, Either, MatrixLike, Penalties, VectorLike
from jax_dqp._options import check_flag, check_options
from jax_dqp._rules import autodiff, conditions, failures
from jax_dqp._rules.elastic import with_penalties
from jax_dqp._rules.matrix import join
from jax_dqp._solution import Solution

# The arguments that become fields of `Options`.
_OPTIONS = (
    *("solver", "solver_options", "tol", "linear_solver"),
    *("active_tol", "normalize", "refine", "check_convexity"),
)


class Inputs(NamedTuple):
    """All the arguments of a call that JAX may trace. An option that is off is None."""

    arguments: Arguments
    smoothing: Either | None
    elastic: (
        Either | dict[str, Either] | None
    )  # A scalar, or the penalties of "A", "C" and "bounds".
    warm_start: Solution | Either | None  # A `Solution`, or a guess of z.


def solve_qp(
    P: MatrixLike | None,
    q: VectorLike,
    A: MatrixLike | None = None,
    b: VectorLike | None = None,
    C: MatrixLike | None = None,
    d: VectorLike | None = None,
    *,
    lb: VectorLike | None = None,
    ub: VectorLike | None = None,
    d_lower: VectorLike | None = None,
    solver: str | Callable[..., Any] = "auto",
    solver_options: Mapping[str, Any] | None = None,
    tol: float = 1e-6,
    linear_solver: str = "auto",
    active_tol: float | None = None,
    normalize: bool = False,
    refine: bool = True,
    check_convexity: bool = True,
    warm_start: Solution | VectorLike | None = None,
    smoothing: jax.typing.ArrayLike = 0.0,
    exact_value: bool = False,
    elastic: Penalties | None = None,
    forward_mode: bool = False,
    throw: bool = True,
) -> Solution:
    """Solves a convex quadratic program, differentiably.

        minimise ½ z'Pz + q'z   subject to   Az = b,   d_lower ≤ Cz ≤ d,   lb ≤ z ≤ ub

    There are n variables, p equalities and m inequalities. Each matrix is a dense array, a `BCOO`,
    a `BCSR` or a SciPy sparse matrix. A scalar in place of `b` or a limit serves every row. An
    upper limit of 1e20 or more is no limit, and so is a lower one of -1e20 or less. With the other
    sign, either makes the problem infeasible. Use `jax.vmap` for a batch.

    The arrays, `warm_start`, `smoothing` and `elastic` may be traced, and the solution has
    derivatives of every order in all but `warm_start`. The other options are static.

    Args:
        P: (n, n). All of it is read, and its symmetric part counts. That must be positive
            semidefinite in the directions that the hard equalities allow, which are the rows of `A`
            and any constraint with two equal limits. A vector of shape (n,) is a diagonal, a scalar
            is that multiple of the identity, and None makes a linear program. These never make a
            large problem dense.
        q: (n,).
        A: (p, n), or None for no equalities.
        b: (p,) or a scalar. It is given exactly when `A` is.
        C: (m, n), or None for no inequalities. It needs `d`, `d_lower` or both.
        d: (m,) or a scalar. The upper limits of Cz.
        lb: (n,) or a scalar. The lower bounds of z.
        ub: (n,) or a scalar. The upper bounds of z.
        d_lower: (m,) or a scalar. The lower limits of Cz.
        solver: "auto"; "device", which runs wholly in XLA, for accelerators and `jax.export`; a
            name from `available_solvers()`; or a function of host arrays `(P, q, A, b, C, d)`
            that returns `z` or `(z, lam, mu)`.
        solver_options: Settings for a named solver, or keywords for a function. They win over
            `tol`. For "device", `{"max_iter": k}` bounds the work.
        tol: The accuracy asked of a solver on the general path. It has no effect on the fast path,
            which small or dense problems take under `jit` or `vmap`, nor with "device": both
            always check at 1e-11. `diagnostics.explain_path` says which path a call takes.
        linear_solver: What solves the reduced KKT system: "auto", "iterative", "superlu",
            "qdldl", "lapack", "lstsq" or "pardiso". Naming one selects the general path.
        active_tol: A number selects the dQP paper's rule for the active set,
            `(Cz - d)_j ≥ -active_tol`. With `refine`, that is only where the corrections start. The
            default rule compares slacks with multipliers, and does not depend on scaling.
        normalize: Read `active_tol` as a distance to the constraint.
        refine: Correct the active set until the reduced system gives the exact solution. No other
            point is then `SOLVED`. With False, the solver's own is, at an error of `10 * tol`.
        check_convexity: Report a problem that is not convex. With False, a saddle may be `SOLVED`.
        warm_start: An earlier `Solution`, or a guess of z of shape (n,). It changes the time, and
            not the answer.
        smoothing: A scalar κ > 0 returns the point where each multiplier times its slack is κ,
            which has no kinks as a function of the data.
        exact_value: With `smoothing`, return the exact solution with the smoothed derivatives.
        elastic: A scalar ρ > 0 replaces the rows of `A` and `C` by ρ times their ℓ1 violation. In
            `{"A": ρ, "C": ρ, "bounds": ρ}` each ρ is a scalar or has the shape (p,), (m,) or (n,),
            and an absent key or an infinite entry keeps those constraints hard.
        forward_mode: Allow `jax.jvp` and `jax.jacfwd`.
        throw: Raise on failure. With False, a failed problem has its cause in `status`, NaN in
            its point, and a gradient of zero.

    Returns:
        A `Solution`, with the minimiser `z` of shape (n,), the multipliers `lam` (p,), `mu` (m,)
        and `mu_box` (n,), the `objective`, the `status` and the residuals. Its floating type is
        the widest among the problem's arrays. The solve itself is always in float64.

    Raises:
        QPError: If the problem was not solved. Under `jit`, JAX raises its own error with the
            same text.
        ValueError, TypeError: For a mistake that shows before solving, such as a wrong shape.

    Examples:
        >>> solution = solve_qp(1.0, jnp.array([-2.0, 1.0]), lb=0.0, ub=1.0)
        >>> solution.z.tolist(), solution.mu_box.tolist()
        ([1.0, 0.0], [1.0, -1.0])
    """
    return solve_planned(*planned(locals()), forward_mode, throw)


def solve_planned(
    plan: Plan, dtype: DType, inputs: Inputs, forward_mode: bool, throw: bool
) -> Solution:
    """The rest of `solve_qp`, after `planned`. The inputs may be float64 even if that is off."""
    forward_mode = check_flag("forward_mode", forward_mode)
    with sharding.mesh_of(inputs), failures.without_alarms():
        solution, message = _solve(plan, dtype, forward_mode, inputs)
        if plan.on_failure == "describe":
            status_was_known = failures.raise_if_failed(solution.status, message, throw)
            if throw and not status_was_known:
                # The call looked eager but is being compiled, so its callback must raise.
                solution, _ = _solve(plan._replace(on_failure="raise"), dtype, forward_mode, inputs)
    return solution


def planned(given: Mapping[str, Any]) -> tuple[Plan, DType, Inputs]:
    """Checks all of `solve_qp`'s arguments, which are `given` by name.

    Returns what is static, the floating type of the result, and what may be traced.
    """
    arguments, layout, dtype, rounding, curvature_rounding = check_arguments(given)
    smoothing: Either | None = check_scalar("smoothing", given["smoothing"], zero_allowed=True)
    if isinstance(smoothing, np.ndarray) and smoothing == 0:
        smoothing = None
    elastic = None if given["elastic"] is None else check_elastic(given["elastic"], layout)
    all_dense = _assemble.is_all_dense(arguments, layout)
    warm_start = check_warm_start(given["warm_start"], layout)
    if soft_bounds := isinstance(elastic, dict) and "bounds" in elastic:
        layout = Layout(layout.n, layout.p, layout.m + layout.n, boxed=False)
    lifting = None if elastic is None else _lifting(arguments, elastic, layout)
    options = check_options(
        layout if lifting is None else lifting.layout,
        layout=layout,
        **{name: given[name] for name in _OPTIONS},
        all_dense=all_dense,
        dtype=np.dtype(np.float64 if dtype.itemsize == 8 else np.float32),
        rounding=rounding,
        curvature_rounding=curvature_rounding,
        output_limit=float(jnp.finfo(dtype).max),
    )
    plan = Plan(
        options=options,
        lifting=lifting,
        limit_sides=_limit_sides(arguments),
        smoothing=_when_smoothed(smoothing),
        exact_value=check_flag("exact_value", given["exact_value"]) and smoothing is not None,
        on_failure=failures.on_failure(check_flag("throw", given["throw"])),
        soft_bounds=soft_bounds,
        eager=not is_staged(),
    )
    return plan, dtype, Inputs(arguments, smoothing, elastic, warm_start)


def _limit_sides(arguments: Arguments) -> tuple[int, ...]:
    """+1 if the caller gave `d` or `ub`, and -1 if `d_lower` or `lb`."""
    limits = {1: (arguments.d, arguments.ub), -1: (arguments.d_lower, arguments.lb)}
    return tuple(side for side, pair in limits.items() if any(x is not None for x in pair))


def _when_smoothed(smoothing: Either | None) -> Literal["never", "always", "traced"]:
    if smoothing is None:
        return "never"
    return "traced" if isinstance(smoothing, jax.Array) else "always"


def _lifting(arguments: Arguments, elastic: Either | dict[str, Either], layout: Layout) -> Lifting:
    """The slack variables that `elastic` calls for."""
    soft_blocks = elastic.keys() if isinstance(elastic, dict) else ("A", "C")
    limits = {1: arguments.d, -1: arguments.d_lower} if "C" in soft_blocks else {}
    sides = tuple(side for side, limit in limits.items() if limit is not None)
    if "bounds" in soft_blocks:
        sides = _limit_sides(arguments)
    return Lifting(layout, soft_A="A" in soft_blocks, sides=sides)


def posed(plan: Plan, inputs: Inputs) -> tuple[Problem, Guess | None]:
    """The problem and its warm start, in the form and the floating type that the paths take."""
    arguments, smoothing, elastic, warm_start = jax.tree.map(
        _assemble.unfolded, sharding.gathered(inputs)
    )
    layout, dtype = plan.callers_layout, plan.options.dtype
    problem = _assemble.as_problem(arguments, layout, dtype)
    if smoothing is not None:
        problem = problem._replace(smoothing=smoothing.astype(dtype))
    if elastic is not None:
        problem = problem._replace(elastic=_assemble.as_penalties(elastic, layout, dtype))
    if plan.soft_bounds:
        problem = _assemble.with_bounds_as_rows(problem, layout, plan.options.all_dense)
    elif (
        smoothing is not None and layout.m and arguments.lb is not None and arguments.ub is not None
    ):
        problem = _assemble.without_pinned_rows(problem, layout, plan.options.rounding)
    return problem, _assemble.as_guess(warm_start, problem, plan.options.layout)


@partial(jax.jit, static_argnums=(0, 1, 2))
def _solve(
    plan: Plan, dtype: DType, forward_mode: bool, inputs: Inputs
) -> tuple[Solution, jax.Array]:
    """The solution, and the bytes of a failure's message if the plan asks for them."""
    if dtype == jax.dtypes.canonicalize_dtype(dtype):
        return _solution(plan, dtype, forward_mode, inputs)
    # A derivative of `in_float64` repeats its function, so the solve is a call of its own.
    solve = partial(_paths.solve, plan=plan)
    outcome = in_float64(
        lambda x: solve(*sharding.alike(posed(plan, x))), jax.lax.stop_gradient(inputs)
    )
    return in_float64(partial(_solution, plan, dtype, True), inputs, outcome)


def _solution(
    plan: Plan,
    dtype: DType,
    forward_mode: bool,
    inputs: Inputs,
    found: Outcome | None = None,
) -> tuple[Solution, jax.Array]:
    """The same, from an outcome that has been `found` already, or else from a solve."""
    layout = plan.options.layout
    problem, guess = posed(plan, inputs)
    outcome = autodiff.differentiable_solve(problem, found or guess, plan, forward_mode)
    z, y = jnp.split(outcome.x, [layout.n])
    x = join([z, with_penalties(y, problem, outcome.side)])
    objective = conditions.objective(problem, outcome, layout)
    if plan.exact_value:  # The exact point's value, with the smoothed point's derivatives.
        x = outcome.exact_x + conditions.as_zero(x)

    def or_nan(values: jax.Array) -> jax.Array:
        return jnp.where(autodiff.has_point(outcome), values, jnp.nan).astype(dtype)

    z, lam, mu, mu_box = conditions.split(x, plan.callers_layout)
    if plan.soft_bounds:
        z = _within_hard_bounds(z, problem)
    z, lam, mu, mu_box = map(or_nan, (z, lam, mu, mu_box))
    primal_residual, dual_residual, duality_gap = outcome.residuals.astype(dtype)
    solution = Solution(
        z=z,
        lam=lam,
        mu=mu,
        mu_box=mu_box,
        objective=or_nan(objective),
        active=outcome.active[: len(mu)],
        status=outcome.status,
        degenerate=outcome.degenerate,
        primal_residual=primal_residual,
        dual_residual=dual_residual,
        duality_gap=duality_gap,
    )
    return solution, outcome.message


def _within_hard_bounds(z: jax.Array, problem: Problem) -> jax.Array:
    """As rows, bounds hold only to rounding, which a caller's `log(z)` would not forgive."""
    lower, upper, penalty = (x[-len(z) :] for x in (problem.lower, problem.upper, problem.elastic))
    clipped = jnp.where(penalty >= HARD, jnp.clip(z, lower, upper), z)
    return jax.lax.stop_gradient(clipped) + conditions.as_zero(z)
