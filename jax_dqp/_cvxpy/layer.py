"""`from_cvxpy`, and the layer that it gives."""

import dataclasses
import inspect
import re
from collections.abc import Callable, Iterable, Mapping
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import numpy as np

from jax_dqp._arguments import as_array
from jax_dqp._core.problem import Array
from jax_dqp._cvxpy.evaluation import arguments_of, outputs_of
from jax_dqp._cvxpy.model import Model
from jax_dqp._cvxpy.objective import Call, value_of
from jax_dqp._cvxpy.penalties import detached, penalties
from jax_dqp._cvxpy.program import lay_out
from jax_dqp._cvxpy.values import check_signs, check_values
from jax_dqp._rules import sharding
from jax_dqp._solution import Solution
from jax_dqp._solve import solve_qp

# We use its reductions, which change between minor versions. Before 1.9.3 they misplace the
# entries of a matrix that is made of parameters.
_FIRST_CVXPY, _UNTESTED_CVXPY = (1, 9, 3), (1, 10)
_INSTALL = "pip install 'jax-dqp[cvxpy]'"
_DATA = {"P", "q", "A", "b", "C", "d", "d_lower", "lb", "ub"}


def from_cvxpy(
    problem: Any, parameters: Iterable[Any], outputs: Iterable[Any], **options: Any
) -> "Layer":
    """Turns a CVXPY problem into a pure, differentiable function of its parameters.

    CVXPY runs here, once. `layer(*values)` takes one array for each parameter, and returns a tuple
    with one array for each output. Use `jax.vmap` for a batch.

    Args:
        problem: A DPP problem that reduces to a QP or an LP.
        parameters: All of the problem's parameters, in the order that the layer takes them.
        outputs: Variables, and constraints, which give their duals with CVXPY's sign and shape.
        options: Those of `solve_qp`. `elastic` softens only `problem.constraints`.

    Raises:
        ValueError: If the problem is not DPP, needs a cone or has integer variables, or if the
            lists do not match it.
    """
    _check_names(options)
    _require_cvxpy()
    from jax_dqp._cvxpy.extraction import extract

    if "elastic" in options:
        options["elastic"] = detached(options["elastic"])
    return Layer(extract(problem, parameters, outputs), options)


class Layer:
    """What `from_cvxpy` returns. It keeps no reference to the problem, and can be pickled."""

    def __init__(self, model: Model, options: Mapping[str, Any]) -> None:
        self._model, self._options = model, options
        self._halves = cache(partial(_halves, model))

    def __reduce__(self) -> tuple[Any, ...]:
        """Leaves the compiled functions behind."""
        return Layer, (self._model, self._options)

    def __call__(self, *values: Any) -> tuple[jax.Array, ...]:
        halves, call, solution = self._solve(values, {})
        if self._model.norm is None:  # The duals of a norm depend on its value.
            return halves.to_outputs(solution)
        return halves.to_outputs_and_solution(call, solution)[0]

    def solve(self, *values: Any, **options: Any) -> tuple[tuple[jax.Array, ...], Solution]:
        """The outputs, and the `Solution` of the QP, for its `status` and as a `warm_start`.

        `options` win over those of `from_cvxpy`. The `objective` is the problem's own value.
        """
        _check_names(options)
        halves, call, solution = self._solve(values, options)
        return halves.to_outputs_and_solution(call, solution)

    def _solve(self, values: Any, options: Mapping[str, Any]) -> tuple["_Halves", Call, Solution]:
        model, options = self._model, {**self._options, **options}
        elastic = options.pop("elastic", None)
        arrays, dtype = check_values(model.parameters, values)
        if options.get("throw", True) is True:
            check_signs(model.parameters, arrays, _working_type(dtype))
        halves = self._halves(elastic is not None, dtype)
        if elastic is not None and model.norm is not None:
            raise ValueError(
                "With elastic, an objective that is a norm needs a cone, since the penalties are "
                "added to it. Square the norm, or leave elastic out."
            )
        if elastic is not None:
            options["elastic"] = elastic = penalties(elastic, model.written, halves.rows)
        arguments, entries = halves.to_arguments(arrays)
        # Outside the compiled halves, an eager call can raise a QPError.
        solution = solve_qp(**arguments, **options)
        return halves, Call(entries, arguments, elastic or {}, _smoothing(options)), solution


class _Halves(NamedTuple):
    """The compiled functions before and after `solve_qp`."""

    to_arguments: Callable[..., Any]
    to_outputs: Callable[..., Any]
    to_outputs_and_solution: Callable[..., Any]
    rows: Mapping[str, Array]  # The model's rows in `A` and `C`.


def _halves(model: Model, elastic: bool, dtype: np.dtype[Any]) -> _Halves:
    real = _working_type(dtype)
    program = lay_out(model, elastic, in_float64=real == np.float64)

    def to_arguments(values: list[Any]) -> Any:
        return arguments_of(program, model.parameters, real, values)

    def to_outputs(solution: Solution, dual_factor: Any = None) -> Any:
        return outputs_of(program.outputs, dtype, solution, dual_factor)

    def to_outputs_and_solution(call: Call, solution: Solution) -> Any:
        value, dual_factor = value_of(program.cost, call, solution)
        solution = dataclasses.replace(solution, objective=-value if model.maximise else value)
        return to_outputs(solution, dual_factor), solution

    return _Halves(
        _compiled(to_arguments),
        _compiled(to_outputs),
        _compiled(to_outputs_and_solution),
        program.rows,
    )


def _compiled(function: Callable[..., Any]) -> Callable[..., Any]:
    """On the arrays' mesh, outside which JAX refuses a scatter in a batch that is split over it."""
    jitted = jax.jit(lambda *arrays: function(*sharding.gathered(arrays)))

    def on_mesh(*arrays: Any) -> Any:
        with sharding.mesh_of(arrays):
            return jitted(*arrays)

    return on_mesh


def _working_type(dtype: np.dtype[Any]) -> np.dtype[Any]:
    return np.dtype(np.float64 if dtype.itemsize == 8 else np.float32)


def _smoothing(options: Mapping[str, Any]) -> Any:
    kappa = as_array("smoothing", options.get("smoothing", 0.0))
    if isinstance(kappa, np.ndarray) and kappa == 0:
        return None
    return np.zeros((), np.float32) if options.get("exact_value") else kappa


def _check_names(options: Mapping[str, Any]) -> None:
    for name in options:
        if name not in _option_names():
            raise TypeError(
                f"{name} is not an option of a layer. Those are {', '.join(_option_names())}. "
                "Pass the parameters' values by position, and write limits in the CVXPY problem."
            )


@cache
def _option_names() -> list[str]:
    return [name for name in inspect.signature(solve_qp).parameters if name not in _DATA]


def _require_cvxpy() -> None:
    try:
        import cvxpy
    except ImportError as error:
        raise ImportError(f"from_cvxpy needs CVXPY: {_INSTALL}") from error
    version = tuple(map(int, re.findall(r"\d+", cvxpy.__version__)[:3]))
    if not _FIRST_CVXPY <= version < _UNTESTED_CVXPY:
        first, untested = (".".join(map(str, x)) for x in (_FIRST_CVXPY, _UNTESTED_CVXPY))
        raise ImportError(
            f"from_cvxpy needs cvxpy>={first},<{untested}, not {cvxpy.__version__}: {_INSTALL}"
        )
