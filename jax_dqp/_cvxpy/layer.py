"""`from_cvxpy`, and the `Layer` that it returns. This file drives the front end's three steps.

`from_cvxpy` extracts a `Model` from the problem. The layer's first call in each floating type lays
that out as a `Program`. Every call then builds the QP, calls `solve_qp`, and reads the outputs.
"""

import dataclasses
import inspect
from collections.abc import Callable, Iterable, Mapping
from functools import cache, partial
from typing import Any, NamedTuple, TypeAlias

import jax
import numpy as np

from jax_dqp._arguments import as_array
from jax_dqp._crossing import sharding
from jax_dqp._crossing.types import DType, MatrixLike
from jax_dqp._cvxpy.evaluation import BuiltQP, build_nearby_qp, build_qp, read_outputs
from jax_dqp._cvxpy.model import Model
from jax_dqp._cvxpy.objective import Call, objective_value
from jax_dqp._cvxpy.one_sided import with_one_sided_derivatives
from jax_dqp._cvxpy.penalties import row_penalties, without_cvxpy_objects
from jax_dqp._cvxpy.program import QPData, Rows, lay_out
from jax_dqp._cvxpy.values import check_signs, check_values
from jax_dqp._solution import Solution
from jax_dqp._solve import solve_qp

# The arguments of `solve_qp` that state the problem. All its others are options of a layer too.
_PROBLEM_ARGUMENTS = {*QPData._fields, "d_lower"}


def from_cvxpy(
    problem: Any, parameters: Iterable[Any], outputs: Iterable[Any], **options: Any
) -> "Layer":
    """Turns a CVXPY problem into a pure, differentiable function of its parameters.

    CVXPY runs here, once, and the values stored in the problem are neither used nor changed. The
    layer itself is JAX code, which works under `jit`, `grad` and `vmap`.

    Args:
        problem: A `cvxpy.Problem` that follows the DPP rules and reduces to a QP or an LP.
        parameters: All of the problem's parameters, in the order in which the layer takes them.
        outputs: What the layer returns, in order. A variable gives its value, and a constraint its
            dual, with CVXPY's sign and shape.
        options: Those of `solve_qp`, without the limits. `elastic` softens only
            `problem.constraints`, and may also be a dictionary from constraints to penalties.

    Returns:
        A `Layer`. `layer(*values)` takes one array for each parameter, in that parameter's shape,
        and returns a tuple with one array for each output. Use `jax.vmap` for a batch.

    Raises:
        ValueError: If the problem is not DPP, needs a cone or has integer variables, or if the
            lists do not match it.
        TypeError: If an option is unknown, or an argument is of the wrong kind.
        ImportError: If CVXPY is missing.

    Examples:
        This layer projects a point onto the probability simplex:

        >>> import cvxpy as cp
        >>> import jax
        >>> import jax.numpy as jnp
        >>> x, point = cp.Variable(3, nonneg=True), cp.Parameter(3)
        >>> problem = cp.Problem(cp.Minimize(cp.sum_squares(x - point)), [cp.sum(x) == 1])
        >>> project = from_cvxpy(problem, parameters=[point], outputs=[x])
        >>> (nearest,) = project(jnp.array([1.0, 0.5, -1.0]))
        >>> print(nearest.round(3))
        [0.75 0.25 0.  ]
        >>> gradient = jax.grad(lambda value: project(value)[0][0])(jnp.array([1.0, 0.5, -1.0]))
        >>> print(gradient[:2].round(3))
        [ 0.5 -0.5]
    """
    _check_option_names(options)
    try:
        from jax_dqp._cvxpy.extraction import extract  # It imports CVXPY, which is optional.
    except ImportError as error:
        raise ImportError("from_cvxpy needs CVXPY: pip install 'jax-dqp[cvxpy]'") from error

    if "elastic" in options:
        options["elastic"] = without_cvxpy_objects(options["elastic"])
    return Layer(extract(problem, parameters, outputs), options)


class Layer:
    """A CVXPY problem as a differentiable function of its parameters. Make one with `from_cvxpy`.

    `layer(*values)` returns the outputs, and `layer.solve(*values, **options)` also returns the
    `Solution`. A layer keeps no reference to the problem, and can be pickled or copied.

    Examples:
        >>> import cvxpy as cp
        >>> x, goal = cp.Variable(), cp.Parameter()
        >>> layer = from_cvxpy(cp.Problem(cp.Minimize((x - goal) ** 2), [x <= 1]), [goal], [x])
        >>> (nearest,), solution = layer.solve(3.0, throw=False)
        >>> float(nearest), float(solution.objective)
        (1.0, 4.0)
    """

    def __init__(self, model: Model, options: Mapping[str, Any]) -> None:
        self._model, self._options = model, options
        self._stages = cache(partial(_make_stages, model))

    def __reduce__(self) -> tuple[Any, ...]:
        """Pickles the model and the options. The copy compiles again at its first call."""
        return Layer, (self._model, self._options)

    def __call__(self, *values: MatrixLike) -> tuple[jax.Array, ...]:
        """Solves the problem for one value of each parameter, and returns the outputs."""
        # The duals of a norm depend on its value, so the objective must be computed too.
        outputs, _ = self._solve(values, {}, with_value=self._model.norm is not None)
        return outputs

    def solve(self, *values: MatrixLike, **options: Any) -> tuple[tuple[jax.Array, ...], Solution]:
        """Like a call of the layer, but takes options and also returns the `Solution`.

        Args:
            values: One array for each parameter, in that parameter's shape.
            options: Those of `from_cvxpy`, which they override for this call.

        Returns:
            The tuple of outputs, and the `Solution`, for its `status` and as a `warm_start`. Its
            `objective` is the CVXPY problem's own value. Its other fields describe the QP that was
            solved, whose variables and rows are not those of the CVXPY problem.
        """
        _check_option_names(options)
        return self._solve(values, options, with_value=True)

    def _solve(
        self, given: Any, overrides: Mapping[str, Any], with_value: bool
    ) -> tuple[tuple[jax.Array, ...], Solution]:
        """Checks the values, builds the QP, solves it and reads the outputs."""
        model, options = self._model, {**self._options, **overrides}
        elastic = options.pop("elastic", None)
        values, dtype = check_values(model.parameters, given)
        if options.get("throw", True) is True:
            check_signs(model.parameters, values, _working_type(dtype))
        stages = self._stages(elastic is not None, dtype)
        if elastic is not None and model.norm is not None:
            raise ValueError(
                "With elastic, an objective that is a norm needs a cone, since the penalties are "
                "added to it. Square the norm, or leave elastic out."
            )
        if elastic is not None:
            options["elastic"] = row_penalties(elastic, model.user_constraints, stages.rows)
        qp = stages.build(values)
        results, solution = _solved(stages, with_value, qp, options)

        traced = {name: options.pop(name) for name in ("smoothing", "elastic") if name in options}
        # A failure of the nearby QP must not end a call whose own QP was solved.
        options |= {"throw": False, "forward_mode": True, "warm_start": None}

        def nearby(weights: Any, context: Any) -> _Results:
            *given, traced = context
            return _solved(stages, with_value, stages.nearby(weights, *given), options | traced)[0]

        context = (
            qp.entries,
            qp.lost,
            jax.lax.stop_gradient(solution.z),
            solution.degenerate,
            traced,
        )
        outputs, fields = with_one_sided_derivatives(results, qp, nearby, context)
        return outputs, dataclasses.replace(solution, **fields)


# The outputs, and by name the fields of the `Solution` that the caller may differentiate.
_Results: TypeAlias = tuple[tuple[jax.Array, ...], dict[str, Any]]


def _solved(
    stages: "_Stages", with_value: bool, qp: BuiltQP, options: Mapping[str, Any]
) -> tuple[_Results, Solution]:
    """Solves the QP, and reads the outputs. The problem's value is computed only if asked for."""
    arrays = {name: array for name, array in qp.data._asdict().items() if array is not None}
    # `solve_qp` stays outside the jitted stages, so that an eager call can raise a QPError.
    solution = solve_qp(**arrays, **options)
    if not with_value:
        return (stages.outputs(solution), {}), solution
    call = Call(qp, options.get("elastic") or {}, _returned_kappa(options))
    outputs, solution = stages.outputs_and_solution(call, solution)
    names = ("z", "lam", "mu", "mu_box", "objective")
    return (outputs, {name: getattr(solution, name) for name in names}), solution


class _Stages(NamedTuple):
    """The jitted functions that run before and after `solve_qp`, for one `Program`."""

    build: Callable[..., BuiltQP]
    nearby: Callable[..., BuiltQP]
    outputs: Callable[..., Any]
    outputs_and_solution: Callable[..., Any]  # Also puts the problem's value in the solution.
    rows: Rows


def _make_stages(model: Model, elastic: bool, dtype: DType) -> _Stages:
    """Lays the model out for outputs of the type `dtype`, with or without soft constraints."""
    working_type = _working_type(dtype)
    program = lay_out(model, elastic, in_float64=working_type == np.float64)
    build = partial(build_qp, program, model.parameters, working_type)
    nearby = partial(build_nearby_qp, program, working_type)
    outputs = partial(read_outputs, program.outputs, dtype)

    def outputs_and_solution(call: Call, solution: Solution) -> Any:
        value, dual_factor = objective_value(program.objective, call, solution)
        reported = dataclasses.replace(solution, objective=-value if model.maximise else value)
        return outputs(reported, dual_factor), reported

    return _Stages(
        _jit(build), _jit(nearby), _jit(outputs), _jit(outputs_and_solution), program.rows
    )


def _jit(function: Callable[..., Any]) -> Callable[..., Any]:
    """`jax.jit`, under the device mesh that the arguments are on, if they are on one.

    Outside that mesh, JAX refuses a scatter in a batch that is split over it. One example's arrays
    are first gathered whole on each device.
    """
    jitted = jax.jit(lambda *arrays: function(*sharding.gathered(arrays)))

    def on_mesh(*arrays: Any) -> Any:
        # The caller's matmul precision would round even float64 products.
        with sharding.mesh_of(arrays), jax.default_matmul_precision("highest"):
            return jitted(*arrays)

    return on_mesh


def _working_type(dtype: DType) -> DType:
    """The type in which the QP is built. Types narrower than float32 are widened to it."""
    return np.dtype(np.float64 if dtype.itemsize == 8 else np.float32)


def _returned_kappa(options: Mapping[str, Any]) -> Any:
    """The κ of the point that `solve_qp` returns: None without smoothing, 0 with `exact_value`."""
    kappa = as_array("smoothing", options.get("smoothing", 0.0))
    if isinstance(kappa, np.ndarray) and kappa == 0:
        return None
    return np.zeros((), np.float32) if options.get("exact_value") else kappa


def _check_option_names(options: Mapping[str, Any]) -> None:
    for name in options:
        if name not in _option_names():
            raise TypeError(
                f"{name} is not an option of a layer. Those are {', '.join(_option_names())}. "
                "Pass the parameters' values by position, and write limits in the CVXPY problem."
            )


@cache
def _option_names() -> list[str]:
    arguments = inspect.signature(solve_qp).parameters
    return [name for name in arguments if name not in _PROBLEM_ARGUMENTS]
