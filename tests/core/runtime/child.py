"""Runs a function of `scenarios.py` in a process of its own."""

import json
import os
import subprocess
import sys
from pathlib import Path


def outcome_of(scenario):
    run = subprocess.run(
        [sys.executable, "-m", "tests.core.runtime.scenarios", scenario],
        cwd=Path(__file__).parents[3],
        env={**os.environ, "JAX_DQP_NUM_THREADS": "2"},
        capture_output=True,
        text=True,
        timeout=200,
    )
    assert run.returncode == 0 and "outcome:" in run.stdout, run.stderr
    return json.loads(run.stdout.split("outcome:")[1].splitlines()[0])
