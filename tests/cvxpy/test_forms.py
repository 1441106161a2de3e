"""Each form against CVXPY's own solves, and against their finite differences."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jax_dqp import from_cvxpy
from tests.cvxpy.forms import FORMS, reference


def direction(parameter, value, rng):
    """One that keeps the value's structure."""
    change = rng.normal(size=parameter.shape) * (np.asarray(value) != 0)
    return (change + change.T) / 2 if parameter.is_symmetric() else change


@pytest.mark.filterwarnings("ignore:Reading from a sparse CVXPY")  # CVXPY does so itself.
@pytest.mark.parametrize("make", FORMS)
def test_values_duals_and_gradients(make):
    rng = np.random.default_rng(1)
    form = make(rng)
    layer = from_cvxpy(form.problem, form.parameters, form.outputs)
    values = list(form.values.values())
    weights = [rng.normal(size=output.shape) for output in form.outputs]

    def weighed(outputs, objective):
        return objective + sum((w * x).sum() for w, x in zip(weights, outputs, strict=True))

    def loss(values):
        outputs, solution = layer.solve(*values)
        return weighed(outputs, solution.objective), (outputs, solution.objective)

    gradients, found = jax.jit(jax.grad(loss, has_aux=True))(values)
    for ours, theirs in zip(*map(jax.tree.leaves, (found, reference(form))), strict=True):
        assert ours.shape == np.shape(theirs)
        assert_allclose(ours, theirs, atol=1e-6)

    for i, parameter in enumerate(form.parameters):
        change, step = direction(parameter, values[i], rng), 1e-4
        ahead, behind = (
            weighed(*reference(form, [*values[:i], values[i] + h * change, *values[i + 1 :]]))
            for h in (step, -step)
        )
        slope = (ahead - behind) / (2 * step)
        assert abs(slope) > 1e-3, parameter
        assert_allclose((gradients[i] * change).sum(), slope, rtol=1e-3, atol=1e-4)
