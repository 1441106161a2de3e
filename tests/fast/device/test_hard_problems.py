"""Ordinary problems that are degenerate or badly scaled, against HiGHS or a closed form."""

import jax
import numpy as np
import pytest
from scipy.optimize import linprog

from benchmarks.problems.application_workloads import routes
from jax_dqp import Status, solve_qp
from tests.problems import integer_problem


def solved(stacked, dtype, **shared):
    """The device's solutions of a batch, whose own arguments are `stacked`."""
    stacked, shared = jax.tree.map(lambda x: np.asarray(x, dtype), (stacked, shared))
    with jax.enable_x64(dtype == np.float64):
        solve = jax.vmap(
            lambda own: solve_qp(**{"P": None} | shared | own, solver="device", throw=False)
        )
        return jax.device_get(solve(stacked))


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
def test_a_flow_with_all_its_node_equations(dtype):
    grid, demands = routes(0.0, side=4, count=6), np.array([1, 2, 3, 5, 10, 0.3])[:, None]
    A, b, costs = grid.fixed["A"], grid.fixed["b"], grid.draw(np.random.default_rng(0))["q"]
    found = solved({"q": costs, "b": demands * b}, dtype, A=A, lb=0.0)
    paths = np.array([linprog(q, A_eq=A, b_eq=b).x for q in costs])
    assert found.ok.all()
    np.testing.assert_allclose(found.z, demands * paths, atol=1e-5)


def test_dispatch_with_linear_and_slightly_quadratic_costs():
    """The curvature is too slight to change the order of merit, so the cheapest units fill up."""
    curvatures = 10.0 ** -np.arange(3, 11)[:, None] * [0, 1, 0, 1, 0]
    costs, limits = [10, 20, 30, 40, 50], {"lb": 0.0, "ub": 100.0}
    found = solved({"P": curvatures}, np.float64, q=costs, A=np.ones((1, 5)), b=250.0, **limits)
    assert found.ok.all()
    np.testing.assert_allclose(found.z, np.tile([100, 100, 50, 0, 0], (8, 1)), atol=1e-8)
    np.testing.assert_allclose(found.lam, -30, rtol=1e-9)


def test_a_median_regression_with_a_feature_in_dollars():
    """Xw + u - v = y, with the residuals u, v ≥ 0 as the cost."""
    rng = np.random.default_rng(0)
    features = np.float32(rng.uniform(0.5, 2, (4, 15, 3)) * [1, 1, 2e5])
    y = np.float32(features @ [1, -2, 1e-5] + rng.standard_normal((4, 15)))
    A = np.array([np.hstack([X, np.eye(15), -np.eye(15)]) for X in features])
    q, lb = np.repeat([0, 1], [3, 30]), np.repeat([-np.inf, 0], [3, 30])
    found = solved({"A": A, "b": y}, np.float32, q=q, lb=lb)
    bounds = [(low, None) for low in lb]
    expected = [linprog(q, A_eq=M, b_eq=b, bounds=bounds).x[:3] for M, b in zip(A, y, strict=True)]
    assert found.ok.all()
    np.testing.assert_allclose(found.z[:, :3], expected, rtol=1e-3)


def test_fixed_sector_weights_that_add_up_to_the_budget():
    """In float32 they do so only to rounding. Each sector's two assets share its weight."""
    weights = np.random.default_rng(0).dirichlet([5, 5, 5], 16)
    budget = {"A": np.ones((1, 6)), "b": 1.0, "C": np.kron(np.eye(3), [1, 1]), "lb": 0.0}
    found = solved({"d": weights, "d_lower": weights}, np.float32, P=1.0, q=np.zeros(6), **budget)
    assert found.ok.all()
    np.testing.assert_allclose(found.z, np.repeat(weights / 2, 2, axis=1), rtol=1e-5)


def test_an_svm_whose_duals_grow_to_a_large_box():
    """The classes overlap. The primal objective at the duals' w and offset must equal theirs."""
    labels, boxes = np.resize([1.0, -1.0], 30), np.geomspace(30, 1e5, 48)
    X = np.random.default_rng(0).standard_normal((48, 30, 3)) * labels[:, None] + 0.3
    limits = {"A": labels[None], "b": 0.0, "lb": 0.0}
    found = solved({"P": X @ X.mT, "ub": boxes}, np.float64, q=-np.ones(30), **limits)
    w = X.mT @ found.z[..., None]
    hinge = np.maximum(1 - (X @ w)[..., 0] - found.lam * labels, 0)
    assert found.ok.all()
    primal = (w**2).sum(axis=(1, 2)) / 2 + boxes * hinge.sum(axis=1)
    np.testing.assert_allclose(primal, -found.objective, rtol=1e-7)


def test_a_float32_fit_with_more_nonnegative_weights_than_samples():
    """Rounding leaves P indefinite, and decides which of many equally good fits is the solution."""
    rng = np.random.default_rng(0)
    X = rng.uniform(0, 1, (64, 8, 20))
    y = np.einsum("eij,ej->ei", X, rng.uniform(0, 1, (64, 20)) * (rng.random((64, 20)) < 0.3))
    found = solved({"P": X.mT @ X, "q": -np.einsum("eij,ei->ej", X, y)}, np.float32, lb=0.0)
    assert found.ok.all()
    np.testing.assert_allclose(np.einsum("eij,ej->ei", X, found.z), y, atol=1e-4)


def test_a_ray_along_some_of_the_rows_is_proved_unbounded():
    """Steps towards it are cut short, so the last iterate still violates those rows."""
    rng = np.random.default_rng(0)
    rays, C, q = rng.uniform(0.1, 1, (48, 8, 1)), *np.split(rng.normal(size=(48, 7, 8)), [6], 1)
    C, q = -np.sign(C @ rays) * C, (-np.sign(q @ rays) * q)[:, 0]
    found = solved({"q": q, "C": C, "d": rng.uniform(0, 1, (48, 6))}, np.float64, lb=0.0)
    assert (found.status == Status.UNBOUNDED).all()


def test_a_linear_program_travels_to_a_far_limit():
    """z₁ rises to its bound, and the row makes z₂ follow."""
    limits = 10.0 ** np.arange(3, 10)
    found = solved({"ub": limits}, np.float64, q=[-2, 1], C=[[1, -1]], d=1.0, lb=0.0)
    assert found.ok.all()
    np.testing.assert_allclose(found.z, limits[:, None] - [0, 1], rtol=1e-12)


def test_a_ray_that_rounding_has_curved_is_never_solved():
    """In float32, P's null vector gets a curvature of about 1e-8, and so a minimum far away."""
    rng = np.random.default_rng(0)
    roots, q = rng.standard_normal((16, 5, 4)), rng.standard_normal((16, 5))
    found = solved({"P": roots @ roots.mT, "q": q}, np.float32)
    assert np.isin(found.status, [Status.UNBOUNDED, Status.INACCURATE]).all()
    assert (found.status == Status.UNBOUNDED).sum() > 8


def test_nearly_all_vertices_that_conflict_by_float32s_rounding_are_solved():
    """Most rows are tight, and rounded they leave no feasible point. About 2% stay unsolved."""
    drawn = [integer_problem(seed, decades=1) for seed in range(512)]
    examples = [dict(zip("PqAbCd", qp, strict=True), **box) for qp, box, _ in drawn]
    found = solved(jax.tree.map(lambda *x: np.stack(x), *examples), np.float32)
    optima = np.array([optimum for *_, optimum in drawn])
    assert found.ok.mean() > 0.965
    np.testing.assert_allclose(found.objective[found.ok], optima[found.ok], atol=1e-3, rtol=1e-4)


def test_a_condition_of_ten_billion_does_not_magnify_our_own_rounding():
    """The data are integers that float64 holds exactly, and so is the solution."""
    rng = np.random.default_rng(0)
    B, z = rng.integers(-9, 10, (16, 3, 8)), rng.integers(-99, 100, (16, 8))
    P = np.eye(8) + 30_000_001 * B.mT @ B
    found = solved({"P": P, "q": -np.einsum("eij,ej->ei", P, z)}, np.float64, lb=-200.0, ub=200.0)
    np.testing.assert_allclose(found.z, z, rtol=0, atol=1e-7)
