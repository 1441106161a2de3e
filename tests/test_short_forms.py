"""P as None, a scalar or a vector."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse as sp

from jax_dqp import diagnostics, solve_qp
from tests.problems import assert_close, every_output

Q = np.array([-1.0, -0.7, 1.0])
SIMPLEX = {"A": np.ones((1, 3)), "b": 1.0, "lb": 0.0}
FORMS = [None, 2.0, np.array([1.0, 2.0, 0.0])]


def written_out(P, n=3):
    return jnp.diag(jnp.broadcast_to(0.0 if P is None else P, n))


@pytest.mark.parametrize("P", FORMS, ids=["none", "scalar", "vector"])
def test_a_short_form_is_its_matrix(P):
    assert_close(solve_qp(P, Q, **SIMPLEX), solve_qp(written_out(P), Q, **SIMPLEX), 0.0)


@pytest.mark.parametrize("solver", ["auto", "device"])
def test_a_batch_of_diagonals_has_its_closed_form_on_the_fast_path(solver):
    def total(P):
        return solve_qp(P, Q, solver=solver).z.sum()

    Ps = np.array([[1.0, 2.0, 4.0], [3.0, 0.5, 1.0]])
    assert_close(jax.jit(jax.vmap(jax.value_and_grad(total)))(Ps), ((-Q / Ps).sum(1), Q / Ps**2))


def test_a_diagonal_that_is_kept_sparse_with_elastic_and_smoothing():
    n = 220
    rng = np.random.default_rng(0)
    P, q = rng.uniform(1, 2, n), rng.standard_normal(n)
    rest = {"A": np.ones((1, n)), "b": 1.0, "lb": 0.0, "elastic": 0.5, "smoothing": 0.01}

    def loss(P, form):
        return every_output(solve_qp(form(P), q, **rest, solver="piqp"))

    found, expected = (
        jax.jit(jax.value_and_grad(partial(loss, form=form)))(P) for form in (jnp.asarray, jnp.diag)
    )
    assert_close(found, expected, 1e-7)


@pytest.mark.parametrize("form", [np.asarray, sp.csr_array], ids=["dense row", "sparse row"])
def test_a_large_problem_holds_no_square_matrix(form):
    """Tracing shows the shapes, and would not exhaust the memory if one were square."""
    n = 200_000
    A = form(np.ones((1, n)))

    def loss(P, x):
        return solve_qp(P, -x, A, 1.0, lb=0.0, elastic=2.0).z[0]

    program = str(jax.make_jaxpr(jax.grad(loss, (0, 1)))(1.0, np.ones(n)))
    assert f"[{n}]" in program and f"{n},{n}" not in program
    with pytest.raises(ValueError, match="solver='device' needs dense matrices"):
        solve_qp(1.0, np.ones(n), A, 1.0, solver="device")


@pytest.mark.parametrize(
    ("n", "rows", "form", "fast"),
    [
        (200, 1, np.asarray, True),
        (201, 1, np.asarray, False),  # The fast path would decline the matrix as mostly zeros.
        (1000, 176, np.asarray, True),
        (1000, 175, np.asarray, False),
        (20, 1, sp.csr_array, True),
        (200, 1, sp.csr_array, False),
    ],
)
def test_a_short_form_is_on_the_fast_path_where_its_matrix_would_stay(n, rows, form, fast):
    A = form(np.ones((rows, n)))
    program = jax.make_jaxpr(lambda q: solve_qp(1.0, q, A, 1.0).z)(np.ones(n))
    assert ("solve_qp_fast_path" in str(program)) == fast


@pytest.mark.parametrize(("P", "expected"), [(None, "float32"), (2.0, "float32"), (Q, "float64")])
def test_only_an_array_widens_the_result(P, expected):
    q = Q.astype(np.float32)
    assert jax.eval_shape(lambda: solve_qp(P, q).z).dtype == expected
    assert jax.eval_shape(lambda P: solve_qp(P, q).z, P).dtype == expected


@pytest.mark.parametrize("P", FORMS, ids=["none", "scalar", "vector"])
def test_the_diagnostics_take_a_short_form(P):
    assert diagnostics.check_solution(P, Q, **SIMPLEX).ok
    other = solve_qp(5.0, Q, **SIMPLEX)
    assert not diagnostics.check_solution(P, Q, **SIMPLEX, solution=other).ok
    report = diagnostics.check_gradients(P, Q, **SIMPLEX)
    slopes = [row for row in report.rows if row.argument == "P"]
    assert report.ok and len(slopes) == (P is not None)
    assert all(row.verdict == "ok" and abs(row.derivative) > 1e-3 for row in slopes)


def test_the_path_report_shares_a_diagonal_over_a_batch():
    report = diagnostics.explain_path(np.ones(3), np.stack([Q, Q]), **SIMPLEX, solver="piqp")
    assert [(row.count, row.status) for row in report.rows] == [(2, "SOLVED")]
