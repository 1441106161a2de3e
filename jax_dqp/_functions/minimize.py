"""`minimize_quadratic`: a QP that is written as functions of a pytree, on top of `solve_qp`.

Let z be the variables' leaves, flattened and joined. Once `degree.py` has proved the objective f
quadratic, and the equalities g and the inequalities h affine, their expansions at zero are exact:

    P = ∇²f(0),   q = ∇f(0),      A = ∂g(0),   b = -g(0),      C = ∂h(0),   d = -h(0).

These are ordinary JAX values, so derivatives flow through them to what the functions close over.
They are made and solved in float64, and only the solution is rounded to the variables' types.
"""

import dataclasses
import inspect
import math
from collections.abc import Callable, Mapping
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp

from jax_dqp._arguments import Arguments
from jax_dqp._core.plan import Plan
from jax_dqp._core.problem import HARD
from jax_dqp._core.rounding import rounding_of
from jax_dqp._crossing.float64 import float64_enabled, in_float64
from jax_dqp._crossing.sharding import varying_axes
from jax_dqp._crossing.types import DType, Either, PyTree
from jax_dqp._functions.expansion import expansions
from jax_dqp._functions.function import Function, as_invalid, traced
from jax_dqp._functions.program import evaluate
from jax_dqp._functions.trees import flattened, size_of, unflattened
from jax_dqp._options import check_flag
from jax_dqp._rules.failures import without_alarms
from jax_dqp._solution import Solution
from jax_dqp._solve import planned, solve_planned, solve_qp
from jax_dqp._status import QPError, Status

_SOFTENED = {"equalities": "A", "inequalities": "C", "bounds": "bounds"}


def minimize_quadratic(
    objective: Callable[[PyTree], PyTree],
    variables: PyTree,
    *,
    equalities: Callable[[PyTree], PyTree] | None = None,
    inequalities: Callable[[PyTree], PyTree] | None = None,
    lb: PyTree = None,
    ub: PyTree = None,
    warm_start: PyTree = None,
    elastic: PyTree = None,
    throw: bool = True,
    **options: Any,
) -> Solution:
    """Solves a convex quadratic program that is written as functions, differentiably.

        minimise objective(v)   subject to   equalities(v) = 0,   inequalities(v) ≤ 0,   lb ≤ v ≤ ub

    The solution has derivatives of every order in the bounds, and in whatever the functions close
    over. A large problem's sparsity is found from the functions' operations and constant indices.

    Args:
        objective: A quadratic function from the variables to a scalar. It must be convex where the
            equalities hold.
        variables: A pytree of floating arrays or of `jax.ShapeDtypeStruct`. Only their shapes and
            types count. The functions are called with a pytree like it.
        equalities: An affine function whose result, a pytree of arrays, must be zero.
        inequalities: An affine function whose result must be at most zero.
        lb: The lower bounds: a scalar, or a prefix of the variables' tree whose leaves broadcast
            to theirs. A leaf of None is no bound.
        ub: The upper bounds, in the same form.
        warm_start: An earlier `Solution` of such a problem, or a guess of the variables.
        elastic: A scalar ρ > 0 replaces both kinds of constraint by ρ times their ℓ1 violation.
            In `{"equalities": ρ, "inequalities": ρ, "bounds": ρ}` each ρ is a prefix of that
            function's result, or of the variables. An absent key, None or an infinite entry keeps
            those constraints hard.
        throw: Raise on failure. With False, a failed problem has its cause in `status`, NaN in
            its point, and a gradient of zero.
        options: The other options of `solve_qp`, such as `solver` and `smoothing`.

    Returns:
        A `Solution`. Its `z` and `mu_box` have the structure of the variables, `lam` that of the
        equalities' result, and `mu` and `active` that of the inequalities'. Those of an absent
        function are None. Its `objective` is `objective(z)`, so it has no penalty of `elastic`.

    Raises:
        QPError: If the problem was not solved. The status is `INVALID_INPUT` if a function is not
            written as a quadratic or an affine one, or closes over a NaN.
        ValueError, TypeError: For a mistake that shows before solving, such as a wrong shape.

    Examples:
        >>> solution = minimize_quadratic(
        ...     lambda v: (v["x"] - 3) ** 2 + (v["y"] - 1) ** 2,
        ...     {"x": 0.0, "y": 0.0},
        ...     inequalities=lambda v: {"total": v["x"] + v["y"] - 2},
        ... )
        >>> round(float(solution.z["x"]), 5), round(float(solution.mu["total"]), 5)
        (2.0, 2.0)
    """
    if matrices := options.keys() & set(Arguments._fields):
        raise TypeError(f"minimize_quadratic takes functions, and not {sorted(matrices)}.")
    call = inspect.signature(solve_qp).bind_partial(**options, throw=throw)
    call.apply_defaults()
    shapes = jax.eval_shape(lambda: jax.tree.map(jnp.zeros_like, variables))
    dtype = _floating_type(shapes)
    given = {"objective": objective, "equalities": equalities, "inequalities": inequalities}

    with without_alarms():
        f, g, h = (traced(name, function, shapes, dtype) for name, function in given.items())
        if fault := f.fault or g.fault or h.fault:
            if check_flag("throw", throw):
                raise QPError(Status.INVALID_INPUT, fault)
            f, g, h = map(as_invalid, (f, g, h))
        trees = {"z": shapes, "lam": g.shapes, "mu": h.shapes, "mu_box": shapes}
        vectors = _flat_options(lb, ub, warm_start, elastic, trees, dtype)
        leaves = jax.tree.leaves([f.closed_over, g.closed_over, h.closed_over, vectors, options])
        axes = varying_axes([x for x in leaves if isinstance(x, jax.Array)])
        arrays = expansions(f, g, h, call.arguments["solver"], axes)
        with float64_enabled(), jax.numpy_dtype_promotion("standard"):
            plan, wide, inputs = planned(call.arguments | vectors | arrays)

    plan = _with_rounding(plan, dtype, f)
    solution = solve_planned(plan, wide, inputs, call.arguments["forward_mode"], throw)
    with without_alarms():
        return in_float64(partial(_in_callers_form, f, trees, dtype), f.data, solution)


def _floating_type(shapes: PyTree) -> DType:
    """The widest type among the variables, which is that of the whole problem."""
    dtypes = [leaf.dtype for leaf in jax.tree.leaves(shapes)]
    if not size_of(shapes):
        raise ValueError("variables must hold at least one number.")
    if not all(jnp.issubdtype(dtype, jnp.floating) for dtype in dtypes):
        raise TypeError(f"variables must be real floating arrays, but have the types {dtypes}.")
    return jnp.result_type(*dtypes)


def _flat_options(
    lb: PyTree,
    ub: PyTree,
    warm_start: PyTree,
    elastic: PyTree,
    trees: dict[str, PyTree],
    dtype: DType,
) -> dict[str, Any]:
    """These arguments as `solve_qp` takes them. `trees` has the shapes of a solution's fields."""

    def flat(name: str, tree: PyTree, field: str, absent: float = 0.0) -> jax.Array | None:
        return None if tree is None else flattened(name, tree, trees[field], absent, dtype)

    if isinstance(elastic, Mapping):
        if not elastic.keys() <= _SOFTENED.keys():
            raise ValueError(f"elastic has the keys {list(elastic)}, not {list(_SOFTENED)}.")
        elastic = {
            block: flat(f'elastic["{key}"]', elastic[key], field, HARD)
            for (key, block), field in zip(_SOFTENED.items(), ("lam", "mu", "z"), strict=True)
            if key in elastic
        }
    if isinstance(warm_start, Solution):
        fields: dict[str, Any] = {
            name: flattened(f"warm_start.{name}", getattr(warm_start, name), like, 0.0, dtype)
            for name, like in trees.items()
        }
        warm_start = dataclasses.replace(warm_start, **fields)
    else:
        warm_start = flat("warm_start", warm_start, "z")
    bounds = {"lb": flat("lb", lb, "z", -math.inf), "ub": flat("ub", ub, "z", math.inf)}
    return bounds | {"warm_start": warm_start, "elastic": elastic}


def _with_rounding(plan: Plan, dtype: DType, objective: Function) -> Plan:
    """The matrices are in float64, but they carry the rounding of data in the variables' type.

    In a sum of squares that rounding is squared too, so its P counts as exact. In a form such as
    `x @ Q @ x`, P is as coarse as Q.
    """
    rounding = rounding_of(dtype)
    options = dataclasses.replace(
        plan.options,
        rounding=rounding,
        curvature_rounding=plan.options.curvature_rounding if objective.of_sums else rounding,
        output_limit=float(jnp.finfo(dtype).max),
    )
    return plan._replace(options=options)


def _in_callers_form(
    f: Function, trees: dict[str, PyTree], dtype: DType, data: list[Either], solution: Solution
) -> Solution:
    """With pytrees for the vectors, and f(z) for the objective, since ½ z'Pz + q'z could cancel."""
    has_point = solution.status <= Status.INACCURATE.value
    value = evaluate(f.program, data, jnp.where(has_point, solution.z, 0))[0]
    fields = {name: unflattened(getattr(solution, name), like) for name, like in trees.items()}
    fields["active"] = unflattened(solution.active, trees["mu"], cast=False)
    fields["objective"] = jnp.where(has_point, value, jnp.nan).astype(dtype)
    for name in ("primal_residual", "dual_residual", "duality_gap"):
        fields[name] = getattr(solution, name).astype(dtype)
    return dataclasses.replace(solution, **fields)
