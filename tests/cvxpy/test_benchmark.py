"""The benchmark's models mean the same in CVXPY and by hand."""

import numpy as np
import pytest

from benchmarks import cvxpy_layers
from benchmarks.problems import cvxpy_models


@pytest.mark.parametrize("name", cvxpy_models.MODELS)
def test_the_two_forms_agree(name):
    model = cvxpy_models.MODELS[name](batch=2)
    ours, by_hand = cvxpy_layers.measure(model, [cvxpy_layers.OURS, cvxpy_layers.BY_HAND], 0.0)
    np.testing.assert_allclose(ours.output, by_hand.output, atol=1e-6)
    np.testing.assert_allclose(ours.gradient, by_hand.gradient, atol=1e-5)
