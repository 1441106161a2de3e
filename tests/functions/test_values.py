"""The matrices are those of the function's values, and lose nothing to float32."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.ad_checkpoint import checkpoint_name

from jax_dqp import QPError, Status, minimize_quadratic
from tests.problems import assert_close

YEARS = np.linspace(2015, 2020, 50, dtype=np.float32)
LEVELS = (0.6 * (YEARS - 2015) + np.random.default_rng(0).normal(0, 0.1, 50)).astype(np.float32)


def slope(x, y, **options):
    return minimize_quadratic(
        lambda v: jnp.sum((v[0] * x + v[1] - y) ** 2), jnp.zeros(2), **options
    ).z[0]


def slope_by_formula(x, y):
    return (x - x.mean()) @ y / jnp.sum((x - x.mean()) ** 2)


@pytest.mark.parametrize("route", ["eager", "jitted", "device"])
def test_a_line_is_fitted_to_years_in_float32(route):
    expected = jax.value_and_grad(slope_by_formula, (0, 1))(
        YEARS.astype(float), LEVELS.astype(float)
    )
    fit = jax.value_and_grad(
        partial(slope, solver="device" if route == "device" else "auto"), (0, 1)
    )
    with jax.enable_x64(False):
        found = (fit if route == "eager" else jax.jit(fit))(YEARS, LEVELS)
    assert_close(found, expected, 1e-6)


def test_the_gradient_of_a_mesh_energy_in_float32():
    """With so few anchors, L'L has a condition number of about 1e8."""
    n = 400
    w, y = np.float32(1 + np.cos(np.arange(n - 1)) / 2), np.float32(np.sin(np.arange(n) / 70))

    def loss(w):
        def energy(x):
            return jnp.sum(jnp.diff(w * jnp.diff(x)) ** 2) + jnp.sum((x - y)[::133] ** 2)

        return jnp.sum(minimize_quadratic(energy, jnp.zeros(n, w.dtype)).z ** 2)

    def exact(w):
        L = jnp.diff(w[:, None] * jnp.diff(jnp.eye(n), axis=0), axis=0)
        anchors = np.arange(n) % 133 == 0
        return jnp.sum(jnp.linalg.solve(L.T @ L + np.diag(anchors), anchors * y) ** 2)

    expected = jax.grad(exact)(w.astype(float))
    with jax.enable_x64(False):
        found = jax.jit(jax.grad(loss))(w)
    assert np.abs(found - expected).max() < 1e-5 * np.abs(expected).max()


@pytest.mark.parametrize("seed", range(4))
def test_a_singular_float32_matrix_is_still_singular(seed):
    factor = np.random.default_rng(seed).normal(size=(4, 3)).astype(np.float32)
    Q = factor @ factor.T
    with jax.enable_x64(False):
        solution = minimize_quadratic(lambda x: x @ Q @ x - 2 * Q[0] @ x, jnp.zeros(4))
    assert solution.degenerate and np.abs(solution.z).max() < 10
    assert_close(Q @ solution.z, Q[0], 1e-5)


def test_a_load_that_is_balanced_to_rounding_needs_no_anchor():
    load = np.random.default_rng(0).normal(size=30).astype(np.float32)
    with jax.enable_x64(False):
        solve = partial(minimize_quadratic, variables=jnp.zeros(30), throw=False)
        balanced, tilted = (
            solve(lambda x, f=f: jnp.sum(jnp.diff(x) ** 2) / 2 - f @ x)
            for f in (load - load.mean(), load)
        )
    assert balanced.ok and balanced.degenerate and tilted.status == Status.UNBOUNDED
    assert_close(np.diff(balanced.z), -np.cumsum(load - load.mean())[:-1], 1e-4)


def test_a_custom_derivative_does_not_move_the_minimiser_and_still_serves_a_constant():
    halved = jax.custom_jvp(lambda x: x)
    halved.defjvp(lambda primals, tangents: (primals[0], tangents[0] / 2))
    reversed_ = jax.custom_vjp(lambda x: x)
    reversed_.defvjp(lambda x: (x, None), lambda _, cotangent: (-cotangent,))

    def minimiser(goal):
        return minimize_quadratic(
            lambda x: (halved(x) - halved(goal)) ** 2 + reversed_(x) ** 2, 0.0
        ).z

    assert_close(jax.value_and_grad(minimiser)(1.0), (0.5, 0.25))


@pytest.mark.parametrize("constant", [lambda: float("nan"), lambda: jnp.log(-1.0)])
def test_a_nan_constant_is_invalid(constant):
    with pytest.raises(QPError, match="INVALID_INPUT"):
        minimize_quadratic(lambda x: (x - 1) ** 2 + constant(), 0.0)


SQUARES = {
    "norm": lambda r: jnp.linalg.norm(r) ** 2,
    "norms of rows": lambda r: jnp.sum(
        (np.array([2.0, -3.0]) * jnp.linalg.norm(r, axis=1) / 5) ** 2
    ),
    "norm times itself": lambda r: (lambda x: x * x)(jnp.sqrt(jnp.mean(r**2) + 1)),
    "root of a product": lambda r: jnp.square(jnp.vdot(r, r) ** 0.5),
    "float power": lambda r: jnp.sum(r**2.0),
    "magnitudes": lambda r: jnp.sum(jnp.abs(r)[::-1] ** 2),
    "spectrum": lambda r: jnp.sum(jnp.abs(jnp.fft.fft2(r)) ** 2.0),
    "norm of a spectrum": lambda r: jnp.linalg.norm(jnp.fft.fft(r)) ** 2,
    "name": lambda r: jnp.sum(checkpoint_name(r, "r") ** 2),
    "interp": lambda r: jnp.sum(jnp.interp(np.linspace(0, 5, 9), np.arange(6.0), r.ravel()) ** 2),
}


@pytest.mark.parametrize("name", SQUARES)
def test_an_ordinary_square(name):
    goal = np.float32([[1.0, -2.0, 3.0], [0.5, 0.0, 4.0]])

    def solved(goal):
        solution = minimize_quadratic(lambda x: SQUARES[name](x - goal), goal, ub=2.0)
        return solution.objective, solution.z

    with jax.enable_x64(False):
        (value, z), gradient = jax.value_and_grad(solved, has_aux=True)(goal)
        at_z, slopes = jax.value_and_grad(SQUARES[name])(z - goal + 1e-6)
    assert_close((value, gradient), (at_z, -slopes), 1e-4)
    assert_close(np.where(z < 2, slopes, 0), np.zeros((2, 3)), 1e-4)
    assert value > 0.1
