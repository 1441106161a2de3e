"""Array types and formats, and the mistakes that show before solving."""

import dataclasses
import math
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp
from jax.experimental.sparse import BCOO, BCSR

from jax_dqp import solve_qp
from tests.problems import (
    assert_close,
    bcoo,
    dense,
    every_output,
    planted,
    planted_sparse,
    reference_gradient,
    solve_with_gradient,
    with_values,
)

P, Q, A, B, C, D = QP = planted().qp


def test_integers_and_lists(solver):
    solution = solve_qp(
        [[2, 0], [0, 2]], jnp.array([-2, -8]), C=np.array([[1, 1]]), d=[3], solver=solver
    )
    assert solution.z.dtype == np.float64
    assert_close((solution.z, solution.mu), (np.array([0.0, 3.0]), np.array([2.0])))


def test_a_list_of_traced_scalars():
    assert_close(jax.grad(lambda x: solve_qp([[2.0]], [x]).z[0])(1.0), -0.5)


@pytest.mark.parametrize(
    ("P", "q", "expected"),
    [
        (np.eye(2, dtype=np.float32), np.ones(2, np.float32), np.float32),
        (np.eye(2), np.ones(2, np.float32), np.float64),
        ([[1.0, 0], [0, 1]], jnp.ones(2, jnp.float32), np.float32),
        (np.eye(2, dtype=int), jnp.ones(2, jnp.bfloat16), jnp.bfloat16),
    ],
)
def test_outputs_have_the_inputs_floating_type(P, q, expected):
    solution, gradient = solve_with_gradient(P, q, lb=-0.5)
    assert solution.z.dtype == solution.objective.dtype == expected
    assert gradient.dtype == q.dtype
    assert solution.z.tolist() == [-0.5, -0.5]


def messy(matrix):
    """Shuffled, each entry split in two, with a stored zero and padding."""
    matrix = sp.coo_matrix(matrix)
    indices = np.stack([matrix.row, matrix.col], axis=1)
    indices = np.vstack([indices, indices, [[0, matrix.shape[1] - 1]], [matrix.shape] * 2])
    values = np.concatenate([0.3 * matrix.data, 0.7 * matrix.data, [0.0, 5.0, np.nan]])
    order = np.random.default_rng(0).permutation(len(values))
    return BCOO((jnp.asarray(values[order]), jnp.asarray(indices[order])), shape=matrix.shape)


def test_messy_sparse_matrices_beside_a_dense_one(solver):
    problem = planted_sparse()
    P, q, A, b, C, d = problem.qp
    solution, gradient = solve_with_gradient(messy(P), q, dense(A), b, messy(C), d, solver=solver)
    assert_close((solution.z, gradient), (problem.z, reference_gradient(problem)))


@pytest.mark.parametrize("make", [planted, planted_sparse])
@pytest.mark.parametrize("options", [{}, {"elastic": 0.9}], ids=str)
def test_a_sparse_gradient_lives_on_the_stored_entries(make, options):
    P, q, A, b, C, d = make().qp

    def loss(P, C):
        return every_output(solve_qp(P, q, A, b, C, d, **options))

    expected = jax.grad(loss, (0, 1))(dense(P), dense(C))
    stored = messy(P), messy(C)
    found = jax.jit(jax.grad(loss, (0, 1), allow_int=True))(*stored)  # The indices are traced.
    for matrix, gradient, full in zip(stored, found, expected, strict=True):
        assert_close(gradient.data, np.pad(full, (0, 1))[tuple(matrix.indices.T)])


@pytest.mark.parametrize(
    "convert", [BCSR.fromdense, lambda x: BCOO.fromdense(x, n_batch=1), sp.csc_matrix, sp.lil_array]
)
def test_other_sparse_formats(convert):
    assert_close(solve_qp(convert(P), Q, convert(A), B, convert(C), D).z, planted().z)


@pytest.mark.parametrize("options", [{}, {"elastic": 5.0}], ids=str)
def test_empty_sparse_blocks(options):
    P, A, C = sp.csr_matrix((2, 2)), bcoo(np.zeros((0, 2))), bcoo(np.zeros((1, 2)))
    assert solve_qp(P, [1, -1], A, [], C, [1], lb=0, ub=1, **options).z.tolist() == [0, 1]


def test_vmap_over_matrices_with_different_patterns():
    stack = np.stack([np.triu(C), np.tril(C)])
    solve = jax.vmap(lambda C: solve_qp(P, Q, C=C, d=np.ones(5)).z)
    assert_close(solve(BCOO.fromdense(stack, n_batch=1)), solve(stack))


def test_a_sparse_gradient_program_holds_no_dense_matrix():
    P, q, A, b, C, d = planted_sparse().qp
    pattern = bcoo(C)
    loss = jax.grad(
        lambda x: every_output(solve_qp(P, q, A, b, with_values(pattern, x), d, elastic=2.0))
    )
    # The fast path's arrays appear only when the program is lowered, and have a third axis.
    shapes = re.findall(r"tensor<([\dx]+)xf64>", jax.jit(loss).lower(pattern.data).as_text())
    largest = max(math.prod(map(int, shape.split("x"))) for shape in shapes)
    assert pattern.nse <= largest < math.prod(A.shape)  # A is the smallest of the matrices.


def test_no_limit_has_a_zero_multiplier_and_gradient():
    def loss(d, d_lower, lb, ub):
        solution = solve_qp(P, Q, A, B, C, d, d_lower=d_lower, lb=lb, ub=ub)
        return every_output(solution), solution

    limits = (
        np.append(D[:3], [np.inf, 1e20]),
        np.full(5, -np.inf),
        np.full(6, -1e20),
        np.full(6, np.inf),
    )
    (in_d, *others), solution = jax.grad(loss, range(4), has_aux=True)(*limits)
    assert in_d[:2].all() and np.isfinite(in_d).all()
    assert not np.concatenate([in_d[3:], *others, solution.mu[3:], solution.mu_box]).any()
    assert solution.duality_gap < 1e-12


def test_inputs_are_left_alone(solver):
    unsorted = sp.csc_matrix(C) @ sp.identity(6, format="csc")
    given = [P.copy(), Q.copy(), A.copy(), B.copy(), unsorted.data, unsorted.indices, D.copy()]
    before = [x.copy() for x in given]
    solve_qp(*given[:4], unsorted, given[-1], solver=solver)
    assert_close(given, before, 0.0)


def test_a_solution_is_immutable():
    with pytest.raises(dataclasses.FrozenInstanceError):
        solve_qp(*QP).z = Q


def test_changed_solver_options_take_effect():
    options = {"answer": [1.0]}

    def function(*_, answer):
        return answer

    def solve():
        return solve_qp([[0.0]], [0.0], lb=-5, solver=function, solver_options=options).z.tolist()

    assert solve() == [1.0]
    options["answer"][0] = 2.0
    assert solve() == [2.0]


@pytest.mark.parametrize(
    ("change", "error", "text"),
    [
        ({"P": P[:3]}, ValueError, "P must have shape"),
        ({"P": np.ones(5)}, ValueError, r"diagonal of shape \(6,\)"),
        ({"P": jnp.sum}, TypeError, "minimize_quadratic"),
        ({"q": None}, TypeError, "q is required"),
        ({"P": P + 0j}, TypeError, "P must be an array of real numbers"),
        ({"q": np.ones((2, 6))}, ValueError, "jax.vmap"),
        ({"q": sp.csr_matrix(Q)}, TypeError, "q must be dense"),
        ({"A": A[:, :3]}, ValueError, "A must be a matrix with 6 columns"),
        ({"b": None}, ValueError, "A and b"),
        ({"d": None}, ValueError, "C needs d"),
        ({"d": D[:2]}, ValueError, "d must .* per row of C"),
        ({"lb": "low"}, TypeError, "lb must"),
        ({"solver": "simplex"}, ValueError, "unknown.*piqp"),
        ({"solver": "nppro"}, ValueError, "not installed"),
        ({"solver_options": {"max_iter": 3}}, ValueError, "name it"),
        ({"linear_solver": "umfpack"}, ValueError, "linear_solver.*superlu"),
        ({"tol": 0.0}, ValueError, "tol must"),
        ({"tol": jnp.ones(())}, TypeError, "static"),
        ({"refine": "yes"}, TypeError, "refine must"),
        ({"smoothing": -1.0}, ValueError, "smoothing must"),
        ({"elastic": 0.0}, ValueError, "elastic must"),
        ({"elastic": np.ones(2)}, ValueError, "scalar"),
        ({"warm_start": np.ones(3)}, ValueError, "warm_start must"),
    ],
)
def test_a_mistake_is_named(change, error, text):
    with pytest.raises(error, match=text):
        solve_qp(**{**QP._asdict(), **change})


@pytest.mark.parametrize(
    "choice", [{"solver": "daqp"}, {"solver": "quadprog"}, {"linear_solver": "lapack"}], ids=str
)
def test_a_dense_method_refuses_a_large_sparse_problem(choice):
    with pytest.raises(ValueError, match="limit is 20,000,000"):
        solve_qp(sp.identity(5000), np.ones(5000), **choice)
