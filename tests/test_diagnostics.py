"""The reports accept what is right, and notice what is not."""

import dataclasses
import os
import signal

import jax
import matplotlib
import numpy as np
import pytest
from matplotlib import pyplot

from benchmarks.problems import workloads
from jax_dqp import solve_qp
from jax_dqp._general import batch
from jax_dqp.diagnostics import check_gradients, check_solution, explain_path, profile_solvers
from jax_dqp.diagnostics._concrete import concrete
from jax_dqp.diagnostics._worker import Worker
from tests.problems import planted, planted_sparse, with_all_limits

matplotlib.use("agg")
QP = planted().qp
INFEASIBLE = {"P": np.eye(2), "q": np.zeros(2), "A": np.ones((1, 2)), "b": [-1.0], "lb": 0.0}


@pytest.mark.parametrize("problem", [planted(n=9), planted_sparse()], ids=["dense", "sparse"])
@pytest.mark.parametrize(
    "options",
    [{}, {"smoothing": 0.01}, {"elastic": 0.9}, {"smoothing": 0.01, "elastic": 0.9}],
    ids=str,
)
def test_right_answers_pass(problem, options):
    qp, d_lower, lb, ub = with_all_limits(problem)
    options = {"d_lower": d_lower, "lb": lb, "ub": ub, **options}
    assert check_solution(*qp, **options).ok
    report = check_gradients(*qp, **options)
    assert [row.verdict for row in report.rows] == ["ok"] * (6 + len(options))


def test_float32_passes():
    with jax.enable_x64(False):
        assert check_solution(*QP).ok
        report = check_gradients(*QP)
    assert report.ok and not report.kinks


@pytest.mark.parametrize(
    ("other", "broken"),
    [
        (lambda: dataclasses.replace(solve_qp(*QP), lam=np.zeros(2)), "stationarity"),
        (lambda: solve_qp(*QP._replace(d=QP.d + 0.1)), "feasibility"),
        (lambda: solve_qp(*QP._replace(d=QP.d - 0.1)), "complementarity"),
        (lambda: solve_qp(*QP, smoothing=0.01), "complementarity"),
    ],
)
def test_a_wrong_solution_fails_the_right_condition(other, broken):
    report = check_solution(*QP, solution=other())
    assert not report.ok
    assert next(row.condition for row in report.rows if not row.ok) == broken


@pytest.mark.parametrize("check", [check_solution, check_gradients])
def test_a_failed_solve_is_reported(check):
    report = check(**INFEASIBLE)
    assert not report.ok
    assert "INFEASIBLE" in str(report) and "<table>" in report._repr_html_()


def test_a_kink_is_told_from_a_wrong_gradient():
    kink = check_gradients(np.eye(2), np.array([0.0, 1.0]), ub=np.array([0.0, 5.0]), wrt=["q"])
    assert kink.ok and kink.kinks == ["q"]
    wrong = check_gradients(*QP, active_tol=10.0, refine=False, wrt=["q"])
    assert not wrong.ok and wrong.rows[0].verdict == "wrong"


def test_a_gradient_that_is_one_percent_off_is_wrong(monkeypatch):
    original = batch.apply_inverse
    monkeypatch.setattr(batch, "apply_inverse", lambda *arguments: 1.01 * original(*arguments))
    assert {row.verdict for row in check_gradients(*QP, linear_solver="lapack").rows} == {"wrong"}


def test_a_profile_ranks_the_accurate_solvers():
    report = profile_solvers(
        *QP, solvers=["osqp", "piqp"], tols=[1e-8, 1e-1], refine=False, progress=False
    )
    assert [row.accurate for row in report.rows] == [True, False, True, False]
    times = {row.solver: row.forward_ms + row.backward_ms for row in report.rows[::2]}
    assert report.best == min(times, key=times.get)
    assert "duality gap" in str(report)
    figure = report.plot()
    assert len(figure.axes[0].patches) == 4
    pyplot.close(figure)


def test_a_refusal_and_a_time_limit_are_rows():
    P, A, b, C, d, draw_q = workloads.chain(50_000)
    options = {"solvers": ["osqp", "daqp"], "tols": [1e-8], "time_limit": 1e-3, "progress": False}
    report = profile_solvers(P, draw_q(), A, b, C, d, **options)
    assert [row.status for row in report.rows] == ["TIME_LIMIT", "REFUSED"]
    assert report.best is None
    pyplot.close(report.plot())


def test_a_crash_is_a_row_and_the_next_solver_still_runs():
    worker = Worker(concrete((), INFEASIBLE))
    try:
        assert worker.measure("piqp", 1e-6, 60).status == "INFEASIBLE"
        os.kill(worker._process.pid, signal.SIGKILL)
        assert "crashed" in worker.measure("piqp", 1e-6, 60).note
        assert worker.measure("osqp", 1e-6, 60).status == "INFEASIBLE"
    finally:
        worker.close()


def test_mistakes_raise():
    with pytest.raises(ValueError, match="unknown"):
        profile_solvers(*QP, solvers=["simplex"])
    with pytest.raises(TypeError, match="refined"):
        profile_solvers(*QP, refined=True)
    with pytest.raises(ValueError, match="wrt"):
        check_gradients(*QP, wrt=["lb"])
    with pytest.raises(TypeError, match="outside jit"):
        jax.jit(check_solution)(*QP)


def test_the_path_report_names_the_examples_that_fall_back_and_why():
    Ps = np.stack([np.eye(2), -np.eye(2), np.eye(2), np.eye(2)])
    lb = np.array([[0.0, 0], [0, 0], [2, 0], [np.nan, 0]])
    problem = {"P": Ps, "q": np.ones(2), "C": np.ones((1, 2)), "d": 1.0, "lb": lb}
    report = explain_path(**problem, throw=False)
    assert report.path == "fast" and list(report.fallbacks) == [1, 3]
    assert "not convex" in report.fallbacks[1] and "NaN" in report.fallbacks[3]
    statuses = [row.status for row in report.rows]
    assert statuses == ["SOLVED", "NONCONVEX", "INFEASIBLE", "INVALID_INPUT"]
    assert "2 of 4 fall back" in str(report)
    assert list(explain_path(**problem).fallbacks) == [1, 2, 3]


def test_the_path_report_says_why_a_call_starts_on_the_general_path():
    report = explain_path(*planted_sparse().qp)
    assert (report.path, report.fallbacks) == ("general", {}) and "sparse" in report.reason
