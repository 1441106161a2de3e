"""A problem with no minimum is not solved where the rounding in P happens to stop z."""

import numpy as np
import pytest
import scipy.sparse as sp

from jax_dqp import QPError, Status, solve_qp
from jax_dqp._general.certify import diagnosis
from tests.general import stencils
from tests.problems import count_calls


def floating_mesh(side, seed, uniform=False):
    """A Laplacian with no anchor, and a load that adds up to zero."""
    rng, eye, line = np.random.default_rng(seed), sp.eye_array(side), stencils.differences(side, 1)
    D = sp.vstack([sp.kron(line, eye), sp.kron(eye, line)])
    weights = np.ones(D.shape[0]) if uniform else rng.uniform(0.5, 2, D.shape[0])
    load = rng.normal(size=side**2)
    return D.T @ sp.diags_array(weights) @ D, load - load.mean()


def in_float32(P, q, **options):
    return solve_qp(P.astype(np.float32), np.float32(q), throw=False, **options)


@pytest.mark.parametrize("side", [9, 20, 70])
@pytest.mark.parametrize("units", ["equal", "different"])
def test_an_unbalanced_load_is_unbounded(side, units):
    for seed in range(4):  # Rounding leaves some of these definite, and some indefinite.
        P, q = floating_mesh(side, seed)
        unit = np.random.default_rng(seed).uniform(0.5, 2, len(q)) ** (units == "different")
        P = P * unit * unit[:, None]
        assert in_float32(P, (q + 0.01) * unit).status == Status.UNBOUNDED, seed
        assert in_float32(P, q * unit).ok, seed


def test_only_a_limit_in_its_way_stops_the_ray():
    P, q = floating_mesh(20, 0)
    assert in_float32(P, q - 0.01, lb=np.float32(0)).status == Status.UNBOUNDED
    stopped, exact = in_float32(P, q + 0.01, lb=np.float32(0)), solve_qp(P, q + 0.01, lb=0.0)
    np.testing.assert_allclose(stopped.z, exact.z, atol=1e-3)


def test_an_exactly_singular_mesh_needs_no_linear_program(monkeypatch):
    programs = count_calls(monkeypatch, diagnosis, "minimiser")
    P, q = floating_mesh(70, 0, uniform=True)
    assert in_float32(P, q + 0.01).status == Status.UNBOUNDED and not programs


def test_a_beam_that_float32_has_made_indefinite_is_inaccurate():
    qp = stencils.cantilever(400).qp
    P = qp["P"] - 2.0**-21 * sp.eye_array(400)
    with pytest.raises(QPError, match=r"INACCURATE.*float64"):
        solve_qp(P.astype(np.float32), np.float32(qp["q"]))


@pytest.mark.parametrize("angle", [0.0, 0.7])
@pytest.mark.parametrize("curvature", [-5e-6, -1e-10])
def test_a_slightly_indefinite_P_gives_no_maximum(curvature, angle):
    R = np.array([[np.cos(angle), -np.sin(angle)], [np.sin(angle), np.cos(angle)]])
    P, q = R @ np.diag([1, curvature]) @ R.T, R @ [0, 1e-3]
    assert solve_qp(P, q, throw=False).status == Status.UNBOUNDED
    in_a_strip = solve_qp(P, q, C=R.T[1:], d=1e3, d_lower=-1e3)
    np.testing.assert_allclose(R.T @ in_a_strip.z, [0, -1e3], atol=1e-6)
