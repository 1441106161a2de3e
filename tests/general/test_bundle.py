"""A sparse batch gets what each example gets alone, and shares the work on its pattern."""

from functools import partial

import jax
import numpy as np
import pytest
import qdldl
from jax.experimental.sparse import BCOO

from benchmarks import medium
from benchmarks.problems.medium import control, variation
from jax_dqp import Status, clear_caches, solve_qp
from jax_dqp._general import single
from jax_dqp._general.solvers import handoff
from tests.general.reference import kkt_error
from tests.problems import assert_close, bcoo, count_calls, perturbed, planted_sparse, weights

P, Q, A, B, C, D = planted_sparse().qp
PATTERNS = {"P": bcoo(P), "A": bcoo(A), "C": bcoo(C)}
COUNT = 8


def one(own, **options):
    """The solution, and the gradients of w·z in every argument."""

    def loss(own):
        given = {
            name: BCOO((x, PATTERNS[name].indices), shape=PATTERNS[name].shape)
            for name, x in own.items()
            if name in PATTERNS
        }
        solution = solve_qp(**{**own, **given}, throw=False, **options)
        return jax.numpy.nansum(solution.z * weights(len(Q)).astype(solution.z.dtype)), solution

    return jax.grad(loss, has_aux=True)(own)[::-1]


ALONE, TOGETHER = jax.jit(one), jax.jit(jax.vmap(one))


def examples():
    lb = planted_sparse().z + np.where(np.arange(len(Q)) < 130, -1.0, 0.1)
    vectors = {"q": Q, "b": B, "d": D, "lb": lb}
    arrays = {**vectors, **{name: np.asarray(x.data) for name, x in PATTERNS.items()}}
    return {name: perturbed(x, COUNT) for name, x in arrays.items()}


def with_awkward_members(own):
    rows = np.asarray(PATTERNS["C"].indices[:, 0])
    own["C"][1, rows == 3], own["d"][1, 3] = 0.0, 1.0  # A masked row.
    own["A"][2, :3], own["b"][2, 0] = 0.0, -1e-17
    own["lb"][3], own["d"][3, 40:] = -1e12, np.inf
    own["A"][4, :3], own["lb"][4, :3] = 1.0, 50.0  # Infeasible.
    own["lb"][5, 100] = ALONE(jax.tree.map(lambda x: x[5], own))[0].z[100]  # A kink.
    return own


def with_invalid_members(own):
    own["P"][1] *= -1
    own["C"][2, 0] = own["q"][3, 0] = np.nan
    return own


@pytest.mark.parametrize(
    ("change", "dtype", "bundled"),
    [
        (dict, np.float64, COUNT),
        (dict, np.float32, COUNT),
        (with_awkward_members, np.float64, COUNT - 2),
        (with_invalid_members, np.float64, COUNT - 3),
    ],
)
def test_each_example_gets_its_own_answer(monkeypatch, change, dtype, bundled):
    own = jax.tree.map(dtype, change(examples()))
    alone = count_calls(monkeypatch, single, "solve")
    together = jax.block_until_ready(TOGETHER(own))
    assert len(alone) <= COUNT - bundled
    for index in range(COUNT):
        found, given = jax.tree.map(lambda x, index=index: x[index], (together, own))
        expected = ALONE(given)
        tolerance = 1e-9 if dtype == np.float64 else 1e-4
        assert found[0].status == expected[0].status
        assert_close(found[1], expected[1], tolerance)
        if found[0].status != Status.SOLVED:
            assert np.isnan(found[0].z).all()
            jax.tree.map(np.testing.assert_array_equal, found[0], expected[0])
        else:
            assert_close(found[0], expected[0], tolerance)
            for name, pattern in PATTERNS.items():
                given[name] = BCOO((given[name], pattern.indices), shape=pattern.shape).todense()
            assert kkt_error(given, found[0]) < tolerance


def test_examples_with_other_patterns():
    order = np.random.default_rng(0).permutation(C.nnz)
    shuffled = np.arange(2 * COUNT + 1) % 2 == 1
    pattern = PATTERNS["C"]
    values = np.where(shuffled[:, None], pattern.data[order], pattern.data)
    indices = np.where(shuffled[:, None, None], pattern.indices[order], pattern.indices)
    z = jax.vmap(lambda *parts: solve_qp(P, Q, A, B, BCOO(parts, shape=C.shape), D).z)(
        values, indices
    )
    assert_close(z, np.tile(planted_sparse().z, (len(z), 1)))


def test_a_degenerate_example_is_not_given_to_the_solver_twice(monkeypatch):
    own = with_awkward_members(examples())
    own["lb"][4] = -9.0
    calls = count_calls(monkeypatch, handoff, "run_solver")
    solution, _ = jax.vmap(partial(one, solver="piqp"))(own)
    assert solution.degenerate[5] and len(calls) == COUNT


class CountedSolver(qdldl.Solver):
    orderings = factorisations = 0

    def __init__(self, *arguments, **keywords):
        CountedSolver.orderings += 1
        super().__init__(*arguments, **keywords)

    def update(self, *arguments, **keywords):
        CountedSolver.factorisations += 1
        super().update(*arguments, **keywords)


@pytest.mark.parametrize("solver", ["auto", "qpalm"], ids=["in bundles", "one by one"])
def test_training_orders_once_and_the_backward_pass_factorises_nothing(monkeypatch, solver):
    family, rng = variation(1, 100), np.random.default_rng(0)
    solve = jax.vmap(lambda own: solve_qp(**family.arguments(own), solver=solver).z)
    clear_caches()
    monkeypatch.setattr(qdldl, "Solver", CountedSolver)
    jax.block_until_ready(solve(family.draw(rng, 70)))
    CountedSolver.orderings = 0
    z, pullback = jax.block_until_ready(jax.vjp(solve, family.draw(rng, 70)))
    CountedSolver.factorisations = 0
    gradient = jax.block_until_ready(pullback(z))
    assert CountedSolver.orderings == CountedSolver.factorisations == 0
    clear_caches()
    assert_close(pullback(z), gradient, 0.0)


def test_a_warm_closed_loop_seldom_calls_the_solver_after_its_first_step(monkeypatch):
    family = control(limit=0.6)
    drawn = family.draw(np.random.default_rng(0), 4)
    cold = jax.block_until_ready(medium.closed_loop(family, False, steps=6)(drawn))
    calls = count_calls(monkeypatch, handoff, "run_solver")
    assert_close(medium.closed_loop(family, True, steps=6)(drawn), cold)
    assert 4 <= len(calls) <= 6  # Of 24 solves.
