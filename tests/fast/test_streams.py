"""QPs recorded from JAX projects stay on the fast path, and agree with the general one."""

import jax
import numpy as np
import pytest

from benchmarks import common, streams
from jax_dqp import Status
from tests.fast.paths import FAST, answers, count_fallbacks

FOLDER = common.data_folder("streams")
NAMES = sorted(path.stem for path in FOLDER.glob("*.npz")) if FOLDER else []


@pytest.mark.parametrize("name", NAMES)
def test_a_stream(monkeypatch, name):
    stream = streams.load(name)
    expected, expected_gradients = jax.device_get(answers(linear_solver="lapack")(stream))
    solved, fallbacks = expected.status == Status.SOLVED, count_fallbacks(monkeypatch)
    for solver in FAST:
        found, gradients = jax.device_get(answers(solver=solver)(stream))
        np.testing.assert_array_equal(found.status, expected.status)
        assert fallbacks() == (0, 0)
        assert streams.errors(stream, found.z, expected.z)[solved].max() < 1e-5
        regular = solved & ~found.degenerate & ~expected.degenerate
        mine, theirs = gradients["q"][regular], expected_gradients["q"][regular]
        assert (1e-3 * np.abs(theirs).max(axis=1) + 1e-9 >= np.abs(mine - theirs).T).all()
