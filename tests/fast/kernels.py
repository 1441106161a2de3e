"""Prints how many kernels XLA makes of a batch of safety filters and its gradient, by solver."""

import json
import re

import jax
import numpy as np

from jax_dqp import solve_qp


def kernels(solver):
    def layer(q, C, d):
        return solve_qp(np.eye(7), q, C=C, d=d, solver=solver, throw=False).z

    step = jax.jit(jax.grad(lambda *data: jax.vmap(layer)(*data).sum(), (0, 1, 2)))
    shapes = (jax.ShapeDtypeStruct((16, *x), np.float32) for x in [(7,), (78, 7), (78,)])
    text = step.lower(*shapes).compile().as_text()
    return len(re.findall(r" (?:fusion|custom-call|dot)\(", text))


if __name__ == "__main__":
    print(json.dumps({solver: kernels(solver) for solver in ("auto", "device")}))
