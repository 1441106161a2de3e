"""Medium sparse problems finish in the first stage, and pay for their pattern only once."""

import os
import threading
from functools import cache
from unittest import mock

import jax
import numpy as np
import piqp
import pytest
import qdldl
import scipy.sparse as sp
from jax.experimental.sparse import BCOO

from benchmarks.problems import medium
from jax_dqp import Status, clear_caches, solve_qp
from jax_dqp._core.runtime.threads import run_all
from jax_dqp._general import repair
from jax_dqp._general.differentiate import inverse
from jax_dqp._general.solvers import handoff, stages
from tests.general.reference import kkt_error
from tests.problems import assert_close, count_calls, weights

FAMILIES = {
    "control": medium.control(),
    "bounded states": medium.control(limit=0.6),
    "portfolio": medium.portfolio(300, 10),
    "isotonic": medium.isotonic(200),
    "flows": medium.flows(10),
    "variation": medium.variation(8, 8),
}


@cache
def layer(name, **options):
    """From one example and a warm start to the gradients of w·z, and the solution."""

    def loss(own, start=None):
        solution = solve_qp(**FAMILIES[name].arguments(own), warm_start=start, **options)
        return solution.z @ weights(len(solution.z)), solution

    return jax.jit(jax.grad(loss, has_aux=True))


def draw(name, seed, count=None):
    drawn = FAMILIES[name].draw(np.random.default_rng(seed), count or 1)
    return drawn if count else jax.tree.map(lambda x: x[0], drawn)


def towards(own, other, share):
    return jax.tree.map(lambda x, y: x + share * (y - x), own, other)


@pytest.mark.parametrize("name", FAMILIES)
def test_the_first_stage_gives_the_solution_and_its_slope(monkeypatch, name):
    own, other, step = draw(name, 0), draw(name, 1), layer(name)
    alone = [count_calls(monkeypatch, *x) for x in [(repair, "solve"), (inverse, "of_one")]]
    gradient, solution = step(own)
    warm = step(own, step(towards(own, other, 0.01))[1])
    assert_close(warm, (gradient, solution), 1e-6)
    assert alone == [[], []]

    dense = {
        k: x.toarray() if sp.issparse(x) else x for k, x in FAMILIES[name].in_scipy(own).items()
    }
    assert kkt_error(dense, solution) < 1e-10
    assert solution.degenerate == (name in ("flows", "variation"))
    ahead, behind = (step(towards(own, other, share))[1].z for share in (1e-6, -1e-6))
    slope = sum(gradient[key] @ (other[key] - own[key]) for key in own)
    assert_close(slope, (ahead - behind) @ weights(len(ahead)) / 2e-6, 1e-5)


@pytest.mark.parametrize("name", FAMILIES)
def test_a_float32_batch_stays_in_its_bundle_and_is_right(monkeypatch, name):
    family, drawn = FAMILIES[name], draw(name, 0, 6)
    expected = jax.vmap(layer(name))(drawn)[1].z
    single = family._replace(fixed=jax.tree.map(np.float32, family.fixed))
    alone = count_calls(monkeypatch, repair, "solve")
    z = jax.vmap(lambda own: solve_qp(**single.arguments(own)).z)(jax.tree.map(np.float32, drawn))
    assert z.dtype == np.float32
    assert_close(z, expected, 1e-4)
    assert not alone


@pytest.mark.parametrize("name", FAMILIES)
def test_a_known_pattern_builds_no_matrix_and_sets_nothing_up(monkeypatch, name):
    step = layer(name)
    for seed in (0, 1):
        jax.block_until_ready(step(draw(name, seed)))
    own = draw(name, 2)
    built = [count_calls(monkeypatch, *x) for x in [(qdldl, "Solver"), (piqp, "SparseSolver")]]
    kinds = sp.csr_array, sp.csc_array, sp.csc_matrix
    built += [count_calls(monkeypatch, kind, "check_format") for kind in kinds]
    assert step(own)[1].ok
    # Where P is singular, QDLDL hands out its factors to show whether a pivot was zero.
    assert sum(map(len, built)) <= 2 * (name == "variation")


@pytest.mark.parametrize("name", ["bounded states", "portfolio", "flows", "variation"])
def test_no_bit_depends_on_earlier_calls(name):
    """With `refine=False` the result is the kept solver's own point."""
    for options in ({}, {"refine": False}):
        step, own = layer(name, throw=False, **options), draw(name, 0)
        clear_caches()
        first = jax.block_until_ready(step(own))
        for scale in (1.0, 1e4):  # The larger values make some of the problems infeasible.
            other = {key: x * scale ** (key in "bq") for key, x in draw(name, 1).items()}
            jax.block_until_ready(step(other))
            assert_close(step(own), first, 0.0)


def test_no_bit_depends_on_the_threads(monkeypatch):
    family, threads, results = medium.control(horizon=120), set(), []
    drawn = family.draw(np.random.default_rng(0), 14)
    step = jax.vmap(jax.grad(lambda own: solve_qp(**family.arguments(own)).z.sum()))
    real = inverse.of_bundle

    def watched(*arguments):
        threads.add(threading.current_thread().name)
        return real(*arguments)

    monkeypatch.setattr(inverse, "of_bundle", watched)
    for count in "13":
        monkeypatch.setenv("JAX_DQP_NUM_THREADS", count)
        clear_caches()
        results.append(jax.block_until_ready(step(drawn)))
        assert any("ThreadPool" in name for name in threads) == (count == "3")
    assert_close(*results, 0.0)


def test_a_batch_uses_every_core_of_a_large_machine():
    all_started = threading.Barrier(12, timeout=30)
    with mock.patch.object(os, "sched_getaffinity", lambda _: range(12), create=True):
        assert sorted(run_all(lambda _: all_started.wait(), range(12), 12)) == list(range(12))


def test_control_with_few_active_limits_needs_no_solver(monkeypatch):
    calls = count_calls(monkeypatch, handoff, "run_solver")
    solution = jax.vmap(layer("control"))(draw("control", 0, 8))[1]
    assert solution.mu_box.any() and not calls


def test_dependent_balances_get_the_potentials_of_least_norm():
    """Adding a constant to every node's multiplier changes nothing, so their mean must be zero."""
    lam = jax.vmap(layer("flows"))(draw("flows", 0, 4))[1].lam
    assert np.abs(lam.mean(axis=1)).max() < 1e-6 < np.abs(lam).mean()


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_cut_or_unbalanced_network_leaves_the_potentials_small_and_fails_alone(dtype):
    """Nodes that no flow reaches have potentials that are not unique."""
    drawn = draw("flows", 0, 12)
    drawn["b"][2, 0] += 1e-2
    drawn["b"][4:] = 0.0
    drawn["b"][4:, :3] = [-0.1, -0.2, 0.3]  # In float32 these do not add up to zero.
    family = FAMILIES["flows"]._replace(fixed=jax.tree.map(dtype, FAMILIES["flows"].fixed))
    solve = jax.vmap(lambda own: solve_qp(**family.arguments(own), throw=False))
    solution = solve(jax.tree.map(dtype, drawn))
    others = np.arange(12) != 2
    assert solution.status[2] == Status.INFEASIBLE and solution.ok[others].all()
    assert np.abs(solution.lam[others].mean(axis=1)).max() < 1e-3


def test_stages_are_used_in_any_order_of_the_variables(monkeypatch):
    given = FAMILIES["bounded states"].in_scipy(draw("bounded states", 0))
    expected = layer("bounded states")(draw("bounded states", 0))[1].z
    order = np.random.default_rng(0).permutation(len(expected))
    shuffled = {key: given[key][order] for key in ("q", "lb", "ub")}
    P, A = map(BCOO.from_scipy_sparse, (given["P"][order][:, order], given["A"][:, order]))
    solvers, real = [], piqp.SparseSolver
    monkeypatch.setattr(piqp, "SparseSolver", lambda: solvers.append(real()) or solvers[-1])
    clear_caches()
    # Without the polish, a point that was put back in the wrong order could not be mended.
    solution = solve_qp(P, A=A, b=given["b"], **shuffled, refine=False)
    assert_close(solution.z, expected[order], 1e-3)
    assert [x.settings.kkt_solver.name for x in solvers] == ["sparse_multistage"]


@pytest.mark.parametrize("name", ["portfolio", "isotonic", "flows", "variation"])
def test_other_problems_have_no_stages(name):
    patterns = FAMILIES[name].patterns
    assert stages.stage_order(patterns["P"], patterns.get("A", patterns.get("C"))) is None
