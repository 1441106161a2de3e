"""What a layer cannot do, it refuses with the name of the cause and a remedy."""

import subprocess
import sys

import cvxpy as cp
import jax
import numpy as np
import pytest

from jax_dqp import QPError, Status, from_cvxpy
from jax_dqp._cvxpy import extraction

x, y = cp.Variable(2, name="x"), cp.Parameter(2, name="y")
gain, Q = cp.Parameter(nonneg=True, name="gain"), cp.Parameter((2, 2), PSD=True, name="Q")
count, X = cp.Variable(integer=True, name="count"), cp.Variable((2, 2), PSD=True, name="X")
distance = cp.sum_squares(x - y)
limit = x <= 1
problem = cp.Problem(cp.Minimize(distance + gain * cp.norm1(x)), [limit])


@pytest.mark.parametrize(
    ("cost", "constraints", "message"),
    [
        (distance + gain * (y @ x), [], r"^`gain \* \(?y @ x\)?` is not DPP.*of its own"),
        (distance, [x / gain <= 1], r"x / .*gain.* is not DPP"),
        (cp.quad_over_lin(x, gain), [], r"quad_over_lin\(x, gain.* is not DPP"),
        (cp.quad_form(x - y, Q), [], r"quad_form\(x - y, Q\)` is not DPP"),
        (distance, [cp.quad_form(x, Q) <= 1], r"quad_form\(x, Q\)` is not DPP"),
        (
            cp.sum(cp.power(x, cp.Parameter(value=2.0))),
            [],
            r"power\(x, Parameter\(\)\)`.* not DPP",
        ),
        (cp.Variable(bounds=[gain * gain, 9], name="v"), [], r"gain \* gain` is not DPP"),
        (gain * cp.quad_form(x, Q), [], r"^`gain \* quad_form\(x, Q\)` is not DPP"),
        (cp.maximum(cp.quad_form(x, Q), 1), [], r"quad_form\(x, Q\)` needs a cone"),
        (-distance, [], r"not convex.*DCP.*nonneg=True"),
        (distance + cp.norm2(x), [], r"^`norm\(x, 2\)` needs a cone \(SOC\).*sum_squares"),
        (cp.norm(x - y) + cp.sum(x), [], r"^`norm\(x - y, 2\)` needs a cone.*whole objective"),
        (cp.norm(x) + cp.norm(x - y), [], r"^`norm\(x, 2\)` needs a cone"),
        ((cp.norm(x) + 1) ** 2, [], r"^`norm\(x, 2\)` needs a cone"),
        (cp.norm(x, 3) ** 2, [], r"^`norm\(x, 3\)` needs a cone"),
        (cp.sum(cp.norm(cp.diag(x), axis=0)), [], r"^`norm\(.*x.*, 2, axis=0\)` needs"),
        (distance, [cp.norm(cp.Variable(3)) ** 2 <= 1], r"^`norm\(Variable\(3\), 2\)` needs"),
        (distance, [cp.norm(cp.Variable((2, 3)), "fro") <= 1], r'\(Variable\(\(2, 3\)\), "fro"'),
        (distance, [cp.sum_squares(x) <= 1], r"^`sum_squares\(x\)` needs a cone"),
        (distance, [x <= cp.log(gain)], r"^`log\(gain\)` needs a cone.*in JAX"),
        (cp.sum(x**4), [], r"x, 4.*needs a cone"),
        (distance, [cp.SOC(gain, x)], r"SOC\(.*x\)` needs a cone"),
        (distance + cp.trace(X), [], r"^`X` needs a cone \(PSD\)"),
        (cp.lambda_max(cp.diag(x)), [], r"lambda_max.*needs a cone"),
        (distance + count, [], r"^`count` takes integer.*Relax"),
        (distance, [cp.FiniteSet(x, [0, 1])], r"FiniteSet.*discrete"),
        (cp.sum_squares(cp.Variable(complex=True, name="c")), [], r"^`c` is complex"),
        (gain, [], "no variable"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_a_problem_that_is_not_a_parametric_qp(cost, constraints, message):
    problem = cp.Problem(cp.Minimize(cost), constraints)
    with pytest.raises(ValueError, match=message):
        from_cvxpy(problem, problem.parameters(), problem.variables())


@pytest.mark.parametrize(
    ("parameters", "outputs", "message"),
    [
        ([y], [x], "leaves out `gain`. Add"),
        ([y, gain, y], [x], "`y` twice"),
        ([y, gain, Q], [x], "`Q`, which the problem does not use"),
        ([y, x], [x], "parameters lists `x`, which is not a cvxpy.Parameter"),
        ([y, gain], [x[0]], r"outputs lists `x\[0\]`.*in JAX"),
        ([y, gain], [x <= 1], "outputs lists `x <= 1.0`, which is not in the problem"),
    ],
)
def test_lists_that_do_not_match_the_problem(parameters, outputs, message):
    with pytest.raises(ValueError, match=message):
        from_cvxpy(problem, parameters, outputs)


@pytest.mark.parametrize(
    ("values", "options", "error", "message"),
    [
        ([np.ones((3, 2)), 1.0], {}, ValueError, r"`y` must have shape \(2,\).*\(3, 2\).*vmap"),
        ([np.ones(2), np.ones(1)], {}, ValueError, r"`gain` must have shape \(\)"),
        ([np.ones(2)], {}, ValueError, r"takes 2 values.*\[y, gain\]"),
        ([np.ones(2) * 1j, 1.0], {}, TypeError, "`y` must be an array of real numbers"),
        ([np.ones(2), -1.0], {}, ValueError, "`gain` is declared nonneg"),
        ([np.ones(2), 1.0], {"lb": 0.0}, TypeError, "lb is not an option"),
        ([np.ones(2), 1.0], {"elastic": np.ones(2)}, ValueError, "constraint: rho"),
        ([np.ones(2), 1.0], {"elastic": 0.0}, ValueError, "elastic must be positive"),
        ([np.ones(2), 1.0], {"elastic": {x >= 0: 1.0}}, ValueError, "elastic has the key"),
        ([np.ones(2), 1.0], {"elastic": {"C": np.ones(6)}}, ValueError, r"shape \(2,\)"),
        ([np.full(2, np.nan), 1.0], {}, QPError, "INVALID_INPUT"),
    ],
)
def test_a_bad_call(values, options, error, message):
    with pytest.raises(error, match=message):
        from_cvxpy(problem, [y, gain], [x]).solve(*values, **options)


def test_a_traced_value_of_the_wrong_sign_is_invalid():
    """CVXPY's form of this problem has a solution at gain = -1, and it is not the problem's."""
    cost = cp.square(gain + cp.abs(x[0])) + cp.sum_squares(x)
    layer = from_cvxpy(cp.Problem(cp.Minimize(cost)), [gain], [x], throw=False)
    status = jax.vmap(lambda value: layer.solve(value)[1].status)(np.array([0.0, -1.0]))
    assert status.tolist() == [Status.SOLVED, Status.INVALID_INPUT]


def test_what_cvxpy_leaves_outside_the_rows_is_not_dropped(monkeypatch):
    reduction = extraction.CvxAttr2Constr
    monkeypatch.setattr(extraction, "CvxAttr2Constr", lambda **_: reduction(reduce_bounds=False))
    signed = cp.Variable(nonneg=True, name="signed")
    with pytest.raises(ValueError, match="left `signed` in a form"):
        from_cvxpy(cp.Problem(cp.Minimize(signed)), [], [signed])


def test_cvxpy_is_an_extra():
    script = (
        "import sys; sys.modules['cvxpy'] = None; import jax_dqp; jax_dqp.from_cvxpy(0, [], [])"
    )
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert "from_cvxpy needs CVXPY: pip install 'jax-dqp[cvxpy]'" in run.stderr
