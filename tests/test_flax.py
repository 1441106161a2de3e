"""The Flax example learns what it says it learns."""

import jax
import numpy as np
from flax import nnx

from examples import flax_layer


def test_a_flax_model_learns_both_kinds_of_constraint_and_carries_its_start():
    with jax.enable_x64(False):
        model, losses = flax_layer.train(steps=120)
        trained, first = model.output, flax_layer.Model(64, nnx.Rngs(0)).output
    assert losses[-1] < losses[0] / 8
    for name in ("normal", "slopes", "offsets", "previous"):
        assert np.abs(getattr(trained, name)[...] - getattr(first, name)[...]).max() > 0.05
