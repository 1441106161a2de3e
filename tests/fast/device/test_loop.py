"""The device's loop: how many passes it takes, and the packing of its state."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from benchmarks.problems.application_workloads import transport
from jax_dqp import solve_qp
from jax_dqp._fast.device import search
from jax_dqp._fast.linalg.ops import packed_loop


@pytest.fixture
def passes(monkeypatch):
    """Gains an entry at each pass. No program that was traced with it outlives the test."""
    seen, one_pass = [], search._pass

    def counted(*arguments):
        jax.debug.callback(lambda: seen.append(None))
        return one_pass(*arguments)

    monkeypatch.setattr(search, "_pass", counted)
    jax.clear_caches()
    yield seen
    jax.clear_caches()


def test_a_redundant_equality_costs_no_passes(passes):
    """Its multipliers never quite stop moving. Waiting for them would add a pass to most solves."""
    plans = transport(count=24)
    P, A, drawn = plans.fixed["P"], plans.fixed["A"], plans.draw(np.random.default_rng(0))

    def count(rows):
        passes.clear()
        with jax.enable_x64(True):
            for q, b in zip(drawn["q"], drawn["b"], strict=True):
                assert solve_qp(P, q, A[:rows], b[:rows], lb=0.0, solver="device").ok
        jax.effects_barrier()
        return len(passes)

    assert count(len(A)) == pytest.approx(count(len(A) - 1), abs=6)
    assert passes


def test_packing_keeps_each_array_in_its_place_and_only_stacks_small_ones():
    small, large = jnp.ones((2, 1, 3)), jnp.ones((2, 1, 600))
    start = {"a": small, "b": large, "c": 2 * small, "d": 2 * large, "n": jnp.zeros((2, 1, 1), int)}

    def step(x):
        swapped = {"a": x["c"], "c": x["a"] + x["c"], "b": x["d"], "d": x["b"] - x["d"]}
        return swapped | {"n": x["n"] + 1}

    def run(start):
        return packed_loop(lambda x: x["n"].max() < 3, step, start)

    jax.tree.map(np.testing.assert_array_equal, run(start), step(step(step(start))))
    [loop] = [x for x in jax.make_jaxpr(run)(start).eqns if x.primitive.name == "while"]
    assert sorted(x.aval.shape[0] for x in loop.outvars) == [1, 1, 1, 2]
