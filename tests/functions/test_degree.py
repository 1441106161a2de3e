"""`minimize_quadratic` refuses what is not quadratic or affine, and takes what is.

The check happens while tracing, so nothing here is compiled or solved.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.ad_checkpoint import checkpoint_name
from jax.experimental.sparse import BCOO

from jax_dqp import QPError, Status, minimize_quadratic
from jax_dqp._crossing.jaxprs import trace
from jax_dqp._functions.degree import degrees_of
from jax_dqp._functions.simplify import simplified

M = np.array([[2.0, 1.0, 0.0], [0.5, 3.0, 1.0], [0.0, 1.0, 4.0]])
SPARSE = BCOO((M.ravel(), np.indices((3, 3)).reshape(2, -1).T), shape=(3, 3))


def rollout(step, x):
    """The carry starts constant, and has two parts that depend on the variables in turn."""
    start = (jnp.ones(3), jnp.ones(3))
    return jax.lax.scan(lambda carry, u: ((step(carry[1], u), carry[0]), carry[1]), start, x)[1]


def through_a_ref(x):
    ref = jax.new_ref(jnp.zeros(3))
    ref[...] = jnp.abs(x)
    return ref[...]


AFFINE = {
    "large constants": lambda x: 1e-30 * x + 1e30,
    "division": lambda x: x / M[1],
    "indexing": lambda x: jnp.ones(5).at[np.array([0, 3])].set(x[:2]).at[1].add(x[2])[::-1],
    "rearranging": lambda x: jnp.tile(jnp.stack([x, jnp.roll(x, 1)]), 2).T.cumsum(0).mean(1),
    "a constant mask": lambda x: jnp.where(jnp.sin(M[0]) > 0, x, jnp.abs(M[1])),
    "a linear solve": lambda x: jnp.linalg.solve(M, x),
    "a Fourier transform": lambda x: jnp.fft.fft(x).real,
    "a sparse product": lambda x: SPARSE @ x,
    "a convolution": lambda x: jnp.convolve(x, M[0]),
    "calls": lambda x: jax.checkpoint(jax.jit(lambda x, y: x * jax.nn.relu(y)))(x, M[0]),
    "a scan": lambda x: rollout(lambda state, u: M @ state + u, x),
    "a name": lambda x: checkpoint_name(x, "x"),
    "interp in its values": lambda x: jnp.interp(M[1], np.arange(3.0), x),
    "a first power": lambda x: x**1.0,
    "a branch": lambda x: jax.lax.cond(jnp.sum(M) > 0, jnp.negative, jnp.flip, x),
}
QUADRATIC = {
    "a square": jnp.square,
    "a float power": lambda x: jnp.power(x, 2.0) + x**2.0,
    "a squared norm": lambda x: jnp.linalg.norm(x - 1) ** 2,
    "squared magnitudes": lambda x: jnp.abs(jnp.fft.fft(x)) ** 2,
    "ragged_dot": lambda x: jax.lax.ragged_dot(x[None], x[None, :, None], np.ones(1, np.int32)),
    "a form": lambda x: x @ M @ x,
    "a variance": jnp.var,
    "a bilinear term": lambda x: x[0] * x[1],
    "a running cost": lambda x: jax.lax.scan(lambda cost, u: (cost + u**2, None), 0.0, x)[0],
}
NEITHER = {
    "abs": jnp.abs,
    "relu": lambda x: jax.nn.relu(x - 1e30),
    "max": jnp.max,
    "norm": jnp.linalg.norm,
    "a slight cube": lambda x: x**2 + 1e-30 * x**3,
    "a triple product": lambda x: x[0] * x[1] * x[2],
    "sin": jnp.sin,
    "Huber": lambda x: jnp.where(x < 1e9, x**2, 2e9 * x - 1e18),
    "a step": lambda x: x + (x > 5),
    "an integer part": lambda x: x + x.astype(int),
    "floor": jnp.floor,
    "sort": jnp.sort,
    "a reciprocal": lambda x: 1 / (1 + x),
    "a negative power": lambda x: (1 + x) ** -1,
    "a fractional power": lambda x: x**2.5,
    "the square of a root that may not exist": lambda x: jnp.sqrt(x) ** 2,
    "the square of a root of a difference": lambda x: jnp.sqrt(x**2 - 1) ** 2,
    "the square of a sum of magnitudes": lambda x: jnp.abs(x).sum() ** 2,
    "the square of a shifted norm": lambda x: (jnp.linalg.norm(x) - 1) ** 2,
    "a product of two norms": lambda x: jnp.linalg.norm(x) * jnp.linalg.norm(x - 1),
    "apply": lambda x: x.at[np.array([0, 1])].apply(jnp.sin),
    "reduce_precision": lambda x: jax.lax.reduce_precision(x, 4, 3),
    "a guard that is not about NaN": lambda x: jnp.where(x != 1, x, 0),
    "interp in its places": lambda x: jnp.interp(x, np.arange(3.0), M[0]),
    "stop_gradient": lambda x: x * jax.lax.stop_gradient(x),
    "an index": lambda x: x[jnp.argmax(x)],
    "a solve with the variables": lambda x: jnp.linalg.solve(M + jnp.diag(x), M[0]),
    "a triangle of them": lambda x: jax.scipy.linalg.solve_triangular(M + jnp.diag(x), x),
    "a scattered product": lambda x: x.at[np.arange(3)].multiply(x**2, unique_indices=True),
    "a scan": lambda x: rollout(lambda state, u: state * u, x),
    "a branch on them": lambda x: jax.lax.cond(x[0] > 0, jnp.negative, jnp.flip, x),
    "a mutable array": through_a_ref,
    "a while loop": lambda x: jax.lax.while_loop(lambda x: x[0] > 1, lambda x: x / 2, x),
    "one branch": lambda x: jax.lax.cond(jnp.sum(M) > 0, jnp.negative, jnp.exp, x),
}


@pytest.mark.parametrize(("functions", "expected"), [(AFFINE, 1), (QUADRATIC, 2), (NEITHER, 3)])
def test_the_degree(functions, expected):
    def degree(function):
        jaxpr, closed_over, _ = trace(function, M[0])
        return degrees_of(simplified(jaxpr, closed_over, M[0]).jaxpr)[0].bound

    found = {name: degree(function) for name, function in functions.items()}
    assert found == dict.fromkeys(functions, expected)


@pytest.mark.parametrize(
    ("change", "text"),
    [
        ({"objective": lambda x: jnp.abs(x).sum()}, "objective is not .* quadratic.*`abs`"),
        ({"objective": lambda x: jnp.sum(x**4)}, "objective is not .* degree 4"),
        ({"equalities": lambda x: x[0] * x[1]}, "equalities is not .* affine.*degree 2"),
        ({"inequalities": lambda x: {"a": x, "b": jnp.sin(x)}}, r"inequalities\['b'\].*`sin`"),
    ],
)
@pytest.mark.parametrize("transform", [lambda f: f, jax.jit], ids=["eager", "jit"])
def test_the_error_names_the_function_and_what_it_does(change, text, transform):
    def solve():
        return minimize_quadratic(**{"objective": jnp.sum, "variables": M[0], **change})

    with pytest.raises(QPError, match=text) as caught:
        transform(solve)()
    assert caught.value.status == Status.INVALID_INPUT
