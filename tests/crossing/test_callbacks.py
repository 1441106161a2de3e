"""The crossing suits the platform that the program is lowered for."""

import re
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.interpreters import mlir

from jax_dqp import solve_qp
from jax_dqp._crossing import callbacks


def host_calls(function, argument, platform):
    """JAX lowers a `pure_callback` only for a back end that it has, so a mock stands in."""
    traced = jax.jit(function).trace(argument)
    with mock.patch.object(mlir.ModuleContext, "get_backend"):
        text = traced.lower(lowering_platforms=(platform,)).as_text()
    return set(re.findall(r"xla_\w*callback|stablehlo\.send", text))


@pytest.mark.parametrize(("n", "linear_solver"), [(3, "auto"), (3, "qdldl"), (200, "qdldl")])
def test_only_the_cpu_gets_xlas_own_buffers(n, linear_solver):
    slope = jax.grad(lambda P: solve_qp(P, -jnp.ones(n), lb=0.0, linear_solver=linear_solver).z[0])
    cpu, cuda, tpu = (host_calls(slope, jnp.eye(n), x) for x in ("cpu", "cuda", "tpu"))
    assert cpu == {"xla_buffer_python_cpu_callback"}
    assert cuda == {"xla_ffi_python_gpu_callback"}
    assert tpu == {"stablehlo.send"}


@pytest.mark.parametrize("branch", ["cpu", "default"])
def test_fill_gets_read_only_inputs_of_the_same_types_on_any_platform(monkeypatch, branch):
    monkeypatch.setattr(jax.lax, "platform_dependent", lambda *xs, **ways: ways[branch](*xs))
    arrays = [np.array([[1 + 1e-12, 2.0]]), np.array([True, False]), np.zeros(0), np.int8([-3])]
    seen = []

    def fill(outputs, *inputs):
        for output, array in zip(outputs, inputs, strict=True):
            output[...] = array
            seen.append((array.dtype, array.flags.writeable))

    fields = [(x.shape, x.dtype) for x in arrays]
    results = jax.jit(lambda *xs: callbacks.in_place(fill, fields, xs))(*arrays)
    for result, array in zip(results, arrays, strict=True):
        np.testing.assert_array_equal(result, array, strict=True)
    assert seen == [(x.dtype, False) for x in arrays]
