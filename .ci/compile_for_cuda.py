"""Compiles `solver="device"` with its gradient for a GPU, and fails if a program has grown.

XLA compiles for a described device, so none is needed, and nothing runs. Each kernel is a launch,
and each loop or branch makes the host wait for a predicate. XLA reserves the memory of a branch
even if it never runs.
"""

import functools
import os
import re
from typing import Any, NamedTuple

os.environ.update(JAX_PLATFORMS="cpu", JAX_SKIP_CUDA_CONSTRAINTS_CHECK="1")

import jax
import jax.numpy as jnp
from jax.experimental.topologies import get_topology_desc

from jax_dqp import solve_qp

# NVIDIA's figures for an A100 of 80 GB, by the names of XLA's `GpuDeviceInfoProto`.
A100 = {
    "core_count": 108,
    "fpus_per_core": 64,
    "clock_rate_ghz": 1.41,
    "device_memory_size": 80 * 10**9,
    "memory_bandwidth": 2039 * 10**9,
    "l2_cache_size": 40 * 2**20,
    "shared_memory_per_core": 164 * 2**10,
    "shared_memory_per_block": 48 * 2**10,
    "shared_memory_per_block_optin": 163 * 2**10,
    "registers_per_core_limit": 2**16,
    "registers_per_block_limit": 2**16,
    "threads_per_warp": 32,
    "threads_per_block_limit": 1024,
    "threads_per_core_limit": 2048,
    "block_dim_limit_x": 2**31 - 1,
    "block_dim_limit_y": 2**16 - 1,
    "block_dim_limit_z": 2**16 - 1,
    "cuda_compute_capability": "{ major: 8 }",
}


class Size(NamedTuple):
    kernels: int
    loops_and_branches: int
    megabytes: int


class Case(NamedTuple):
    """A batch of safety filters, and the largest program that it may become."""

    dtype: str
    examples: int
    rows: int
    options: dict[str, Any]
    most: Size


VARIABLES = 7
LIMITS = {"A": [[1.0] * VARIABLES, [2.0] * VARIABLES], "b": [1.0, 2.0], "lb": -1.0, "ub": 1.0}
OPTIONS = {"smoothing": 0.01, "elastic": {"C": 100.0}, "exact_value": True}
CASES = {
    "filters": Case("float32", 1024, 78, {}, Size(220, 8, 30)),
    "many rows": Case("float64", 4096, 1000, {}, Size(240, 8, 1000)),
    "elastic, with equalities": Case(
        "float32", 1024, 78, LIMITS | {"elastic": 100.0}, Size(310, 10, 50)
    ),
    "every option": Case("float64", 1024, 78, LIMITS | OPTIONS, Size(375, 12, 55)),
}


@functools.cache
def on_gpu() -> jax.sharding.Sharding:
    fields = " ".join(f"{name}: {value}" for name, value in A100.items())
    description = f'platform_name: "CUDA" gpu_device_info {{ {fields} }}'
    description += " dnn_version_info { major: 9 }"
    [gpu] = get_topology_desc(platform="cuda", topology="1x1x1", target_config=description).devices
    return jax.sharding.SingleDeviceSharding(gpu)


def size_of(case: Case) -> Size:
    def layer(problem: dict[str, jax.Array]) -> jax.Array:
        options = case.options | {"solver": "device", "throw": False}
        return solve_qp(jnp.eye(VARIABLES), **problem, **options).z

    def loss(batch: dict[str, jax.Array]) -> jax.Array:
        return jnp.sin(jax.vmap(layer)(batch)).sum()

    jax.config.update("jax_enable_x64", case.dtype == "float64")
    shapes = {"q": (VARIABLES,), "C": (case.rows, VARIABLES), "d": (case.rows,)}
    batch = {
        name: jax.ShapeDtypeStruct((case.examples, *shape), case.dtype, sharding=on_gpu())
        for name, shape in shapes.items()
    }
    program = jax.jit(jax.grad(loss)).lower(batch).compile()
    text = program.as_text()
    if "gesvd" in text:
        raise SystemExit("The program has an SVD, which CUDA takes one large matrix at a time.")
    operations = re.findall(r" ([a-z-]+)\(", text)
    return Size(
        kernels=operations.count("fusion") + operations.count("custom-call"),
        loops_and_branches=operations.count("while") + operations.count("conditional"),
        megabytes=program.memory_analysis().temp_size_in_bytes // 10**6,
    )


def main() -> None:
    grown = []
    for name, case in CASES.items():
        size = size_of(case)
        print(f"{name}, in {case.dtype}: {size}", flush=True)
        if any(found > most for found, most in zip(size, case.most, strict=True)):
            grown.append(f"{name} may have at most {case.most}")
    if grown:
        raise SystemExit("\n".join(grown))


if __name__ == "__main__":
    main()
