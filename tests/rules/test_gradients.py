"""Values and first derivatives, for each solver and factorisation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import qpsolvers
import scipy.sparse as sp

from jax_dqp import available_solvers, solve_qp
from jax_dqp._general.solvers import registry
from tests.problems import (
    SOLVERS,
    assert_close,
    assert_matches_differences,
    layer_of_everything,
    planted,
    planted_sparse,
    reference_gradient,
    solve_with_gradient,
)

both_storages = pytest.mark.parametrize("sparse", [False, True], ids=["dense", "sparse"])


def example(sparse):
    return planted_sparse() if sparse else planted()


def test_every_solver_is_installed_and_has_a_tolerance():
    assert set(SOLVERS) - {"auto"} <= set(available_solvers()) <= set(registry.SETTINGS)


@both_storages
@pytest.mark.parametrize("solver", SOLVERS)
def test_every_output_in_every_argument(solver, sparse):
    assert_matches_differences(*layer_of_everything(sparse, solver=solver))


@both_storages
@pytest.mark.parametrize("linear_solver", ["superlu", "qdldl", "lapack", "lstsq", "pardiso"])
def test_each_linear_solver(linear_solver, sparse):
    if linear_solver == "pardiso":
        pytest.importorskip("pypardiso", reason="Pardiso exists only for x86-64")
    assert_matches_differences(*layer_of_everything(sparse, linear_solver=linear_solver))


@both_storages
@pytest.mark.parametrize(
    ("options", "accuracy"), [({"tol": 1e-4}, 1e-11), ({"refine": False}, 1e-4)]
)
def test_the_planted_solution(solver, sparse, options, accuracy):
    problem = example(sparse)
    solution, gradient = solve_with_gradient(*problem.qp, solver=solver, **options)
    assert_close((solution.z, solution.lam, solution.mu), problem[1:], accuracy)
    assert_close(gradient, reference_gradient(problem))
    assert (solution.active == problem.active).all()
    assert not solution.degenerate


def test_residuals_are_the_papers_at_the_returned_point():
    P, q, A, b, C, d = qp = planted().qp
    found = solve_qp(*qp, solver="osqp", tol=1e-3, refine=False)
    z, lam, mu = map(np.asarray, (found.z, found.lam, found.mu))
    assert found.dual_residual > 1e-9
    assert_close(found.primal_residual, max(abs(A @ z - b).max(), (C @ z - d).max()), 1e-13)
    assert_close(found.dual_residual, abs(P @ z + q + A.T @ lam + C.T @ mu).max(), 1e-13)
    assert_close(found.duality_gap, abs(z @ P @ z + q @ z + b @ lam + d @ mu), 1e-13)
    assert_close(found.objective, z @ P @ z / 2 + q @ z, 1e-13)


@both_storages
@pytest.mark.parametrize("returns_multipliers", [False, True])
@pytest.mark.parametrize("refine", [False, True])
def test_a_users_function(sparse, returns_multipliers, refine):
    def function(P, q, A, b, C, d, accuracy):
        assert sp.issparse(P) == sp.issparse(C) == sparse
        found = qpsolvers.solve_problem(
            qpsolvers.Problem(P, q, C, d, A, b), "piqp", eps_abs=accuracy
        )
        q[:] = np.nan  # Its arguments are its own.
        return (found.x, found.y, found.z) if returns_multipliers else found.x

    options = {"solver": function, "solver_options": {"accuracy": 1e-10}, "refine": refine}
    assert_matches_differences(*layer_of_everything(sparse, **options), tolerance=1e-4, step=1e-4)


def test_projection_onto_a_box_has_its_closed_form():
    x = jnp.array([-2.0, 0.3, 1.5])
    solution = solve_qp(jnp.eye(3), -x, lb=-1.0, ub=1.0)
    assert_close((solution.z, solution.mu_box), (x.clip(-1, 1), x - x.clip(-1, 1)))
    assert solution.lam.shape == solution.mu.shape == solution.active.shape == (0,)
    jacobian = jax.jacrev(lambda x: solve_qp(jnp.eye(3), -x, lb=-1.0, ub=1.0).z)(x)
    assert_close(jacobian, np.diag([0.0, 1.0, 0.0]))


def test_the_gradient_of_P_is_symmetric():
    P, *rest = planted().qp
    gradient = jax.grad(lambda P: solve_qp(P, *rest).z[0])(P)
    assert abs(gradient).max() > 0.01
    assert_close(gradient, gradient.T, 1e-15)


@pytest.mark.parametrize(("normalize", "expected"), [(False, [False, True]), (True, [True, False])])
def test_the_papers_threshold_rule(normalize, expected):
    # At z = 0 the slacks are 1 and 0.01, and the distances are 0.01 and 1.
    C, d = np.diag([100.0, 0.01]), np.array([1.0, 0.01])
    options = {"active_tol": 0.1, "normalize": normalize}
    solution, gradient = solve_with_gradient(
        np.eye(2), np.zeros(2), None, None, C, d, refine=False, **options
    )
    assert solution.active.tolist() == expected
    assert (gradient == 0).tolist() == expected
    assert not solve_qp(np.eye(2), np.zeros(2), C=C, d=d, **options).active.any()
