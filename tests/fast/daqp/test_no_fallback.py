"""Common degenerate problems that DAQP and its polish finish without the general path."""

import jax
import numpy as np
import pytest
from scipy.optimize import linprog

from benchmarks import common, streams
from benchmarks.problems.application_workloads import routes
from jax_dqp import solve_qp
from jax_dqp._compat import enable_x64
from jax_dqp._fast.daqp import polish
from tests.fast.paths import answers, count_fallbacks
from tests.problems import assert_close, count_calls


def test_shortest_paths_in_float32(monkeypatch):
    grid = routes(0.0)
    costs, fallbacks = grid.draw(np.random.default_rng(0))["q"], count_fallbacks(monkeypatch)
    with enable_x64(False):
        found = jax.device_get(jax.vmap(lambda q: solve_qp(q=q, **grid.fixed))(costs))
    assert fallbacks() == (0, 0)
    paths = [linprog(q, A_eq=grid.fixed["A"], b_eq=grid.fixed["b"]).x for q in costs]
    np.testing.assert_allclose(found.z, paths, atol=1e-6)


def test_a_box_at_rest_on_its_face(monkeypatch):
    if common.data_folder("streams") is None:
        pytest.skip(f"{common.DATA_SETTING} does not name the data folder")
    contacts = streams.load(streams.RESTING)
    expected, _ = jax.device_get(answers(linear_solver="lapack")(contacts))
    fallbacks = count_fallbacks(monkeypatch)
    found, _ = jax.device_get(answers()(contacts))
    assert found.ok.all() and fallbacks() == (0, 0)
    assert_close(found.objective, expected.objective)


def test_a_zero_solution_under_an_ill_conditioned_P_needs_no_polish(monkeypatch):
    rng = np.random.default_rng(0)
    J, C = rng.normal(size=(12, 4)), rng.normal(size=(16, 12, 12))
    y = rng.uniform(0.5, 1.0, (16, 12)) * (np.arange(12) < 6)
    q = -np.einsum("bij,bi->bj", C, y)  # So z = 0 and y satisfy the KKT conditions.
    polished = count_calls(monkeypatch, polish, "_corrected")
    P, d = J @ J.T + 1e-6 * np.eye(12), 1.0 * (np.arange(12) >= 6)
    found = jax.device_get(jax.vmap(lambda q, C: solve_qp(P, q, C=C, d=d))(q, C))
    assert not found.z.any() and not polished
    np.testing.assert_allclose(found.mu, y, atol=1e-9)
