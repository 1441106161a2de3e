"""The examples learn what they say they learn."""

import jax
import numpy as np
import pytest

from examples import (
    data_parallel,
    exported_policy,
    hidden_inclusion,
    infeasible_start,
    shortest_path,
)
from jax_dqp import Status
from tests.problems import assert_close


@pytest.fixture(autouse=True)
def default_precision():
    with jax.enable_x64(False):
        yield


def test_the_exact_gradient_of_a_shortest_path_stalls_and_the_smooth_one_does_not():
    before, after = shortest_path.train(smoothing=0.0, steps=5)
    assert after == before < 0.3
    assert shortest_path.train(smoothing=0.05, steps=25)[1] > 0.8


def test_constraints_that_start_out_infeasible_are_learned():
    first = infeasible_start.project(infeasible_start.FIRST_LIMITS, np.ones((1, 2)), throw=False)
    assert first.status == Status.INFEASIBLE
    assert_close(infeasible_start.train(), infeasible_start.TRUE_LIMITS, 0.01)


def test_a_policy_learns_safely_through_a_filter_on_the_device_and_runs_exported():
    weights, losses, least_margin = exported_policy.train(steps=15, rollouts=64)
    assert losses[-1] < losses[0] / 2 and least_margin > -1e-6
    x = np.array([1.75, 0.25], np.float32)  # Beside an obstacle, so that the filter acts.
    command = exported_policy.run_exported(weights, x)
    assert_close(command, exported_policy.policy(weights, x), 1e-6)
    closing = -2 * (x - exported_policy.CENTRES[0]) @ command
    assert_close(closing, exported_policy.APPROACH * exported_policy.margins(x)[0], 1e-5)


def test_an_inclusion_is_found_through_an_obstacle_problem(tmp_path):
    body = hidden_inclusion.cube(12)
    field, solution, misfits = hidden_inclusion.train(body, steps=30)
    inside = body.true_field > 0
    assert misfits[-1] < misfits[0] / 2 and (solution.mu_box != 0).any(axis=1).all()
    assert field[inside].mean() > 0.5 > 5 * np.abs(field[~inside]).mean()
    hidden_inclusion.draw(body, field, solution, misfits, tmp_path / "picture.png")
    assert (tmp_path / "picture.png").stat().st_size > 10_000


def test_two_processes_match_one():
    one, two = (
        data_parallel.launch(processes, n=200, steps=3)["gradients"] for processes in (1, 2)
    )
    assert min(map(abs, one)) > 0.01
    assert_close(two, one, 1e-12)
