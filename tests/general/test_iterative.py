"""Problems with much fill are solved and differentiated with products alone.

Each has a planted solution. Its derivatives come from SciPy's LU of the planted reduced system.
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import qdldl
import scipy.sparse as sp
from scipy.sparse.linalg import splu, spsolve

from benchmarks.problems import fields, workloads
from jax_dqp import Status, clear_caches, solve_qp
from jax_dqp._general.linalg import factor, krylov, products
from jax_dqp._general.solvers import handoff
from jax_dqp.diagnostics import explain_path
from tests.problems import assert_close, count_calls

N = 18**3
W = np.sin(np.arange(N) ** 2)


class Planted(NamedTuple):
    qp: dict[str, Any]
    z: np.ndarray
    gradient: np.ndarray  # Of W·z in q.


def planted(P, A=None, C=None, bounded=True):
    """A third of the bounds, every row of A and every other row of C is active."""
    rng, n = np.random.default_rng(0), P.shape[0]
    z, held = rng.uniform(0.5, 1.5, n), bounded & (rng.random(n) < 1 / 3)
    qp, rows = {"P": P}, [sp.csr_array((0, n))]
    if bounded:
        qp["lb"] = z - ~held * rng.uniform(0.2, 1, n)
    if A is not None:
        qp, rows = qp | {"A": A, "b": A @ z}, [*rows, A]
    if C is not None:
        qp, rows = qp | {"C": C, "d": C @ z + np.arange(C.shape[0]) % 2}, [*rows, C[::2]]
    G = sp.vstack(rows, format="csr")
    qp["q"] = held * rng.uniform(0.5, 1, n) - P @ z - G.T @ rng.uniform(0.5, 1, G.shape[0])
    K = sp.block_array([[sp.csr_array(P)[~held][:, ~held], G[:, ~held].T], [G[:, ~held], None]])
    gradient = np.zeros(n)
    solved = splu(K.tocsc()).solve(np.append(-W[:n][~held], np.zeros(G.shape[0])))
    gradient[~held] = solved[: np.count_nonzero(~held)]
    return Planted(qp, z, gradient)


def random_rows(m, n, entries):
    rng = np.random.default_rng(1)
    places = np.arange(m).repeat(entries), rng.integers(n, size=m * entries)
    return sp.csr_array((rng.standard_normal(m * entries), places), (m, n))


def as_rows(known):
    qp = dict(known.qp)
    return known._replace(qp=qp | {"C": -3 * sp.eye_array(N), "d": -3 * qp.pop("lb"), "lb": None})


def in_other_units(known):
    unit, (P, lb, q) = 10 ** np.random.default_rng(2).uniform(-3, 3, N), known.qp.values()
    D = sp.diags_array(unit)
    return planted(P)._replace(qp={"P": D @ P @ D, "q": unit * q, "lb": lb / unit}), unit


SOLID, FLOATING, GRAPH = (
    fields.obstacle(N, 0)["P"],
    fields.mass(N, 0)["P"],
    fields.graph(3000, 0)["P"],
)
CASES = {
    "bounds": lambda: planted(SOLID),
    "bounds as rows": lambda: as_rows(planted(SOLID)),
    "no constraint": lambda: planted(SOLID, bounded=False),
    "an image": lambda: planted(fields.deconvolution(N, 0)["P"]),
    "a mass, and a singular P": lambda: planted(FLOATING, A=sp.csr_array(np.ones((1, N)))),
    "pinned nodes": lambda: planted(SOLID, A=sp.eye_array(N, format="csr")[::500], bounded=False),
    "a few inequalities": lambda: planted(SOLID, C=random_rows(10, N, 50)),
    "many equalities": lambda: planted(GRAPH, A=random_rows(600, 3000, 4), bounded=False),
    "many inequalities": lambda: planted(GRAPH, C=random_rows(600, 3000, 8)),
}


@pytest.fixture
def factorisations(monkeypatch):
    """Lists what has factorised so far, seen apart from the library's own counts."""
    clear_caches()
    solvers = count_calls(monkeypatch, handoff, "run_solver")
    others = [count_calls(monkeypatch, *x) for x in ((qdldl, "Solver"), (sp.linalg, "splu"))]
    return lambda: [x[0] for x in solvers if x[0] != "projected gradients"] + others[0] + others[1]


def differentiated(qp, dtype=np.float64, w=W, **options):
    qp = {name: x.astype(dtype) for name, x in qp.items() if x is not None}

    def loss(q):
        solution = solve_qp(**qp | {"q": q}, **options)
        return w[: len(q)].astype(dtype) @ solution.z, solution

    return jax.grad(loss, has_aux=True)(qp["q"])[::-1]


@pytest.mark.parametrize("name", CASES)
def test_the_solution_and_gradient_need_no_factorisation(name, factorisations):
    known = CASES[name]()
    solution, gradient = differentiated(known.qp)
    assert_close((solution.z, gradient), (known.z, known.gradient), 1e-10)
    assert not solution.degenerate and not factorisations()


@pytest.mark.parametrize("name", ["bounds", "an image", "a few inequalities"])
def test_in_float32(name, factorisations):
    known = CASES[name]()
    solution, gradient = differentiated(known.qp, np.float32)
    assert_close((solution.z, gradient), (known.z, known.gradient), 1e-4)
    assert not factorisations()


def test_the_units_of_the_variables_do_not_matter(factorisations):
    known, unit = in_other_units(planted(SOLID))
    solution, gradient = differentiated(known.qp, w=W * unit)
    assert_close((solution.z * unit, gradient * unit), (known.z, known.gradient), 1e-9)
    assert not factorisations()


@pytest.mark.parametrize("ratio", [1e8, 1e10])
def test_a_body_keeps_its_digits_beside_one_with_a_far_larger_load(ratio, factorisations):
    x = np.indices((20, 20, 20)).reshape(3, -1) / 19
    q = np.sin(7 * x[0]) * np.cos(5 * x[1]) + 0.3 * np.sin(9 * x[2])
    P = workloads.grid_laplacian(20**3).P
    z = solve_qp(sp.block_diag([P, P]), np.append(ratio * q, q), lb=0.0).z.reshape(2, -1)
    assert_close(z[1], z[0] / ratio, 1e-11)
    assert not factorisations()


def test_a_second_derivative_of_a_batch(factorisations):
    """With no constraint, z = -(P + tI)⁻¹q, so its second derivative in t is 2 (P + tI)⁻² z."""
    P, shifts = SOLID.tocoo(), np.array([0.1, 0.5, 1.0, 2.0])

    def loss(t):
        entries = P.data + t * (P.row == P.col), np.c_[P.row, P.col]
        return W @ solve_qp(jax.experimental.sparse.BCOO(entries, shape=P.shape), -jnp.ones(N)).z

    found = jax.jit(jax.vmap(jax.grad(jax.grad(loss))))(shifts).block_until_ready()
    assert not factorisations()
    for t, second in zip(shifts, found, strict=True):
        solve = splu(sp.csc_array(P + t * sp.eye_array(N))).solve
        assert_close(second, 2 * W @ solve(solve(solve(np.ones(N)))), 1e-9)


def test_a_singular_system_is_flagged_and_has_the_least_squares_gradient(factorisations):
    z = W - W.mean()
    solution, gradient = differentiated({"P": FLOATING, "q": -FLOATING @ z}, w=FLOATING @ z + 1)
    assert solution.degenerate and not factorisations()
    assert_close(solution.z - solution.z.mean(), z, 1e-9)
    assert_close(gradient - gradient.mean(), -z, 1e-8)


def test_a_tie_is_flagged(factorisations):
    known = planted(SOLID)
    free = np.argmax(known.z > known.qp["lb"])
    known.qp["lb"][free] = known.z[free]
    assert solve_qp(**known.qp).degenerate and not factorisations()


@pytest.mark.parametrize(
    ("qp", "status"),
    [
        ({"P": SOLID - 0.3 * sp.eye_array(N), "q": W, "lb": 0.0}, Status.NONCONVEX),
        ({"P": GRAPH - 0.2 * sp.eye_array(3000), "q": W[:3000] - 0.1, "lb": 0.0}, Status.UNBOUNDED),
        (fields.mass(N, 0) | {"b": np.array([1.01 * N])}, Status.INFEASIBLE),
    ],
)
def test_a_failure_has_its_status_when_no_factorisation_fits(qp, status, monkeypatch):
    monkeypatch.setenv("JAX_DQP_FACTOR_MB", "1")
    assert solve_qp(**qp, throw=False).status == status


def test_smoothing_meets_its_conditions(factorisations):
    qp = fields.obstacle(N, 0)
    solution = solve_qp(**qp, smoothing=1e-6)
    assert_close(qp["P"] @ solution.z + qp["q"] + solution.mu_box, np.zeros(N), 1e-12)
    assert_close(-1e6 * solution.mu_box * (solution.z - qp["lb"]), np.ones(N), 1e-7)
    assert not factorisations()


def test_an_ill_conditioned_problem_goes_on_to_factorise_after_a_bounded_try():
    qp = fields.plate(70**2, 0)
    work = {method.name: method for method in explain_path(**qp).methods}
    assert 100 < work["projected gradients"].iterations < 1000 and work["piqp"].factorisations > 5
    solution, gradient = differentiated(qp)
    free = np.asarray(solution.mu_box == 0)
    expected = spsolve(sp.csc_array(qp["P"][free][:, free]), -W[: 70**2][free])
    assert_close(gradient[free] / abs(expected).max(), expected / abs(expected).max(), 1e-8)


def test_the_rows_of_a_stencil_are_not_iterated_on():
    """This is the control of a heat source, where P is the identity and A has the Laplacian."""
    L = fields.membrane(100**2, 0)["P"]
    A = sp.hstack([L, -1e-4 * sp.eye_array(100**2)])
    report = explain_path(1.0, -np.ones(A.shape[1]), A, 0.0, ub=0.05)
    names = [method.name for method in report.methods]
    assert report.rows[0].status == "SOLVED" and "LSMR on A" in names
    assert not {"projected gradients", "MINRES"} & set(names)


@pytest.mark.parametrize("rows", [False, True])
def test_a_solve_that_has_not_converged_is_never_used(rows, monkeypatch):
    known = CASES["a few inequalities" if rows else "bounds"]()
    clear_caches()
    monkeypatch.setattr("jax_dqp._general.linalg.kkt._LATER_STEPS", 0.02)
    real = krylov.Krylov._solve

    def with_whole_steps(self, *arguments):
        self.steps = int(self.steps) + 1
        return real(self, *arguments)

    monkeypatch.setattr(krylov.Krylov, "_solve", with_whole_steps)
    monkeypatch.setattr("jax_dqp._general.linalg.factor.many_products", lambda _: 200)
    solution, gradient = differentiated(known.qp)
    assert_close((solution.z, gradient), (known.z, known.gradient), 1e-10)
    clear_caches()


def test_the_iterative_linear_solver_can_be_named(monkeypatch):
    known, made = planted(fields.membrane(400, 0)["P"]), count_calls(monkeypatch, factor, "LDL")
    solution, gradient = differentiated(known.qp, linear_solver="iterative")
    assert_close((solution.z, gradient), (known.z, known.gradient), 1e-10)
    assert not made
    differentiated(known.qp)
    assert made


@pytest.mark.parametrize("family", [fields.obstacle, fields.mass])
def test_a_warm_start_saves_products_and_changes_nothing(family):
    qp = family(24**3, 0)
    start, moved = solve_qp(**qp), qp | {"q": 1.01 * qp["q"]}
    cold, warm = (explain_path(**moved, warm_start=x).methods[0] for x in (None, start))
    assert warm.name == cold.name == "projected gradients"
    assert warm.iterations < 0.8 * cold.iterations
    assert_close(solve_qp(**moved, warm_start=start).z, solve_qp(**moved).z, 1e-12)


def test_the_gradient_does_not_depend_on_the_cache():
    qp = CASES["a few inequalities"]().qp
    _, pull_back = jax.vjp(lambda q: solve_qp(**qp | {"q": q}).z, qp["q"])
    (kept,) = jax.block_until_ready(pull_back(W))
    clear_caches()
    assert np.array_equal(pull_back(W)[0], kept)


def test_the_answer_does_not_depend_on_the_number_of_threads(monkeypatch):
    monkeypatch.setattr(products, "_LEAST_ENTRIES", 5000)
    known, blocks, found = CASES["an image"](), count_calls(monkeypatch, products, "_rows"), []
    for threads in "13":
        monkeypatch.setenv("JAX_DQP_NUM_THREADS", threads)
        clear_caches()
        solution, gradient = differentiated(known.qp)
        found.append(np.append(solution.z, gradient))
        assert bool(blocks) == (threads == "3")
    assert np.array_equal(*found)


def test_explain_path_counts_both_passes_and_gives_reasons():
    report = explain_path(**planted(SOLID).qp)
    assert [(x.name, x.iterations > 20, x.factorisations) for x in report.methods] == [
        ("projected gradients", True, 0),
        ("conjugate gradients", True, 0),
    ]
    assert "a factorisation costs about as much as" in repr(report)
    named = explain_path(**planted(SOLID).qp, solver="piqp", linear_solver="qdldl").methods
    assert [(x.name, x.factorisations > 0) for x in named] == [("piqp", True), ("QDLDL", True)]
    assert named[0].reason == "it is named"
