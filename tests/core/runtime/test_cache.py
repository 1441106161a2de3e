"""The host keeps the latest problem's state, and one budget bounds the rest."""

import gc
import os
import subprocess
import sys
import tracemalloc
from unittest import mock

import jax
import numpy as np
import pytest

from jax_dqp import clear_caches, solve_qp
from jax_dqp._core.runtime import cache
from jax_dqp._general.linalg import kkt
from jax_dqp._general.prepare import structure
from tests.problems import assert_close, bcoo, planted_sparse, solve_with_gradient

FILL = """
import resource, jax, numpy as np, scipy.sparse as sp, jax_dqp
from jax.experimental.sparse import BCOO
line = sp.diags([-1.0, 2.0, -1.0], [-1, 0, 1], (13, 13))
P = BCOO.from_scipy_sparse(sp.kronsum(sp.kronsum(line, line), line))
loss = lambda w: jax_dqp.solve_qp(P * w, np.ones(13**3), linear_solver="superlu").z.sum()
step, sizes = jax.jit(loss), []
for weight in np.linspace(1, 2, 30):
    step(weight).block_until_ready()
    sizes.append(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss)
print((sizes[-1] - sizes[1]) / 1e3)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="reads Linux's measure of memory")
def test_the_process_does_not_outgrow_the_budget_when_factors_fill():
    """Each step's factors take 5 MB, thirty times its matrix, and wait for a backward pass."""
    environment = {**os.environ, "JAX_DQP_CACHE_MB": "20", "MALLOC_ARENA_MAX": "1"}
    done = subprocess.run([sys.executable, "-c", FILL], env=environment, capture_output=True)
    assert not done.returncode, done.stderr
    assert float(done.stdout) < 60


@pytest.mark.parametrize("megabytes", [0, 3])
def test_older_solves_keep_no_more_than_the_budget_and_clearing_frees_all(monkeypatch, megabytes):
    problem = planted_sparse(n=1000)
    P, q, *constraints = problem.qp
    P = bcoo(P)
    step = jax.jit(lambda t: solve_qp(P * t, q * t, *constraints))
    expected = jax.block_until_ready((step(1.0), solve_with_gradient(P, q, *constraints)))

    def held():
        gc.collect()
        return tracemalloc.get_traced_memory()[0] / 1e6

    clear_caches()
    monkeypatch.setenv("JAX_DQP_CACHE_MB", str(megabytes))
    tracemalloc.start()
    try:
        jax.block_until_ready(step(3.0))
        latest = held()
        for t in np.linspace(2, 1, 16).tolist():
            found = jax.block_until_ready(step(t))
        assert megabytes / 3 - 0.1 <= held() - latest < megabytes + 0.3
        clear_caches()
        assert held() < 0.3
    finally:
        tracemalloc.stop()
    assert_close((found, solve_with_gradient(P, q, *constraints)), expected, 0.0)


@pytest.mark.parametrize("examples", [1, 4], ids=["one", "bundle"])
def test_the_backward_pass_rebuilds_nothing_even_with_no_budget(monkeypatch, examples):
    P, q, *constraints = planted_sparse(n=1000).qp
    monkeypatch.setenv("JAX_DQP_CACHE_MB", "0")
    layer = jax.vmap(lambda q: solve_qp(P, q, *constraints, linear_solver="qdldl").z)
    z, pullback = jax.vjp(layer, np.tile(q, (examples, 1)))
    z.block_until_ready()
    with (
        mock.patch.object(structure, "_analyse", wraps=structure._analyse) as analyse,
        mock.patch.object(kkt, "Saddle", wraps=kkt.Saddle) as factorise,
    ):
        kept = jax.block_until_ready(pullback(z))
        assert (analyse.call_count, factorise.call_count) == (0, 0)
        clear_caches()
        assert_close(jax.block_until_ready(pullback(z)), kept, 0.0)
        assert analyse.called and factorise.called


def test_the_least_recently_used_goes_first(monkeypatch):
    monkeypatch.setenv("JAX_DQP_CACHE_MB", "1")
    for tag in "abac":
        cache.cached(tag, [], lambda: (np.zeros(25_000), np.zeros(25_000)))
    assert [tag for tag in "abc" if cache.find(tag, [])] == ["a", "c"]


def test_a_bad_budget_is_named(monkeypatch):
    monkeypatch.setenv("JAX_DQP_CACHE_MB", "1GB")
    with pytest.raises(ValueError, match="JAX_DQP_CACHE_MB"):
        solve_qp([[1.0]], [1.0])


def test_arrays_with_the_same_sample_and_sum_are_told_apart():
    array = np.zeros(10_000)
    array[1] = 1.0
    assert cache.cached("tag", [array], lambda: np.array(1)) == 1
    assert cache.cached("tag", [array], lambda: np.array(2)) == 1
    array[1:3] = 0.0, 1.0
    assert cache.cached("tag", [array], lambda: np.array(3)) == 3


def test_values_that_a_whole_step_has_not_used_give_way_to_new_ones():
    def step(number):
        for tag in ("constant", number):
            cache.count_call()
            cache.cached(tag, [], lambda: np.zeros(100), of_values=True)
        cache.end_step()

    clear_caches()
    cache.cached("pattern", [], lambda: np.zeros(100))
    for number in range(6):
        step(number)
    kept = [tag for tag in ["pattern", "constant", *range(6)] if cache.find(tag, []) is not None]
    assert kept == ["pattern", "constant", 4, 5]
