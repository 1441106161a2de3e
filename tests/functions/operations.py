"""Affine maps from a 6 × 4 array to another, as people write them. `w` is learned, and as large."""

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.experimental.sparse import BCOO, BCSR
from jax.scipy.signal import convolve2d

SHAPE = (6, 4)
_rng = np.random.default_rng(0)
INDEX, OTHER = _rng.integers(-6, 6, (2, 6))
MASK = _rng.random(SHAPE) < 0.6
BAND = np.eye(6) - 2 * np.eye(6, k=1)
PAIRS = np.array([[0, 1], [0, 3], [2, 2], [5, 0], [2, 2], [6, 6]])  # A repeat, and padding.
KEYS = jax.random.split(jax.random.key(0, impl="rbg"), 6)  # These draw other numbers under `vmap`.
CROSS = np.array([[0.0, 1, 0], [2, 0, 3], [0, 4, 0]])


def fitted(x):
    return jnp.resize(x, SHAPE)


def delayed(x, w, reverse=False):
    def step(carry, row):
        last, second_last, count = carry
        return (row[0], last, count + 1), row[0] - count * row[1] * second_last

    return lax.scan(step, (w[0], x[2], 1), (x, w), reverse=reverse)[1]


def totalled(x, w):
    return fitted(lax.fori_loop(0, 3, lambda t, total: total + w[t] * x[2 * t], x[1]))


def rolled_out(x, w, reverse=False):
    def step(state, row):
        return 0.5 * jnp.roll(state, 1) * row[1] + row[0], state

    last, states = lax.scan(step, w[0], (x, w), reverse=reverse)
    return states.at[0].add(last)


def filled_in_a_loop(x, w):
    return lax.fori_loop(1, 6, lambda t, out: out.at[t].set(x[t] - w[t] * x[t - 1]), w)


def strided(x, w):
    kernel = w.reshape(4, 1, 6)[..., :3]
    numbers = ("NWC", "OIW", "NWC")
    return fitted(
        lax.conv_general_dilated(x[None], kernel, (2,), [(2, -1)], (2,), (2,), numbers, 4)
    )


def solved_by_stage(x, w):
    return jax.vmap(lambda row, v: jnp.linalg.solve(9 * jnp.eye(4) + jnp.outer(v, v), row))(x, w)


OPERATIONS = {
    "slices": lambda x, w: fitted(x[1::2, ::-1] - x[:3]),
    "roll": lambda x, w: jnp.roll(x, (1, -1), (0, 1)) - w * x,
    "diff": lambda x, w: fitted(jnp.diff(x, 2, axis=0)),
    "pad": lambda x, w: (
        jnp.pad(x, 1, constant_values=2.0)[:6, 2:] + jnp.pad(x, 1, "reflect")[2:, :4]
    ),
    "concatenate": lambda x, w: jnp.concatenate([w[:1], x[:-2], x[:1]]),
    "stack": lambda x, w: jnp.stack(jnp.unstack(x.T)[::-1], axis=1) + jnp.tile(x[:3, :2], (2, 2)),
    "vmap": lambda x, w: jax.vmap(lambda row, v: jnp.outer(v, v + 1) @ row)(x, w),
    "vmap over indices": lambda x, w: jax.vmap(lambda t: x[t] - x[t - 1])(jnp.arange(6)),
    "einsum": lambda x, w: jnp.einsum("tij,kj->tik", x.reshape(6, 2, 2), w[:2, :2]).reshape(SHAPE),
    "a NumPy matrix": lambda x, w: BAND @ x @ BAND[:4, :4],
    "a mean": lambda x, w: x - x.mean(axis=1, keepdims=True) / (2 + w**2),
    "a budget": lambda x, w: x.at[0, 0].set(jnp.sum(w * x)),
    "a hub": lambda x, w: x - w * x[3, 1],
    "cumsum": lambda x, w: x.cumsum(axis=1),
    "gather": lambda x, w: x[INDEX] - w * x[OTHER],
    "gather out of range": lambda x, w: (
        x[INDEX + 3] + x.at[INDEX + 3].get(mode="fill", fill_value=2)
    ),
    "take_along_axis": lambda x, w: jnp.take_along_axis(x, jnp.argsort(MASK, axis=1), axis=1),
    "traced indices": lambda x, w: x[jnp.argsort(w[:, 0])].at[jnp.argmax(w[0])].add(x[0]),
    "set": lambda x, w: x.at[np.array([4, 1, 9])].set(2 * x[:3]),
    "add": lambda x, w: w.at[INDEX].add(x).at[OTHER, 0].subtract(x[:, 1]),
    "multiply": lambda x, w: x.at[np.array([0, 2])].multiply(w[:2], unique_indices=True),
    "dynamic_slice": lambda x, w: lax.dynamic_update_slice(
        x, lax.dynamic_slice(x, (5, 1), (2, 2)), (0, 0)
    ),
    "segment_sum": lambda x, w: jax.ops.segment_sum(w * x, INDEX, 6),
    "convolve": lambda x, w: jnp.convolve(x.ravel(), w[0, :3], "same").reshape(SHAPE),
    "convolve2d": lambda x, w: convolve2d(x, CROSS, "same"),
    "a strided convolution": strided,
    "a learned signal": lambda x, w: convolve2d(w, x[:2, :2], "same"),
    "pooling": lambda x, w: fitted(lax.reduce_window(x, 0.0, lax.add, (2, 2), (2, 1), "SAME")),
    "a mask": lambda x, w: jnp.where(MASK, x, w) + ~MASK * x[::-1],
    "a learned mask": lambda x, w: jnp.where(w > 0, x, x[::-1]) + jax.nn.relu(w) * jnp.roll(x, 1),
    "tril": lambda x, w: jnp.tril(x) + jnp.diag(x)[None],
    "BCOO": lambda x, w: BCOO((w[:, 0], PAIRS), shape=(6, 6)) @ x,
    "BCOO on the right": lambda x, w: (x.T @ BCOO((w[:, 0], PAIRS), shape=(6, 6))).T,
    "BCSR": lambda x, w: (
        BCSR((w[0, :3], np.array([1, 5, 0]), np.array([0, 2, 2, 2, 3, 3, 3])), shape=(6, 6)) @ x
    ),
    "a delay": delayed,
    "a reversed delay": lambda x, w: delayed(x, w, reverse=True),
    "a total": totalled,
    "a rollout": rolled_out,
    "a reversed rollout": lambda x, w: rolled_out(x, w, reverse=True),
    "a loop that fills": filled_in_a_loop,
    "random numbers in a loop": lambda x, w: lax.map(
        lambda a: a[0] * jax.random.normal(a[1]), (x, KEYS)
    ),
    "a callback in a loop": lambda x, w: lax.map(
        lambda a: a[0] * jax.pure_callback(np.cos, a[1], a[1]), (x, w)
    ),
    "cond in a loop": lambda x, w: lax.map(
        lambda t: lax.cond(t > 0, lambda: x[t] / t, lambda: x[5]), jnp.arange(6)
    ),
    "cond under vmap": lambda x, w: jax.vmap(
        lambda row, flag: lax.cond(flag, jnp.flip, jnp.negative, row)
    )(x, MASK[:, 0]),
    "traced indices along an axis": lambda x, w: (
        jnp.take_along_axis(x, jnp.argsort(w), 1)
        + lax.dynamic_update_slice(w, x[:2, :2], (1, jnp.argmax(w[0])))
    ),
    "sort by keys": lambda x, w: lax.sort_key_val(np.cos(np.arange(24.0)).reshape(SHAPE), x, 0)[1],
    "map": lambda x, w: lax.map(jnp.flip, x),
    "cond": lambda x, w: lax.cond(w[0, 0] > 0, jnp.flip, lambda x: w * x, x),
    "fft": lambda x, w: jnp.fft.irfft(w[:, :3] * jnp.fft.rfft(x)),
    "solve": solved_by_stage,
    "solve_triangular": lambda x, w: jax.scipy.linalg.solve_triangular(BAND[:4, :4], x.T).T,
    "interp": lambda x, w: jnp.interp(np.linspace(-1, 25, 24), np.arange(24.0), x.ravel()).reshape(
        SHAPE
    ),
}
# Their patterns may have entries that are zero for every w.
LOOSE = {
    *("cumsum", "traced indices", "a learned signal", "a learned mask", "cond", "solve_triangular"),
    *("interp", "a NumPy matrix", "fft", "multiply", "traced indices along an axis"),
}
