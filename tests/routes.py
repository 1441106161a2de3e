"""The three ways in which a small problem can run."""

from functools import partial

import jax
import pytest


def on_route(route, layer):
    """`layer(*arrays, **options)` as a function of its arrays. Wrap it before differentiating."""
    solver = "device" if route == "device" else "auto"
    return (
        partial(layer, solver=solver)
        if route == "eager"
        else jax.jit(partial(layer, solver=solver))
    )


every_route = pytest.mark.parametrize("route", ["eager", "jitted", "device"])
