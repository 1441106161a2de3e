"""Checks the static options of `solve_qp`, and gathers them in `Options`.

This runs while JAX traces. It also refuses a method that would make a large sparse problem dense.
"""

import copy
import importlib.util
import math
import numbers
import pickle
from collections.abc import Hashable, Mapping
from typing import Any

import jax

from jax_dqp._core.plan import DEVICE, Options
from jax_dqp._core.problem import Layout
from jax_dqp._core.runtime.settings import cache_budget, factor_limit
from jax_dqp._core.runtime.threads import thread_limit
from jax_dqp._general.linalg.factor import FACTORISATIONS, ITERATIVE
from jax_dqp._general.solvers import registry

# The most entries that we give a dense-only method when the input is sparse. They take 160 MB in
# float64, the method keeps several copies, and it takes seconds.
DENSE_LIMIT = 20_000_000
# The same for the device. It is lower because the device factorises a matrix of about that size
# for each example of a batch, at every step.
DEVICE_LIMIT = 500_000


def available_solvers() -> list[str]:
    """The installed solvers, by the names that `solve_qp` takes as `solver`.

    Examples:
        >>> "piqp" in available_solvers()
        True
    """
    return list(registry.installed())


def check_options(lifted: Layout, **fields: Any) -> Options:
    """The checked `Options`, from `fields` that have the same names and the caller's values.

    `lifted` has the sizes that a solver would see, which count the slack variables of `elastic`.
    """
    for name in ("normalize", "refine", "check_convexity"):
        fields[name] = check_flag(name, fields[name])
    fields["tol"] = _check_tolerance("tol", fields["tol"], zero_allowed=False)
    if fields["active_tol"] is not None:
        fields["active_tol"] = _check_tolerance(
            "active_tol", fields["active_tol"], zero_allowed=True
        )
    solver, settings = fields["solver"], fields["solver_options"]
    check_solver(solver)
    _check_linear_solver(fields["linear_solver"])
    if not isinstance(settings, Mapping | None):
        raise TypeError(f"solver_options must be a mapping, not {type(settings).__name__}.")
    if settings and solver == "auto":
        raise ValueError("solver_options belong to one solver: name it with solver=...")
    if isinstance(solver, str) and solver == DEVICE:
        _check_for_device(fields)
    elif not fields["all_dense"]:
        _refuse_if_too_large(lifted, solver, fields["linear_solver"])
    # Reading the environment's settings reports a bad one here, and not from inside a callback.
    thread_limit()
    cache_budget()
    factor_limit()

    # Compiled code keeps the options, so later changes to the caller's mapping must not reach it.
    settings = {k: v if _is_hashable(v) else copy.deepcopy(v) for k, v in (settings or {}).items()}
    fields["solver_options"] = settings
    return Options(**fields, solver_key=_solver_key(solver, settings))


def _solver_key(solver: object, settings: dict[str, Any]) -> tuple[Any, ...]:
    """Stands for the solver and its settings in the key of JAX's compilation cache.

    A setting's type is part of it, since 1, 1.0 and True are equal as keys but not to a solver.
    """
    values = [
        (name, type(value), value if _is_hashable(value) else pickle.dumps(value))
        for name, value in settings.items()
    ]
    return solver if _is_hashable(solver) else id(solver), *values


def check_flag(name: str, value: object) -> bool:
    if not isinstance(value, Hashable) or value not in (True, False):
        raise TypeError(f"{name} must be True or False; under jit, keep it static.")
    return bool(value)


def _check_tolerance(name: str, value: object, zero_allowed: bool) -> float:
    if not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a Python number; under jit, keep it static.")
    if not (0 < float(value) < math.inf or (zero_allowed and value == 0)):
        raise ValueError(f"{name} must be finite and positive, not {value}.")
    return float(value)


def _is_hashable(value: object) -> bool:
    try:
        hash(value)
    except TypeError:
        return False
    return True


def check_solver(solver: object) -> None:
    """Raises an error unless this is a function, "auto", "device" or an installed solver."""
    if callable(solver):
        return
    if not isinstance(solver, str):
        raise TypeError(f"solver must be a name or a function, not {type(solver).__name__}.")
    if solver in ("auto", DEVICE) or registry.is_installed(solver):
        return
    fault = "is unknown"
    if solver in registry.SETTINGS:
        fault = f"is not installed (its package is {registry.PACKAGES.get(solver, solver)})"
    raise ValueError(
        f"solver={solver!r} {fault}. Use 'auto', 'device' or one of {available_solvers()}."
    )


def _check_linear_solver(name: object) -> None:
    names = ["auto", ITERATIVE, *FACTORISATIONS]
    if not isinstance(name, str) or name not in names:
        raise ValueError(f"linear_solver={name!r} is unknown. Use one of {names}.")
    if name == "pardiso" and importlib.util.find_spec("pypardiso") is None:
        raise ValueError("linear_solver='pardiso' is not installed: pip install pypardiso.")


def _check_for_device(fields: dict[str, Any]) -> None:
    """Refuses a TPU, the options of the general path, and a sparse problem that is too large."""
    if jax.default_backend() == "tpu":
        raise ValueError(
            "solver='device' does not compile for a TPU, which has no true float64. "
            "Use solver='auto', which solves on the host."
        )
    if fields["linear_solver"] != "auto" or not fields["refine"]:
        raise ValueError(
            "solver='device' cannot take a linear_solver or refine=False, which belong to the "
            "general path. Use another solver."
        )
    for name, value in (fields["solver_options"] or {}).items():
        if name != "max_iter":
            raise ValueError(f"solver='device' has the option 'max_iter' only, not {name!r}.")
        if isinstance(value, bool) or not isinstance(value, numbers.Integral):
            raise TypeError("max_iter must be a Python integer; under jit, keep it static.")
        if not 0 < int(value) < 2**31 - 1:
            raise ValueError(f"max_iter must be positive and fit 32 bits, not {value}.")
    if not fields["all_dense"]:
        remedy = "'auto', or write P, A and C out as dense matrices"
        _refuse_above_limit("solver='device'", fields["layout"].dense_entries, remedy, DEVICE_LIMIT)


def _refuse_if_too_large(layout: Layout, solver: object, linear_solver: str) -> None:
    """For a sparse problem: refuses a named solver or factorisation that needs it dense."""
    n, p, m, _ = layout
    if isinstance(solver, str) and solver != "auto" and registry.is_dense_only(solver):
        _refuse_above_limit(f"solver={solver!r}", layout.dense_entries, "'auto' or 'piqp'")
    if linear_solver == "lapack":  # It factorises the reduced system, with up to n rows of C.
        _refuse_above_limit("linear_solver='lapack'", (n + p + min(m, n)) ** 2, "'auto'")


def _refuse_above_limit(choice: str, entries: int, remedy: str, limit: int = DENSE_LIMIT) -> None:
    if entries > limit:
        raise ValueError(
            f"{choice} needs dense matrices, and this sparse problem is too large for that: "
            f"{entries:,} entries, where the limit is {limit:,}. Use {remedy}."
        )
