"""Ctrl-C arrives as a KeyboardInterrupt, and leaves the program able to save its work."""

import os

import pytest

from tests.core.runtime.child import outcome_of

pytestmark = pytest.mark.skipif(os.name != "posix", reason="sends POSIX signals")


def test_ctrl_c_ends_a_training_loop():
    endings, tracing_is_off = outcome_of("training_loops")
    assert {"auto", "osqp", "threaded osqp"} <= set(endings)
    assert endings == {name: ["KeyboardInterrupt"] * 3 for name in endings}
    assert tracing_is_off


def test_one_press_stops_a_solver_that_takes_the_signal():
    assert set(outcome_of("endless_solves")) == {"KeyboardInterrupt"}


def test_a_handler_of_the_users_is_called_once_and_the_solve_goes_on():
    assert outcome_of("own_handler") == ["ran on", 1, 2, True]


def test_parameters_can_be_read_after_an_asynchronous_step_was_interrupted():
    outcomes, was_asynchronous = outcome_of("asynchronous_training")
    assert outcomes == [["KeyboardInterrupt", True]] * 3
    if not was_asynchronous:
        pytest.skip("this JAX ran every step on the main thread")


def test_a_solver_on_another_thread_wakes_the_main_one():
    assert outcome_of("waiting_main_thread") == ["KeyboardInterrupt", True]


def test_ctrl_c_still_interrupts_a_slow_finaliser():
    assert outcome_of("slow_finaliser") == [0, ["KeyboardInterrupt"]]
