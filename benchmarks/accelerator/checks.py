"""Answers on the default back end, against those of the general path in float64 on the CPU.

Both use the same derivative rules, so the reference's gradients are held to its own differences.
Each row gives its largest errors, relative to each example's largest entry, or else raises.
"""

import contextlib
import itertools
import logging
from collections.abc import Callable, Iterator
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import export

from benchmarks.problems import kinds, medium
from benchmarks.problems.application_workloads import Arrays
from jax_dqp import Solution, Status, minimize_quadratic, solve_qp

HEADER = ["check", "error in z", "in multipliers", "in derivatives"]
# A product in TF32 has an error of 5e-4, which must not pass.
TOLERANCES = {"float64": 1e-6, "float32": 1e-4}
STEP, SLOPE_TOLERANCE = 1e-6, 1e-4  # For the differences.
GENERAL = {"solver": "piqp"}  # Naming a solver selects the general path.
MIXED = [
    *(kinds.clean, kinds.linear, kinds.absent_limits, kinds.costly_slack),
    *(kinds.repeated_rows, kinds.dependent_equalities, kinds.singular_with_one_solution),
    *(kinds.infeasible, kinds.unbounded),
]


class Case(NamedTuple):
    layer: Callable[..., Solution]  # From one example's arrays, and options of `solve_qp`.
    batch: Callable[[], Arrays]


@contextlib.contextmanager
def on_cpu() -> Iterator[None]:
    with jax.default_device(jax.devices("cpu")[0]), jax.enable_x64(True):
        yield


def in_type(dtype: str, function: Callable[..., Any], arrays: Any) -> Any:
    with jax.enable_x64(dtype == "float64"):
        return jax.device_get(function(jax.tree.map(lambda x: jnp.asarray(x, dtype), arrays)))


def loss_of(z: jax.Array) -> jax.Array:
    """It has no product of matrices, which an accelerator would round."""
    return jnp.sum(jnp.sin(z + jnp.arange(z.shape[-1], dtype=z.dtype)))


def answers(layer: Callable[..., Solution], **options: Any) -> Callable[[Arrays], Any]:
    def loss(arrays: Arrays) -> tuple[jax.Array, Solution]:
        solution = layer(arrays, **options, throw=False)
        return loss_of(jnp.where(solution.ok, solution.z, 0)), solution

    return jax.jit(jax.vmap(jax.value_and_grad(loss, has_aux=True)))


def error(what: str, found: Any, expected: Any, tolerance: float, counted: Any = True) -> float:
    """The largest among the `counted` examples of two trees. A NaN is an error."""
    found, expected = (
        np.concatenate([x.reshape(len(x), x[0].size) for x in jax.tree.leaves(tree)], axis=1)
        for tree in (found, expected)
    )
    errors = np.abs(found - expected).max(axis=1) / np.maximum(np.abs(expected).max(axis=1), 1.0)
    errors = np.where(counted, errors, 0.0)
    if not (errors <= tolerance).all():
        raise AssertionError(f"{what} of example {errors.argmax()} is off by {errors.max():.2g}")
    return float(errors.max())


@cache
def reference(case: Case) -> tuple[Solution, Arrays]:
    batch, solve, rng = case.batch(), answers(case.layer, **GENERAL), np.random.default_rng(0)
    change = {
        x: np.where(np.isfinite(y), y * rng.normal(size=y.shape), 0) for x, y in batch.items()
    }
    with on_cpu():
        ((ahead, _), _), ((behind, _), _), ((_, solution), gradients) = jax.device_get(
            [solve({x: y + t * change[x] for x, y in batch.items()}) for t in (STEP, -STEP, 0)]
        )
    slopes = sum((gradients[x] * y).reshape(len(y), -1).sum(axis=1) for x, y in change.items())
    regular = solution.ok & ~solution.degenerate
    assert regular.any(), "the reference has no regular example"
    error("the reference's slope", slopes, (ahead - behind) / (2 * STEP), SLOPE_TOLERANCE, regular)
    return solution, gradients


def agreement(case: Case, solver: str, dtype: str) -> list[float]:
    """Multipliers that are not unique, and the gradients that depend on them, are left out."""
    (expected, wanted), tolerance = reference(case), TOLERANCES[dtype]
    (_, found), gradients = in_type(dtype, answers(case.layer, solver=solver), case.batch())
    assert found.z.dtype == dtype, f"z is in {found.z.dtype}"
    statuses = [[Status(x).name for x in own.status] for own in (found, expected)]
    assert statuses[0] == statuses[1], "the statuses are {}, not {}".format(*statuses)
    unique = expected.ok & ~expected.degenerate
    multipliers = [(own.lam, own.mu, own.mu_box) for own in (found, expected)]
    in_gradients = (
        error("the gradient in q", gradients["q"], wanted["q"], tolerance),
        error("a gradient", gradients, wanted, tolerance, unique | ~expected.ok),
    )
    return [
        error("z", found.z, expected.z, tolerance, expected.ok),
        error("a multiplier", *multipliers, tolerance, unique),
        max(in_gradients),
    ]


def mixed_batch() -> Arrays:
    stacks = [kinds.stack_of(kind, 4, float) for kind in MIXED]
    return {name: np.concatenate([stack[name] for stack in stacks]) for name in stacks[0]}


def plain(arrays: Arrays, **options: Any) -> Solution:
    return solve_qp(**arrays, **options)


def soft_and_warm(arrays: Arrays, **options: Any) -> Solution:
    guess = jnp.clip(-arrays["q"], arrays["lb"], arrays["ub"])
    return solve_qp(**arrays, elastic={"C": 0.8}, warm_start=guess, **options)


def denoised(arrays: Arrays, **options: Any) -> Solution:
    def energy(x: jax.Array) -> jax.Array:
        return jnp.sum((x - arrays["q"]) ** 2) + jnp.sum(jnp.convolve(x, arrays["kernel"]) ** 2)

    return minimize_quadratic(energy, arrays["q"], lb=0.0, **options)


def signals() -> Arrays:
    rng = np.random.default_rng(0)
    return {"q": rng.normal(size=(2, 300)), "kernel": rng.normal(size=(2, 5))}


CONTROL = medium.control()
DENSE = {
    "a mixed batch": Case(plain, mixed_batch),
    "elastic and warm_start": Case(soft_and_warm, mixed_batch),
    "smoothing": Case(partial(plain, smoothing=0.05), mixed_batch),
}
SPARSE = {
    "BCOO": Case(
        lambda arrays, **options: solve_qp(**CONTROL.arguments(arrays), **options),
        lambda: CONTROL.draw(np.random.default_rng(0), 4),
    ),
    "minimize_quadratic": Case(denoised, signals),
}


def raises_its_message(solver: str) -> list[None]:
    solve = jax.jit(
        lambda b: solve_qp(1.0, jnp.zeros(2), jnp.ones((1, 2)), b, lb=0.0, solver=solver).z
    )
    logging.disable(logging.ERROR)  # JAX logs a callback's error before it raises it.
    try:
        in_type("float32", solve, -1.0)
    except Exception as raised:
        assert "status INFEASIBLE" in str(raised), f"the message was {raised}"
    else:
        raise AssertionError("nothing was raised")
    finally:
        logging.disable(logging.NOTSET)
    z = in_type("float32", solve, 1.0)  # The back end must still work.
    return [error("z", z[None], np.full((1, 2), 0.5), TOLERANCES["float32"]), None, None]


def _loss_of_q(dtype: str, **options: Any) -> tuple[Callable[[jax.Array], jax.Array], np.ndarray]:
    stack = kinds.stack_of(kinds.singular_with_one_solution, 1, dtype)
    problem = {name: x[0] for name, x in stack.items()}
    return lambda q: loss_of(solve_qp(**problem | {"q": q}, **options, throw=False).z), problem["q"]


def hessian(solver: str) -> list[Any]:
    """Against differences of the reference's gradient."""
    loss, q = _loss_of_q("float64", **GENERAL)
    with on_cpu():
        ends = jax.jit(jax.vmap(jax.grad(loss)))(
            q + STEP * np.vstack([np.eye(len(q)), -np.eye(len(q))])
        )
    expected = np.subtract(*np.split(np.asarray(ends), 2)) / (2 * STEP)
    found = in_type("float32", jax.jit(jax.hessian(_loss_of_q("float32", solver=solver)[0])), q)
    return [None, None, error("the Hessian", found[None], expected[None], TOLERANCES["float32"])]


def exported() -> list[Any]:
    loss, q = _loss_of_q("float64", **GENERAL)
    with on_cpu():
        expected = np.asarray(jax.jit(jax.grad(loss))(q))

    def run(q: jax.Array) -> jax.Array:
        gradient = jax.jit(jax.grad(_loss_of_q("float32", solver="device")[0]))
        return export.export(gradient)(q).call(q)

    found = in_type("float32", run, q)
    return [None, None, error("the gradient", found[None], expected[None], TOLERANCES["float32"])]


def rows(full: bool) -> dict[str, Callable[[], list[Any]]]:
    """The quick form takes each dense case once, and the solvers in turn."""
    solvers, dtypes = ["device", "auto"], ["float32", "float64"] if full else ["float32"]
    dense = itertools.product(DENSE, solvers) if full else zip(DENSE, itertools.cycle(solvers))
    found: dict[str, Callable[[], list[Any]]] = {
        f"{name}, {solver}, {dtype}": partial(agreement, (DENSE | SPARSE)[name], solver, dtype)
        for name, solver in [*dense, *((name, "auto") for name in SPARSE)]
        for dtype in dtypes
    }
    if full:
        case = SPARSE["minimize_quadratic"]
        found["minimize_quadratic, device, float32"] = partial(agreement, case, "device", "float32")
    for solver in solvers if full else ["auto"]:
        found[f"throw=True, {solver}"] = partial(raises_its_message, solver)
        found[f"a Hessian, {solver}"] = partial(hessian, solver)
    return found | {"an exported gradient, device": exported}
