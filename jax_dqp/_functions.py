"""`minimize_quadratic`: a QP that is written as functions of a pytree, on top of `solve_qp`.

Let z be the variables' leaves, flattened and joined. Once `_degree.py` has proved the objective f
quadratic, and the equalities g and the inequalities h affine, their expansions at zero are exact:

    P = ∇²f(0),   q = ∇f(0),      A = ∂g(0),   b = -g(0),      C = ∂h(0),   d = -h(0).

These are ordinary JAX values, so derivatives flow through them to what the functions close over.
"""

import dataclasses
import itertools
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from jax_dqp._arguments import Arguments, as_array
from jax_dqp._core.problem import HARD
from jax_dqp._crossing.sharding import vary, varying_axes
from jax_dqp._degree import degrees_of
from jax_dqp._options import DENSE_LIMIT, check_flag
from jax_dqp._rules.conditions import as_zero
from jax_dqp._rules.failures import without_alarms
from jax_dqp._rules.matrix import join
from jax_dqp._solution import Solution
from jax_dqp._solve import solve_qp
from jax_dqp._status import QPError, Status


class _Function(NamedTuple):
    """One of the caller's functions, traced as a map from z to one flat vector."""

    evaluate: Callable[[jax.Array], jax.Array]
    shapes: Any  # The pytree of its results, as shapes and types.
    closed_over: list[Any]
    fault: str  # Why it is not quadratic or affine as it must be, or "" if it is.


def minimize_quadratic(
    objective: Callable[[Any], Any],
    variables: Any,
    *,
    equalities: Callable[[Any], Any] | None = None,
    inequalities: Callable[[Any], Any] | None = None,
    lb: Any = None,
    ub: Any = None,
    warm_start: Any = None,
    elastic: Any = None,
    throw: bool = True,
    **options: Any,
) -> Solution:
    """Solves a convex quadratic program that is written as functions, differentiably.

        minimise objective(v)   subject to   equalities(v) = 0,   inequalities(v) ≤ 0,   lb ≤ v ≤ ub

    The solution has derivatives of every order in the bounds, and in whatever the functions close
    over. The matrices are dense: n variables and r rows may have n (n + r) ≤ 20,000,000.

    >>> solution = minimize_quadratic(
    ...     lambda v: (v["x"] - 3) ** 2 + (v["y"] - 1) ** 2,
    ...     {"x": 0.0, "y": 0.0},
    ...     inequalities=lambda v: {"total": v["x"] + v["y"] - 2},
    ... )
    >>> round(float(solution.z["x"]), 5), round(float(solution.mu["total"]), 5)
    (2.0, 2.0)

    Args:
        objective: A convex quadratic function from the variables to a scalar.
        variables: A pytree of floating arrays or of `jax.ShapeDtypeStruct`. Only their shapes and
            types count. The functions are called with a pytree like it.
        equalities: An affine function whose result, a pytree of arrays, must be zero.
        inequalities: An affine function whose result must be at most zero.
        lb: The lower bounds: a scalar, or a prefix of the variables' tree whose leaves broadcast
            to theirs. A leaf of None is no bound.
        ub: The upper bounds, in the same form.
        warm_start: An earlier `Solution` of such a problem, or a guess of the variables.
        elastic: A scalar ρ > 0 replaces both kinds of constraint by ρ times their ℓ1 violation.
            In `{"equalities": ρ, "inequalities": ρ}` each ρ is a prefix of that function's result,
            and an absent key, None or an infinite entry keeps those rows hard.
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
    """
    if matrices := options.keys() & set(Arguments._fields):
        raise TypeError(f"minimize_quadratic takes functions, and not {sorted(matrices)}.")
    shapes = jax.eval_shape(lambda: jax.tree.map(jnp.zeros_like, variables))
    dtype = _floating_type(shapes)
    given = {"objective": objective, "equalities": equalities, "inequalities": inequalities}

    def flat(name: str, tree: Any, like: Any, absent: float = 0.0) -> jax.Array | None:
        return None if tree is None else _flattened(name, tree, like, absent, dtype)

    with without_alarms():
        origin = jnp.zeros(_size(shapes), dtype)
        f, g, h = (_traced(name, function, shapes, origin) for name, function in given.items())
        # Inside `shard_map`, a gradient at a point that the devices share is summed over them. So
        # the origin must vary wherever the problem does.
        data = jax.tree.leaves([[x.closed_over for x in (f, g, h)], lb, ub, warm_start, elastic])
        if axes := varying_axes(
            [x for x in (*data, *options.values()) if isinstance(x, jax.Array)]
        ):
            origin = vary(origin, axes)
            f, g, h = (_traced(name, function, shapes, origin) for name, function in given.items())
        _check_shapes(len(origin), f, g, h)
        if fault := f.fault or g.fault or h.fault:
            if check_flag("throw", throw):
                raise QPError(Status.INVALID_INPUT, fault)
            f, g, h = map(_as_invalid, (f, g, h))

        P, q = _expansion(jax.grad(lambda z: f.evaluate(z)[0]), f.closed_over, origin)
        A, minus_b = _expansion(g.evaluate, g.closed_over, origin)
        C, minus_d = _expansion(h.evaluate, h.closed_over, origin)
        b, d = -minus_b, -minus_d
        lb, ub = flat("lb", lb, shapes, -math.inf), flat("ub", ub, shapes, math.inf)
        if isinstance(elastic, Mapping):
            if not elastic.keys() <= {"equalities", "inequalities"}:
                raise ValueError(
                    f'elastic has the keys {list(elastic)}, not "equalities" or "inequalities".'
                )
            elastic = {
                "A": flat('elastic["equalities"]', elastic.get("equalities"), g.shapes, HARD),
                "C": flat('elastic["inequalities"]', elastic.get("inequalities"), h.shapes, HARD),
            }
        trees = {"z": shapes, "lam": g.shapes, "mu": h.shapes, "mu_box": shapes}
        if isinstance(warm_start, Solution):
            fields: dict[str, Any] = {
                name: _flattened(f"warm_start.{name}", getattr(warm_start, name), like, 0.0, dtype)
                for name, like in trees.items()
            }
            warm_start = dataclasses.replace(warm_start, **fields)
        else:
            warm_start = flat("warm_start", warm_start, shapes)

    options |= {"warm_start": warm_start, "elastic": elastic, "throw": throw}
    solution = solve_qp(P, q, A, b, C, d, lb=lb, ub=ub, **options)
    with without_alarms():
        fields = {name: _unflattened(getattr(solution, name), like) for name, like in trees.items()}
        fields["active"] = _unflattened(solution.active, h.shapes, cast=False)
        return dataclasses.replace(solution, **fields, objective=_value(f, solution, A, C))


def _floating_type(shapes: Any) -> Any:
    """The widest type among the variables, which is that of the whole problem."""
    dtypes = [leaf.dtype for leaf in jax.tree.leaves(shapes)]
    if not _size(shapes):
        raise ValueError("variables must hold at least one number.")
    if not all(jnp.issubdtype(dtype, jnp.floating) for dtype in dtypes):
        raise TypeError(f"variables must be real floating arrays, but have the types {dtypes}.")
    return jnp.result_type(*dtypes)


def _traced(name: str, function: Any, variables: Any, origin: jax.Array) -> _Function:
    """Traces a function once, and checks its degree. None stands for one with no results."""
    if not callable(function) and (function is not None or name == "objective"):
        raise TypeError(f"{name} must be a function, not {type(function).__name__}.")

    def of_vector(z: jax.Array) -> Any:
        return None if function is None else function(_unflattened(z, variables))

    # An accelerator's default precision would leave P with errors large enough to be indefinite.
    with jax.default_matmul_precision("highest"):
        traced, shapes = jax.make_jaxpr(of_vector, return_shape=True)(origin)
    if function is not None and shapes is None:
        raise TypeError(f"{name} returned None.")
    kind, limit = ("quadratic", 2) if name == "objective" else ("affine", 1)
    fault = ""
    leaves = jax.tree.leaves_with_path(shapes)
    for (path, leaf), degree in zip(leaves, degrees_of(traced), strict=True):
        label = name + jax.tree_util.keystr(path)
        if leaf.dtype == bool or jnp.iscomplexobj(leaf):
            raise TypeError(f"{label} must be real, not {leaf.dtype}. For a <= b, return a - b.")
        if degree.bound > limit and not fault:
            fault = (
                f"{label} is not written as {'a' if limit == 2 else 'an'} {kind} function: "
                f"{degree.cause or 'it has degree 2'}. Write a square as x**2 and a squared norm "
                "as jnp.sum(x**2). For abs, maximum and the like, use from_cvxpy."
            )

    # A NaN makes the problem invalid, in `_expansion`. It is kept out of the arithmetic, where it
    # would turn that problem's zero gradient into NaN, and so spoil what its batch shares.
    constants = [jnp.where(jnp.isnan(x), 1, x) if _is_floating(x) else x for x in traced.consts]

    def evaluate(z: jax.Array) -> jax.Array:
        results = jax.core.eval_jaxpr(traced.jaxpr, constants, z)
        return join([z[:0], *(jnp.ravel(result).astype(z.dtype) for result in results)])

    shapes = jax.tree.map(lambda leaf: jax.ShapeDtypeStruct(leaf.shape, origin.dtype), shapes)
    return _Function(evaluate, shapes, list(traced.consts), fault)


def _is_floating(array: Any) -> bool:
    return jnp.issubdtype(jax.typeof(array).dtype, jnp.floating)


def _check_shapes(n: int, f: _Function, g: _Function, h: _Function) -> None:
    if getattr(f.shapes, "shape", None) != ():
        raise ValueError(
            f"objective must return a scalar, not {jax.tree.map(jnp.shape, f.shapes)}."
        )
    entries = n * (n + _size(g.shapes) + _size(h.shapes))
    if entries > DENSE_LIMIT:
        raise ValueError(
            f"minimize_quadratic makes dense matrices, and these would have {entries:,} entries, "
            f"where the limit is {DENSE_LIMIT:,}. Give solve_qp BCOO matrices, or use from_cvxpy."
        )


def _as_invalid(function: _Function) -> _Function:
    """A constant with the same shapes that closes over NaN, so its problem is `INVALID_INPUT`."""
    size = _size(function.shapes)
    return function._replace(evaluate=lambda z: jnp.zeros(size, z.dtype), closed_over=[math.nan])


def _expansion(
    affine: Callable[[jax.Array], jax.Array], closed_over: list[Any], origin: jax.Array
) -> tuple[jax.Array, jax.Array]:
    """M and c, where affine(z) = Mz + c. If the function closes over any NaN, c is NaN."""
    matrix, constant = jax.jacfwd(lambda z: (affine(z),) * 2, has_aux=True)(origin)
    for array in filter(_is_floating, closed_over):
        constant = jnp.where(jnp.isnan(array).any(), jnp.nan, constant)
    return matrix, constant


def _value(f: _Function, solution: Solution, A: jax.Array, C: jax.Array) -> jax.Array:
    """f(z), or NaN after a failure. In float32, ½ z'Pz + q'z + f(0) could cancel.

    Its derivative sends ∇f(z) back through the solve, where K⁻¹ would magnify the rounding in it.
    So the dual residual ∇f(z) + G'y, which is only that rounding, is taken out of the derivative.
    """
    has_point = solution.status <= Status.INACCURATE.value
    fields = solution.z, solution.lam, solution.mu, solution.mu_box
    z, lam, mu, mu_box = (jnp.where(has_point, field, 0) for field in fields)
    value, gradient = jax.value_and_grad(lambda z: f.evaluate(z)[0])(z)
    with jax.default_matmul_precision("highest"):
        residual = jnp.where(has_point, gradient + lam @ A + mu @ C + mu_box, 0)
    value -= jnp.sum(jax.lax.stop_gradient(residual) * as_zero(z))
    return jnp.where(has_point, value, jnp.nan)


def _size(shapes: Any) -> int:
    return sum(leaf.size for leaf in jax.tree.leaves(shapes))


def _flattened(name: str, prefix: Any, shapes: Any, absent: float, dtype: Any) -> jax.Array:
    """A prefix of the tree `shapes`, broadcast to it, as one vector. None stands for `absent`."""

    def broadcast(value: Any, subtree: Any) -> Any:
        array = jnp.asarray(as_array(name, absent if value is None else value), dtype)
        return jax.tree.map(lambda leaf: jnp.broadcast_to(array, leaf.shape).ravel(), subtree)

    try:
        parts = jax.tree.map(broadcast, prefix, shapes, is_leaf=lambda x: x is None)
    except ValueError as error:
        other = "a Solution" if name == "warm_start" else "a scalar"
        raise ValueError(
            f"{name} must be {other}, or a prefix of a tree with the shapes "
            f"{jax.tree.map(jnp.shape, shapes)}. A list counts as a tree, so wrap its numbers in "
            f"jnp.array. Use jax.vmap for a batch. {error}"
        ) from None
    return join([jnp.zeros(0, dtype), *jax.tree.leaves(parts)])


def _unflattened(vector: jax.Array, shapes: Any, cast: bool = True) -> Any:
    """The vector as a tree with these shapes and, if `cast`, these types."""
    leaves, tree = jax.tree.flatten(shapes)
    edges = list(itertools.accumulate(leaf.size for leaf in leaves))
    arrays = [
        part.reshape(leaf.shape).astype(leaf.dtype if cast else part.dtype)
        for part, leaf in zip(jnp.split(vector, edges[:-1]), leaves, strict=False)
    ]
    return jax.tree.unflatten(tree, arrays)
