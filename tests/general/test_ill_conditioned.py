"""Whatever a backward-stable solve can resolve is right, and nothing else is SOLVED."""

import jax
import numpy as np
import pytest
import scipy.sparse as sp

from jax_dqp import QPError, Status, solve_qp
from jax_dqp._general.certify import interior, polish
from jax_dqp._general.solvers import handoff
from tests.general import stencils
from tests.problems import count_calls

TOLERANCES = {np.float64: 1e-7, np.float32: 1e-5}
# For each order of differences: sizes that must be solved, and one beyond float64's reach.
SIZES = {
    1: ([3000], []),
    2: ([150, 7000], []),
    3: ([120, 4000], []),
    4: ([90, 1500], [6000]),
    5: ([40, 600], [3000]),
}


def error(found, expected):
    return np.abs(found[: len(expected)] - expected).max() / np.abs(expected).max()


def solved(known, dtype=np.float64, dense=False, **options):
    """The solution, and the larger of the errors in z and in the gradient."""
    qp = {
        name: (x.toarray() if dense and sp.issparse(x) else x).astype(dtype)
        for name, x in ((k, x if sp.issparse(x) else np.array(x)) for k, x in known.qp.items())
    }

    def z(q):
        solution = solve_qp(**qp | {"q": q}, throw=False, **options)
        return solution.z, solution

    _, pull_back, solution = jax.vjp(z, qp["q"], has_aux=True)
    [gradient] = pull_back(known.w.astype(dtype))
    return solution, max(error(solution.z, known.z), error(gradient, known.gradient))


@pytest.mark.parametrize("dtype", TOLERANCES)
@pytest.mark.parametrize("equalities", [True, False], ids=["equalities", "inequalities"])
@pytest.mark.parametrize("order", SIZES)
def test_differences_of_any_order_are_right_or_not_solved(order, equalities, dtype):
    within, beyond = SIZES[order]
    for seed, n in enumerate(within + beyond * (dtype == np.float64)):
        known = stencils.polynomial_fit(n, order, equalities, seed, dtype)
        solution, worst = solved(known, dtype, dense=n < 200)
        if n in within:
            assert solution.ok and not solution.degenerate, n
        assert worst < TOLERANCES[dtype] or solution.status == Status.INACCURATE, n


@pytest.mark.parametrize("linear_solver", ["lapack", "superlu", "qdldl", "lstsq"])
def test_every_linear_solver_resolves_them(linear_solver):
    solution, worst = solved(stencils.polynomial_fit(300, 4, False), linear_solver=linear_solver)
    assert solution.ok and worst < 1e-7


def test_the_multipliers_and_their_derivatives_are_right():
    """For second differences, the multipliers are the residual summed twice."""
    n, known = 8000, stencils.polynomial_fit(8000, 2, equalities=False)
    onto = stencils.projector(np.vander(np.arange(n), 2))

    def multipliers(y):
        return (y - onto(y)).cumsum().cumsum()[:-2]

    def of_q(q):
        return solve_qp(**known.qp | {"q": q}, forward_mode=True).mu

    mu, change = jax.jvp(of_q, (known.qp["q"],), (known.w,))
    assert error(mu, multipliers(-known.qp["q"])) < 1e-8
    assert error(change, multipliers(-known.w)) < 1e-8


@pytest.mark.parametrize(("n", "order", "dtype"), [(1500, 3, np.float64), (1200, 2, np.float32)])
def test_redundant_rows_among_them_are_still_dependent(n, order, dtype):
    known = stencils.polynomial_fit(n, order, True, dtype=dtype)
    D = known.qp["A"]
    known.qp["A"] = sp.vstack([D, 0.3 * D[[3]] + 0.7 * D[[4]], D[10:20] + D[11:21] / 3])
    solution, worst = solved(known, dtype)
    assert solution.ok and solution.degenerate and worst < 100 * TOLERANCES[dtype]


def test_slacks_that_are_tiny_but_real_are_not_held():
    """The fourth differences of this curve are all about 1e-11, so no constraint is active."""
    x, D = np.linspace(0, 1, 600), stencils.differences(600, 4)
    known = stencils.Known({"P": 1.0, "q": -np.exp(x), "C": -D, "d": 0.0}, np.exp(x), x**9, -(x**9))
    solution, worst = solved(known)
    assert solution.ok and worst < 1e-7


@pytest.mark.parametrize(("n", "order"), [(3000, 2), (700, 3), (300, 4)])
def test_a_trend_filter_is_confirmed_soon(n, order, monkeypatch):
    solves, rounds = (
        count_calls(monkeypatch, *x) for x in ((handoff, "run_solver"), (polish, "_judge"))
    )
    solution, worst = solved(stencils.trend_filter(n, order))
    assert solution.ok and worst < 1e-7
    assert len(solves) <= 2 and len(rounds) <= 12


def test_a_small_residual_with_no_confirmed_active_set_is_inaccurate(monkeypatch):
    """Clarabel's point meets `tol`, and the polish alone does not find the knots from it."""
    monkeypatch.setattr(interior, "likely_active_sets", lambda *_: [])
    qp = stencils.trend_filter(700, 3).qp
    assert solve_qp(**qp, solver="clarabel", refine=False).ok
    with pytest.raises(QPError, match=r"INACCURATE.*could not be confirmed"):
        solve_qp(**qp, solver="clarabel")


@pytest.mark.parametrize(("n", "dtype"), [(2500, np.float64), (110, np.float32), (400, np.float32)])
def test_a_beam_is_not_taken_for_flat(n, dtype):
    solution, worst = solved(stencils.cantilever(n), dtype)
    assert solution.ok and worst < TOLERANCES[dtype]


@pytest.mark.parametrize(("segments", "corridor"), [(3, None), (60, 0.05)])
def test_a_spline_does_not_depend_on_the_unit_of_time(segments, corridor):
    expected = solve_qp(**stencils.snap_spline(segments, 1.0, corridor)[0])
    assert corridor is None or expected.active.any()
    for seconds in (1e-4, 0.02, 300.0):
        qp, unit = stencils.snap_spline(segments, seconds, corridor)
        assert error(solve_qp(**qp).z / unit, expected.z) < 1e-8, seconds


@pytest.mark.parametrize("extra", ["fifth differences", "their sum"])
def test_rows_that_are_both_redundant_and_ill_conditioned_keep_the_gradient(extra):
    known = stencils.polynomial_fit(150, 4, True)
    D = known.qp["A"]
    more = stencils.differences(150, 5) if extra == "fifth differences" else D.sum(axis=0)[None]
    known.qp["A"] = sp.vstack([D, sp.csr_array(more)])
    solution, worst = solved(known)
    assert solution.ok and solution.degenerate and worst < 1e-6
