"""A layer depends neither on the state of the problem nor on the process that built it."""

import copy
import multiprocessing
import pickle
from concurrent.futures import ProcessPoolExecutor

import cvxpy as cp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jax_dqp import from_cvxpy
from tests.cvxpy import forms


def test_a_problem_that_was_solved_before():
    w, returns = cp.Variable(3, nonneg=True), cp.Parameter((10, 3))
    budget = cp.sum(w) == 1
    cost = cp.cvar(-returns @ w, 0.75) + cp.sum_squares(w) + cp.sum_smallest(w, 1.5) / -2
    problem = cp.Problem(cp.Minimize(cost + cp.cvar(cp.abs(returns[:, 0]), 0.75)), [budget])
    value = np.random.default_rng(0).normal(size=returns.shape)
    form = forms.Form(problem, {returns: value}, [w, budget])
    expected, objective = forms.reference(form)

    outputs, solution = from_cvxpy(problem, [returns], [w, budget]).solve(value)
    assert_allclose(
        np.hstack([*outputs, solution.objective]), np.hstack([*expected, objective]), atol=1e-7
    )
    assert_array_equal(np.hstack([w.value, budget.dual_value]), np.hstack(expected))
    assert_array_equal(returns.value, value)
    assert problem.value == objective and problem.status == cp.OPTIMAL


@pytest.mark.filterwarnings("ignore:Reading from a sparse CVXPY")  # CVXPY does so itself.
@pytest.mark.parametrize(
    "make", [forms.structured_parameters, forms.structured_variables, forms.parametric_bounds]
)
def test_leaves_with_values_keep_their_attributes(make):
    form = make(np.random.default_rng(1))
    expected = forms.reference(form)[0]
    found = from_cvxpy(form.problem, form.parameters, form.outputs)(*form.values.values())
    for ours, theirs in zip(found, expected, strict=True):
        assert_allclose(ours, theirs, atol=1e-6)


def soft_cap():
    x, y = cp.Variable(2), cp.Parameter(2)
    cap = x <= 1
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - y)), [cap])
    return from_cvxpy(problem, [y], [x], elastic={cap: 2.0}), cap


def test_copies_of_a_layer_that_has_run():
    layer, cap = soft_cap()
    layer([5, 0])
    protocols = range(pickle.HIGHEST_PROTOCOL + 1)
    for twin in [copy.deepcopy(layer), *(pickle.loads(pickle.dumps(layer, x)) for x in protocols)]:
        assert_allclose(twin([5, 0])[0], [4, 0], atol=1e-9)
    layer, cap = pickle.loads(pickle.dumps((layer, cap)))
    assert_allclose(layer.solve([5, 0], elastic={cap: 4.0})[0][0], [3, 0], atol=1e-9)


def test_a_layer_in_a_spawned_process():
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        assert_allclose(pool.submit(soft_cap()[0], [5, 0]).result()[0], [4, 0], atol=1e-5)
