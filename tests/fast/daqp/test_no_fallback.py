"""Common degenerate problems that DAQP and its polish finish without the general path."""

import jax
import numpy as np
import pytest
from scipy.optimize import linprog

from benchmarks import common, streams
from benchmarks.problems.application_workloads import routes
from jax_dqp import solve_qp
from jax_dqp._fast.daqp import polish
from tests.fast.paths import answers, count_fallbacks
from tests.problems import assert_close, count_calls


def test_shortest_paths_in_float32(monkeypatch):
    grid = routes(0.0)
    costs, fallbacks = grid.draw(np.random.default_rng(0))["q"], count_fallbacks(monkeypatch)
    with jax.enable_x64(False):
        found = jax.device_get(jax.vmap(lambda q: solve_qp(q=q, **grid.fixed))(costs))
    assert fallbacks() == (0, 0)
    paths = [linprog(q, A_eq=grid.fixed["A"], b_eq=grid.fixed["b"]).x for q in costs]
    np.testing.assert_allclose(found.z, paths, atol=1e-6)


@pytest.mark.parametrize("name", [streams.RESTING, "more_contacts"])
def test_a_box_at_rest_on_its_face(monkeypatch, name):
    folder = common.data_folder("streams")
    if folder is None:
        pytest.skip(f"{common.DATA_SETTING} does not name the data folder")
    contacts = dict(np.load(folder.parent / f"{name}.npz"))
    expected, _ = jax.device_get(answers(linear_solver="lapack")(contacts))
    fallbacks = count_fallbacks(monkeypatch)
    found, _ = jax.device_get(answers()(contacts))
    assert found.ok.all() and fallbacks() == (0, 0)
    assert_close(found.objective, expected.objective)


def test_multipliers_that_are_only_rounding_do_not_make_the_polish_cycle(monkeypatch):
    """A body on eight contact points with friction pyramids. The upper four carry no force."""
    rng, corners = np.random.default_rng(0), np.array(list(np.ndindex(2, 2, 2))) - 0.5
    J = np.vstack([np.hstack([np.eye(3), np.cross(np.eye(3), corner)]) for corner in corners])
    pyramid = np.array([[1, 0, -0.5], [0, 1, -0.5], [-1, 0, -0.5], [0, -1, -0.5], [0, 0, -1]])
    P, C = J @ J.T + 1e-6 * np.eye(24), np.kron(np.eye(8), pyramid)
    forces, lifts = rng.uniform(0.5, 2, (2, 200, 1))
    normal = np.tile([0, 0, 1.0], 8)
    upper = normal * np.repeat(corners[:, 2] > 0, 3)
    z = forces * (normal - upper)
    fallbacks = count_fallbacks(monkeypatch)
    found = jax.device_get(jax.vmap(lambda q: solve_qp(P, q, C=C, d=0.0))(lifts * upper - z @ P))
    assert fallbacks() == (0, 0)
    np.testing.assert_allclose(found.z, z, atol=1e-7)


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
