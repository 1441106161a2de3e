"""Ctrl-C ends a training loop with a KeyboardInterrupt. It is tried in a process of its own."""

import json
import os
import subprocess
import sys
from pathlib import Path

import pytest


@pytest.mark.skipif(sys.platform != "linux", reason="elsewhere a solver can lose the signal")
def test_ctrl_c_arrives_as_a_keyboard_interrupt():
    run = subprocess.run(
        [sys.executable, "-m", "tests.runtime.interrupted"],
        cwd=Path(__file__).parents[3],
        env={**os.environ, "JAX_DQP_NUM_THREADS": "2"},
        capture_output=True,
        text=True,
        timeout=280,
    )
    assert run.returncode == 0, run.stderr
    report = next(line for line in run.stdout.splitlines() if line.startswith("[{"))
    endings, with_own_handler, tracing_is_off = json.loads(report)
    assert {"auto", "osqp", "threaded osqp"} <= set(endings)
    assert endings == {name: ["KeyboardInterrupt"] * len(x) for name, x in endings.items()}
    assert with_own_handler == ["ran on", 1, True, True]
    assert tracing_is_off
