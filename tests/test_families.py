"""On families of realistic small QPs, every route gives the reference answers and slopes.

docs/performance.md describes the files. `make families` runs this, and `make test` does not.
"""

from functools import partial
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from benchmarks import common
from jax_dqp import Status, solve_qp

ROUTES = ("eager", "jit", "device")

# By the precision's bits, and relative to the size of z or of the multipliers.
VALUE_TOLERANCE = {64: 1e-6, 32: 2e-3}
SLOPE_TOLERANCE = {64: 1e-3, 32: 2e-2}
LEAST_SIZE = 1e-9  # Stands in for the size of a z, or of multipliers, that are all zero.
LEAST_SLOPE = 1e-2  # Of that size: the scale against which a slope near zero is measured.

PLAINLY_INFEASIBLE = 1e-2  # A violation, relative to its row's scale, that no rounding explains.
LEAST_ENTRY = 1e-4  # Of z's largest entry: what each entry adds at least to a row's scale.
LEAST_SCALE = 1e-12  # For a row whose terms and limit are all zero.

ARGUMENTS = ("P", "q", "A", "b", "C", "d", "d_lower", "lb", "ub")
FOLDER = common.data_folder("families")
NAMES = sorted(path.stem for path in FOLDER.glob("*.npz")) if FOLDER else []

pytestmark = [
    pytest.mark.families,
    pytest.mark.skipif(not NAMES, reason=f"needs families/ in {common.DATA_SETTING}"),
]


class Family(NamedTuple):
    """Every array has a first axis of examples. x is z, followed by all the multipliers."""

    problems: dict[str, np.ndarray]
    directions: dict[str, np.ndarray]
    x: np.ndarray
    unique: np.ndarray  # The entries of x that all solutions share.
    slope: np.ndarray  # Of x along the directions, and NaN where there is none.
    answerable: np.ndarray


def load(name, bits):
    with np.load(FOLDER / f"{name}.npz") as file:
        problems = {key: file[key] for key in ARGUMENTS if key in file}
        directions = {key: file[f"{key}_direction"] for key in problems}
        references = (file[key] for key in ("x", "unique", "slope", f"answerable_{bits}"))
        return Family(problems, directions, *references)


def solve_one(problem, cotangents, solver="auto"):
    """The status, x, and the gradient of w·x in every argument for each w of `cotangents`."""

    def point(problem):
        found = solve_qp(**problem, solver=solver, throw=False)
        return jnp.concatenate([found.z, found.lam, found.mu, found.mu_box]), found.status

    x, pullback, status = jax.vjp(point, problem, has_aux=True)
    return status, x, jax.vmap(pullback)(cotangents.astype(x.dtype))[0]


def solve_all(route, problems, cotangents):
    """`solve_one` of each example, stacked."""
    if route == "eager":  # One at a time, since an eager batch would take the fast path.
        results = [
            solve_one({key: values[i] for key, values in problems.items()}, cotangents[i])
            for i in range(len(cotangents))
        ]
        return jax.tree.map(lambda *leaves: np.stack(leaves), *results)
    solve = partial(solve_one, solver={"jit": "auto", "device": "device"}[route])
    return jax.device_get(jax.jit(jax.vmap(solve))(problems, cotangents))


def is_plainly_infeasible(family, z):
    """A row's scale is taken at the reference point, so that a huge z cannot excuse itself."""
    problems, (count, n) = family.problems, z.shape
    reference = np.abs(family.x[:, :n])
    magnitudes = reference + LEAST_ENTRY * reference.max(axis=1, keepdims=True)
    infeasible = np.zeros(count, bool)
    for matrix, lower, upper in [("A", "b", "b"), ("C", "d_lower", "d")]:
        for name, sign in [(lower, -1), (upper, 1)]:
            if name in problems:
                rows, limit = problems[matrix], problems[name]
                violation = sign * ((rows * z[:, None]).sum(axis=2) - limit)
                terms = (np.abs(rows) * magnitudes[:, None]).sum(axis=2)
                scale = terms + np.abs(limit) + LEAST_SCALE
                infeasible |= (violation > PLAINLY_INFEASIBLE * scale).any(axis=1)
    return infeasible


def slopes_along(directions, gradients):
    """From gradients of shape (examples, cotangents, ...) to slopes, (examples, cotangents)."""
    products = (gradients[key] * direction[:, None] for key, direction in directions.items())
    return sum(product.reshape(*product.shape[:2], -1).sum(axis=2) for product in products)


def relative_errors(family, part, x, weights, slope):
    """Of the entries of x that `part` marks, and of `slope`, which is that of weights·x."""
    size = np.abs(family.x[:, part]).max(axis=1) + LEAST_SIZE
    error = np.where(family.unique & part, np.abs(x - family.x), 0).max(axis=1)
    known = np.nan_to_num(family.slope) * part
    slope_error = np.abs(slope - (weights * known).sum(axis=1))
    return error / size, slope_error / (np.linalg.norm(known, axis=1) + LEAST_SLOPE * size)


@pytest.fixture(autouse=True)
def forget_compiled_programs():
    """No two cases share a program, and together they would fill the memory."""
    yield
    jax.clear_caches()


@pytest.mark.parametrize("route", ROUTES)
@pytest.mark.parametrize("bits", [64, 32], ids="float{}".format)
@pytest.mark.parametrize("name", NAMES)
def test_a_family(name, bits, route):
    family = load(name, bits)
    n, index = family.problems["q"].shape[1], np.arange(family.x.shape[1])
    # Measured apart, since z and the multipliers have different units.
    parts = {"z": index < n, "multipliers": index >= n}
    weights = np.where(np.isfinite(family.slope), np.sin((1.0 + index) ** 2), 0)
    cotangents = np.stack([weights * part for part in parts.values()], axis=1)
    with jax.enable_x64(bits == 64):
        status, x, gradients = solve_all(route, family.problems, cotangents)
    assert x.dtype == f"float{bits}"

    solved = status == Status.SOLVED
    misses = {
        "SOLVED at an infeasible point": solved & is_plainly_infeasible(family, x[:, :n]),
        "not solved": family.answerable & ~solved,
    }
    slopes, judged = slopes_along(family.directions, gradients), family.answerable & solved
    for (label, part), slope in zip(parts.items(), slopes.T, strict=True):
        error, slope_error = relative_errors(family, part, x, weights, slope)
        # Negated, so that NaN is a miss.
        misses[f"wrong {label}"] = judged & ~(error <= VALUE_TOLERANCE[bits])
        misses[f"wrong slope of {label}"] = judged & ~(slope_error <= SLOPE_TOLERANCE[bits])
    examples = {kind: np.flatnonzero(miss).tolist() for kind, miss in misses.items() if miss.any()}
    assert not examples, f"These examples miss: {examples}"
