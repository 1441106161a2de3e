"""Sparse matrices against JAX's dense derivatives of the functions as they were written."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp

from jax_dqp._functions import colouring, matrices
from jax_dqp._functions.copies import no_copies
from jax_dqp._functions.function import traced
from jax_dqp._functions.known import known_data
from tests.functions.operations import LOOSE, OPERATIONS, SHAPE
from tests.problems import assert_close

N = SHAPE[0] * SHAPE[1]
W = np.random.default_rng(1).normal(size=SHAPE)
NOTHING = frozenset()


def sparse_matrix(name, function, size=N):
    """The matrix written out, and its recipe."""
    found = traced(name, function, jax.ShapeDtypeStruct((size,), float), float)
    assert not found.fault
    affine = matrices.Affine(found.program, name == "objective", no_copies(found.program))
    recipe = matrices.recipe_for(
        affine, found.data, known_data(found.program, found.closed_over), 10**7
    )
    values = matrices.stored_values(recipe, found.data, NOTHING)
    rows = size if name == "objective" else found.program.rows
    matrix = jnp.zeros((rows, size)).at[tuple(recipe.indices.T)].add(values)
    return (matrix + matrix.T) / 2 if name == "objective" else matrix, recipe


def compare(names, dtype=float):
    """Checks a composition as constraints and in a squared norm. Gives the former's pattern."""
    patterns = []

    def affine(z, w):
        x = z.reshape(SHAPE)
        for name in names:
            x = OPERATIONS[name](x, w)
        return x.ravel()

    @jax.jit
    def matrices_of(w):
        A, recipe = sparse_matrix("equalities", lambda z: affine(z, w))
        patterns.append(recipe.indices)
        P, _ = sparse_matrix("objective", lambda z: jnp.sum(w.ravel() * (affine(z, w) - 1) ** 2))
        # Differences of the values, since JAX's own derivatives miss an index that is out of range.
        values = jax.vmap(affine, (0, None))(jnp.eye(N + 1, N), w)
        return A, P, (values[:-1] - values[-1]).T

    A, P, expected = matrices_of(W)
    assert_close((A, P), (expected, 2 * expected.T @ (W.reshape(-1, 1) * expected)), 1e-10)
    return patterns[0], expected


@pytest.mark.parametrize("name", OPERATIONS)
def test_an_operation(name):
    indices, expected = compare([name])
    assert name in LOOSE or len(indices) == np.count_nonzero(expected)


@pytest.mark.parametrize("seed", range(12))
def test_a_random_composition(seed, monkeypatch):
    rng = np.random.default_rng(seed)
    monkeypatch.setattr(matrices, "STEP_ENTRIES", int(rng.choice([60, 10**6])))
    monkeypatch.setattr(colouring, "_SHORT_ROW", int(rng.choice([0, 32])))
    compare(rng.choice(list(OPERATIONS), 3))


@pytest.mark.parametrize("seed", range(20))
def test_every_entry_can_be_read_from_its_colour(seed):
    rng = np.random.default_rng(seed)
    matrix = rng.random((90, 90)) * (rng.random((90, 90)) < rng.choice([0.005, 0.03, 0.3]))
    matrix[rng.integers(90, size=seed % 3)] = 1.0
    matrix[:, rng.integers(90, size=seed % 4)] = 2.0

    def read(matrix, reading):
        products = matrix @ (reading.colours[:, None] == np.arange(reading.products))
        found = np.zeros_like(matrix)
        found[reading.rows, reading.columns] = products[
            reading.rows, reading.colours[reading.columns]
        ]
        return found

    forward, backward = colouring.of_jacobian(sp.csr_array(matrix != 0))
    assert_close(read(matrix, forward) + read(matrix.T, backward).T, matrix)
    symmetric = matrix + matrix.T
    half = read(symmetric, colouring.of_hessian(sp.csr_array(symmetric != 0)))
    assert_close(half + half.T - np.diag(half.diagonal()), symmetric)


def products_for(name, function, size):
    recipes = []
    jax.eval_shape(lambda: recipes.append(sparse_matrix(name, function, size)[1]))
    return recipes[0].products


def test_dense_rows_and_columns_add_few_products():
    def chain(x):
        return jnp.append(jnp.diff(x) - x[7], x.sum())

    assert products_for("equalities", chain, 500) <= 5
    assert products_for("objective", lambda x: jnp.sum(chain(x)[:-1] ** 2), 500) <= 5


def test_a_graph_of_any_degree_takes_two_products():
    i, j = np.random.default_rng(0).integers(300, size=(2, 20_000))
    assert products_for("objective", lambda x: jnp.sum((x[i] - x[j]) ** 2) + x @ x, 300) == 2
