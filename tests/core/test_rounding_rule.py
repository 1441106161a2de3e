"""In float32 every route solves the given problem, and repairs only what rounding has broken."""

from functools import cache, partial

import jax
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse as sp

from jax_dqp import QPError, Status, solve_qp
from tests.problems import assert_close, integer_problem

ROUTES = {"general": {"linear_solver": "lapack"}, "fast": {}, "device": {"solver": "device"}}
every_route = pytest.mark.parametrize("route", ROUTES)


@pytest.fixture(autouse=True)
def in_float32():
    with jax.enable_x64(False):
        yield


def stacked(problems):
    return jax.tree.map(lambda *arrays: np.array(arrays, np.float32), *problems)


def network(seed, load=50.0, angles=(-np.inf, np.inf), curvature=0.0):
    """Three buses with a generator each, and no reference bus. z is the outputs and the angles."""
    incidence = np.array([[1.0, -1, 0], [0, 1, -1], [1, 0, -1]])
    flows = np.random.default_rng(seed).uniform(500, 2000, (3, 1)) * incidence
    return {
        "P": np.diag(np.repeat([curvature, 0], 3)),
        "q": np.array([20.0, 30, 40, 0, 0, 0]),
        "A": np.hstack([-np.eye(3), incidence.T @ flows]),
        "b": np.full(3, -load),
        "C": np.hstack([np.zeros((3, 3)), flows]),
        "d": np.full(3, 500.0),
        "d_lower": np.full(3, -500.0),
        "lb": np.repeat([0, angles[0]], 3),
        "ub": np.repeat([100, angles[1]], 3),
    }


@cache
def dispatch(route):
    """The gradient in b of the second generator's output, and the solution."""

    def second(b, problem):
        solution = solve_qp(**{**problem, "b": b}, **ROUTES[route], throw=False)
        return solution.z[1], solution

    return jax.jit(jax.vmap(lambda problem: jax.grad(second, has_aux=True)(problem["b"], problem)))


@every_route
@pytest.mark.parametrize(
    "variant", [{}, {"angles": (-1e4, 1e4)}, {"angles": (0, np.inf)}, {"curvature": 0.01}], ids=str
)
def test_a_network_with_no_reference_bus_meets_its_loads(route, variant):
    gradient, found = dispatch(route)(stacked(network(seed, **variant) for seed in range(8)))
    assert found.ok.all() and found.primal_residual.max() < 0.02
    np.testing.assert_allclose(found.z[:, :3], np.tile([100, 50, 0], (8, 1)), atol=0.02)
    assert_close(found.objective, np.full(8, 3500 + 6250 * variant.get("curvature", 0)), 1e-4)
    assert_close(gradient, -np.ones((8, 3)), 1e-3)


@every_route
def test_rounding_does_not_supply_a_load_beyond_the_generators(route):
    _, found = dispatch(route)(stacked(network(seed, load=101.0) for seed in range(8)))
    assert (found.status == Status.INFEASIBLE).all()


def test_a_bundle_of_sparse_networks_with_many_islands():
    islands = [network(seed, curvature=0.01) for seed in range(20)]
    whole = {
        name: sp.block_diag(parts, "csr") if name in "PAC" else np.concatenate(parts)
        for name in islands[0]
        for parts in [[island[name] for island in islands]]
    }

    def second_outputs(b):
        z = solve_qp(**{**whole, "b": b}).z.reshape(20, 6)
        return z[:, 1].sum(), z[:, :3]

    loads = np.linspace(0.9, 1.1, 4)[:, None]
    gradient, outputs = jax.vmap(jax.grad(second_outputs, has_aux=True))(loads * whole["b"])
    np.testing.assert_allclose(outputs[..., 1], np.tile(150 * loads - 100, 20), atol=0.02)
    assert_close(gradient, -np.ones((4, 60)), 1e-3)


def test_a_z_that_the_data_make_large_is_left_as_it_is():
    """Each row's terms cancel, but q or a limit asks for a z of this size."""
    slopes = np.diff(np.eye(5), axis=0)
    signal = 1e5 + np.array([0.0, 1, 2, 3, 4])
    found = solve_qp(np.eye(5), -signal, C=slopes, d=0.5)
    np.testing.assert_array_equal(found.z, 1e5 + np.array([1, 1.5, 2, 2.5, 3]))
    wedge = np.array([[1, -1], [1, -1 - 2.0**-13]])
    assert_close(solve_qp(np.zeros((2, 2)), np.zeros(2), wedge, [0, -1]).z, np.full(2, 2.0**13))


def test_a_z_that_rounding_would_move_off_its_rows_is_not_solved():
    wedge = np.array([[1, -1], [1, -1 - 2.0**-17]])
    with pytest.raises(QPError, match=r"INACCURATE.*rounding it breaks them"):
        solve_qp(np.zeros((2, 2)), np.zeros(2), wedge, [0, -1])


@every_route
def test_a_slight_eigenvalue_of_an_exact_P_is_kept(route):
    """The dual of a trend filter. D D' is definite, with eigenvalues down to 1e-7 of its size."""
    D = np.diff(np.eye(53), 3, axis=0)
    y = np.cumsum(np.random.default_rng(0).standard_normal(53))

    def first(q, limit):
        z = solve_qp(D @ D.T, q, lb=-limit, ub=limit, **ROUTES[route]).z
        return z[0], z

    solve = jax.jit(jax.grad(first, has_aux=True))
    for limit in (1e4, 100.0):
        expected = scipy.optimize.lsq_linear(D.T, y, (-limit, limit), "bvls", max_iter=1000)
        gradient, z = solve(-D @ y, limit)
        assert np.abs(z - expected.x).max() < 1e-4 * np.abs(expected.x).max()
    free = expected.active_mask == 0
    assert_close(gradient[free], -np.linalg.inv((D @ D.T)[free][:, free])[0], 1e-3)


@pytest.mark.parametrize("route", list(ROUTES)[1:])
def test_the_routes_agree_on_which_rows_are_active(route):
    problems = stacked(integer_problem(seed, decades=1)[:2] for seed in range(64))
    solve = partial(solve_qp, throw=False)
    general, found = (
        jax.vmap(lambda qp, box, name=name: solve(*qp, **box, **ROUTES[name]))(*problems)
        for name in ("general", route)
    )
    # Rounding has made many of these infeasible, and the device repairs most of those, not all.
    assert general.ok.all() and found.ok.sum() >= (60 if route == "device" else 64)
    same_z = found.ok & (np.abs((found.z - general.z) / problems[1]["ub"]).max(axis=1) < 1e-5)
    assert same_z.sum() > 48
    np.testing.assert_array_equal(found.active[same_z], general.active[same_z])


@every_route
def test_the_objective_and_its_gradient_do_not_cancel(route):
    """The smoothest curve through (L, L + 1, L) bends as much at any level L."""
    D, A = np.diff(np.eye(21), 2, axis=0), np.eye(21)[[0, 10, 20]]
    solve = partial(solve_qp, D.T @ D, np.zeros(21), A, **ROUTES[route])
    levels = np.array([0, 1e3, 1e6])[:, None] + [0, 1, 0]
    value, gradient = jax.vmap(jax.value_and_grad(lambda b: solve(b).objective))(levels)
    np.testing.assert_allclose(value, 1 / 335, rtol=1e-5)
    np.testing.assert_allclose(gradient, np.tile([-1, 2, -1], (3, 1)) / 335, rtol=1e-4)
