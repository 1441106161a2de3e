"""Sparse problems that are written as functions, against matrices built by hand."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from jax.experimental.sparse import BCOO

from benchmarks import functions
from benchmarks.problems import written_twice
from jax_dqp import Status, minimize_quadratic, solve_qp
from jax_dqp._functions import minimize
from tests.problems import assert_close

N = 300
I, J = np.arange(N - 1), np.arange(1, N)  # noqa: E741
Y, WEIGHTS = np.sin(np.arange(N) / 11.0), 1 + np.cos(np.arange(N - 1.0)) / 2


@pytest.fixture
def given(monkeypatch):
    """The arguments that each call hands on."""
    calls, real = [], minimize.solve_planned

    def watched(plan, dtype, inputs, *rest):
        calls.append(inputs.arguments)
        return real(plan, dtype, inputs, *rest)

    monkeypatch.setattr(minimize, "solve_planned", watched)
    return calls


def by_functions(w, y, **options):
    """The indices are copies, since JAX may remember an array's type from the other precision."""
    return minimize_quadratic(
        lambda x: (
            jnp.sum(jnp.where(np.ones(N, bool), x - y, 0) ** 2) / 2
            + jnp.sum(w * (x[I.copy()] - x[J.copy()]) ** 2) / 2
        ),
        jnp.zeros(N, y.dtype),
        equalities=lambda x: x.mean() - 0.1,
        inequalities=lambda x: w * jnp.diff(x) - 0.06,
        ub=0.8,
        **options,
    )


def by_hand(w, y, **options):
    def matrix(rows, columns, values, height):
        indices = np.stack([np.concatenate(rows), np.concatenate(columns)], axis=1)
        return BCOO((jnp.concatenate(values), indices), shape=(height, N))

    every = np.arange(N)
    P = matrix([every, I, J, I, J], [every, I, J, J, I], [jnp.ones(N), w, w, -w, -w], N)
    C = matrix([I, I], [I, J], [-w, w], N - 1)
    return solve_qp(P, -y, np.full((1, N), 1 / N), 0.1, C, 0.06, ub=0.8, **options)


def loss(layer, w, y, **options):
    solution = layer(w, y, **options)
    return jnp.sum(jnp.sin(solution.z + Y.astype(y.dtype))) + jnp.sum(solution.mu**2)


def second_order(function):
    return lambda w, y: jax.grad(lambda w: jnp.sum(jax.grad(function)(w, y) ** 2))(w)


def in_a_scan(layer):
    def looped(w, y):
        def step(z, scale):
            solution = layer(scale * w, y + z / 10, warm_start=z)
            return solution.z, None

        return jnp.sum(jax.lax.scan(step, 0 * y, jnp.array([1.0, 1.2], y.dtype))[0] ** 3)

    return jax.grad(looped, (0, 1))


def in_shards(layer):
    mesh = jax.make_mesh((2,), ("data",), (jax.sharding.AxisType.Auto,), devices=jax.devices()[:2])

    def total(w, ys):
        return jax.lax.psum(loss(layer, w, ys[0]), "data")

    sharded = jax.shard_map(total, mesh=mesh, in_specs=(jax.P(), jax.P("data")), out_specs=jax.P())
    return jax.grad(lambda w, y: sharded(w, jnp.stack([y, y / 2])), (0, 1))


def batched(layer):
    def total(w, y):
        return jax.vmap(partial(loss, layer, w))(jnp.stack([y, y / 2])).sum()

    return jax.grad(total, (0, 1))


TRANSFORMATIONS = {
    "grad": lambda layer: jax.value_and_grad(partial(loss, layer), (0, 1)),
    "second order": lambda layer: second_order(partial(loss, layer)),
    "forward mode": lambda layer: lambda *x: jax.jvp(partial(loss, layer, forward_mode=True), x, x),
    "grad of vmap": batched,
    "vmap of grad": lambda layer: (
        lambda w, y: jax.vmap(jax.grad(partial(loss, layer)), (0, None))(jnp.stack([w, 2 * w]), y)
    ),
    "scan": in_a_scan,
    "shard_map": in_shards,
    "elastic and smoothing": lambda layer: jax.grad(
        partial(loss, layer, elastic=0.05, smoothing=1e-3)
    ),
}


@pytest.mark.parametrize("name", TRANSFORMATIONS)
def test_a_transformation_in_both_precisions(name, given):
    transformed = TRANSFORMATIONS[name]
    arrays = WEIGHTS.astype(np.float32), Y.astype(np.float32)
    expected = jax.jit(transformed(by_hand))(*(x.astype(float) for x in arrays))
    assert_close(
        jax.jit(transformed(by_functions))(*(x.astype(float) for x in arrays)), expected, 1e-7
    )
    with jax.enable_x64(False):
        found = jax.jit(transformed(by_functions))(*arrays)
    for x, y in zip(*map(jax.tree.leaves, (found, expected)), strict=True):
        assert x.dtype == np.float32 and np.abs(x - y).max() < 1e-4 * np.abs(y).max()
    assert given and all(
        len(x.P.values) == 2 * N - 1 and len(x.C.values) == 2 * N - 2 for x in given
    )


@pytest.mark.parametrize("x64", [True, False])
def test_an_eager_gradient_under_the_strict_settings(x64):
    expected = jax.grad(partial(loss, by_hand))(WEIGHTS, Y)
    with (
        jax.enable_x64(x64),
        jax.numpy_dtype_promotion("strict"),
        jax.numpy_rank_promotion("raise"),
    ):
        found = jax.grad(partial(loss, by_functions))(jnp.asarray(WEIGHTS), jnp.asarray(Y))
    assert_close(found, expected, 1e-4)


@pytest.mark.parametrize(
    "pair",
    [written_twice.control(20), written_twice.image(20, True), written_twice.mesh(20)],
    ids=["control", "image", "mesh"],
)
def test_the_benchmarks_layers_agree(pair):
    assert functions.compare(pair, calls=1).difference < 1e-8


def test_a_weight_of_zero_keeps_its_entry_and_its_gradient(given):
    w = jax.nn.relu(jnp.asarray(WEIGHTS - 1))
    by_functions(w, Y)
    assert (w == 0).sum() > 100 and len(given[0].P.values) == 2 * N - 1
    found, expected = (jax.grad(partial(loss, layer))(w, Y) for layer in (by_functions, by_hand))
    assert_close(found, expected, 1e-7)
    assert np.abs(found[w == 0]).max() > 1e-3


def test_a_shared_matrix_is_not_made_for_each_example():
    with jax.enable_x64(False):
        layer = jax.vmap(lambda y: by_functions(WEIGHTS, y).z)
        program = jax.jit(layer).lower(np.zeros((7, N), np.float32)).as_text()
    assert f"<{2 * N - 1}xf64>" in program and f"<7x{2 * N - 1}xf64>" not in program


def smoothed(y, i):
    return minimize_quadratic(
        lambda x: jnp.sum((x - y) ** 2) + jnp.sum((x - x[i]) ** 2), y, solver="piqp"
    ).z


def test_traced_indices_give_a_dense_problem_if_that_fits():
    i = np.random.default_rng(0).integers(N, size=N)
    D = np.eye(N) - np.eye(N)[i]
    assert_close(jax.jit(smoothed)(Y, i), np.linalg.solve(np.eye(N) + D.T @ D, Y))


def test_a_pattern_that_is_too_large_names_its_cause():
    y = np.zeros(20_000)
    with pytest.raises(ValueError, match=r"objective is not sparse: the indices .* traced.*NumPy"):
        jax.eval_shape(smoothed, y, np.arange(20_000))
    with pytest.raises(ValueError, match=r"square of a long sum.*variable of its own"):
        minimize_quadratic(lambda x: x @ x + x.sum() ** 2, y)


def test_a_traced_index_joins_only_its_own_axis(given):
    def solve(y):
        def objective(x):
            return jnp.sum((x - y) ** 2) + jnp.sum(
                jnp.take_along_axis(x, y.argsort(), 1)[:, 0] ** 2
            )

        return minimize_quadratic(objective, y).z

    y = Y.reshape(-1, 3)
    assert_close(jax.jit(solve)(y), np.where(y == y.min(axis=1, keepdims=True), y / 2, y))
    assert len(given[0].P.values) == 2 * N


def test_loops_inside_shard_map():
    def layer(w):
        def defects(x):
            return jax.lax.scan(
                lambda last, t: (x[t] + 0 * w[0], x[t] - w[0] * last - 1), w[0], np.arange(N)
            )[1]

        def cost(x):
            return jax.lax.scan(
                lambda total, t: (0.99 * total + x[t] ** 2, None), 0 * x[0], np.arange(N)
            )[0]

        return minimize_quadratic(cost, jnp.zeros(N), equalities=defects).z[-1:]

    mesh = jax.make_mesh((2,), ("data",), (jax.sharding.AxisType.Auto,), devices=jax.devices()[:2])
    sharded = jax.shard_map(layer, mesh=mesh, in_specs=jax.P("data"), out_specs=jax.P("data"))
    assert_close(jax.jit(sharded)(np.array([0.5, 0.75])), np.array([2.0, 4.0]))


def test_a_problem_too_large_to_be_dense():
    n, rng = 20_000, np.random.default_rng(0)
    y, D = rng.normal(size=n), sp.eye_array(n - 1, n) - sp.eye_array(n - 1, n, k=1)
    z = minimize_quadratic(lambda x: jnp.sum((x - y) ** 2) + 9 * jnp.sum(jnp.diff(x) ** 2), y).z
    assert_close(z + 9 * D.T @ (D @ np.asarray(z)), y)


def test_memory_grows_with_the_residuals_and_not_with_their_product_with_the_variables():
    i, j = np.random.default_rng(0).integers(400, size=(2, 200_000))

    def ratings(y, i, j):
        return minimize_quadratic(
            lambda x: jnp.sum((x[i] - x[j] - y) ** 2) + x @ x, jnp.zeros(400), solver="piqp"
        ).z.sum()

    for function, arrays in (partial(ratings, i=i, j=j), ()), (ratings, (i, j)):
        compiled = jax.jit(jax.grad(function)).lower(np.zeros(len(i)), *arrays).compile()
        assert compiled.memory_analysis().temp_size_in_bytes < 8 * 400 * len(i) / 3


def test_a_nan_in_a_sparse_problem_fails_only_its_example():
    def total(w, ys):
        solution = jax.vmap(partial(by_functions, w, throw=False))(ys)
        return jnp.where(solution.ok[:, None], solution.z**2, 0).sum(), solution.status

    gradient, status = jax.jit(jax.grad(total, has_aux=True))(WEIGHTS, np.stack([Y, Y + np.nan]))
    assert status.tolist() == [Status.SOLVED, Status.INVALID_INPUT]
    assert_close(gradient, jax.grad(lambda w: jnp.sum(by_hand(w, Y).z ** 2))(WEIGHTS), 1e-7)
