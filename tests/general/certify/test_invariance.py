"""What should not matter does not, and every SOLVED holds in the caller's own units."""

import numpy as np
import pytest
import scipy.linalg

from jax_dqp import Status
from tests.general.reference import (
    both_paths,
    in_type,
    kkt_error,
    made_infeasible,
    solve,
    status_of,
    with_unique_solution,
)
from tests.problems import assert_close

SEEDS = range(21)
PRECISIONS = {np.float64: 1e-7, np.float32: 2e-3}


def far_limits(given, rng):
    def stand_in(limit):
        sizes = 10 ** rng.uniform(4, 19.9, rng.choice([1, len(limit)]))
        return np.where(np.isinf(limit), np.copysign(sizes, limit), limit)

    return {**given, **{name: stand_in(given[name]) for name in ("d_lower", "lb", "ub")}}, 1.0


def unused_variables(given, rng, count=9):
    """They outnumber the others. A curvature, a slope or a bound makes each one huge or tiny."""
    size, kind = 10 ** rng.uniform(-15, 15, count), rng.integers(4, size=count)
    extra = {
        "q": np.choose(kind, [-size, -1.0, size, 0.0]),
        "lb": np.choose(kind, [-np.inf, 0.0, 0.0, size]),
        "ub": np.choose(kind, [np.inf, size, np.inf, size]),
    }
    changed = {name: np.append(given[name], values) for name, values in extra.items()}
    changed |= {name: np.pad(given[name], [(0, 0), (0, count)]) for name in "AC"}
    return {**given, **changed, "P": scipy.linalg.block_diag(given["P"], np.diag(kind == 0))}, 1.0


def a_huge_neighbour(given, rng):
    """A variable that a limit makes huge shares one slack row with the others."""
    size = 10 ** rng.uniform(4, 12)
    slope, lb, ub = [(-1.0, 0.0, size), (1.0, size, np.inf)][rng.integers(2)]
    extra = {"q": slope, "lb": lb, "ub": ub, "d": 3 * size, "d_lower": -np.inf}
    changed = {name: np.append(given[name], value) for name, value in extra.items()}
    changed |= {"P": np.pad(given["P"], (0, 1)), "A": np.pad(given["A"], [(0, 0), (0, 1)])}
    changed["C"] = np.vstack([np.pad(given["C"], [(0, 0), (0, 1)]), np.ones(7)])
    return {**given, **changed}, 1.0


def rescaled(given, rng):
    x, a, c = (10 ** rng.uniform(-4, 4, len(given[name])) for name in "qbd")
    factors = {"P": np.outer(x, x), "q": x, "A": np.outer(a, x), "b": a, "C": np.outer(c, x)}
    factors |= {"d": c, "d_lower": c, "lb": 1 / x, "ub": 1 / x}
    return {name: given[name] * factors[name] for name in given}, x


def far_limits_rescaled(given, rng):
    return rescaled(far_limits(given, rng)[0], rng)


def rounding_noise(given, rng):
    """With an all-zero row of each kind, whose limits are noise too."""
    given = {**given, **{name: np.vstack([given[name], np.zeros(6)]) for name in "AC"}}
    noisy = {name: x * (1 + 2e-16 * rng.standard_normal(x.shape)) for name, x in given.items()}
    limits = {"b": 1e-16 * rng.standard_normal(), "d": -1e-16 * rng.random(), "d_lower": -np.inf}
    return {**noisy, **{name: np.append(noisy[name], x) for name, x in limits.items()}}, 1.0


CHANGES = [
    *(far_limits, unused_variables, a_huge_neighbour),
    *(rescaled, far_limits_rescaled, rounding_noise),
]


@both_paths
@pytest.mark.parametrize("dtype", PRECISIONS)
@pytest.mark.parametrize("change", CHANGES)
def test_the_answer_stays(change, dtype, linear_solver):
    for seed in SEEDS:
        given, z = with_unique_solution(seed)
        changed, scale = change(given, np.random.default_rng(seed))
        changed = in_type(changed, dtype)
        solution, _ = solve(changed, linear_solver)
        assert status_of(solution) == Status.SOLVED, seed
        assert_close(solution.z[:6] * scale, z, PRECISIONS[dtype])
        assert kkt_error(changed, solution) < 1e-2 * PRECISIONS[dtype], seed

        impossible = change(made_infeasible(given, 0.01), np.random.default_rng(seed))[0]
        if seed % 5 == 0:
            solution, _ = solve(in_type(impossible, dtype), linear_solver)
            assert status_of(solution) == Status.INFEASIBLE, seed


@both_paths
@pytest.mark.parametrize("change", [far_limits, unused_variables, a_huge_neighbour])
def test_the_gradient_stays(change, linear_solver):
    for seed in SEEDS[:12]:
        given, _ = with_unique_solution(seed)
        changed, _ = change(given, np.random.default_rng(seed))
        assert_close(solve(changed, linear_solver)[1][:6], solve(given, linear_solver)[1], 1e-7)
