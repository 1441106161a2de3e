"""`minimize_quadratic` beside sparse matrices built by hand, for w·z and all its gradients."""

import argparse
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.common import print_table, timed
from benchmarks.problems.written_twice import PAIRS, Pair


class Comparison(NamedTuple):
    by_hand: float  # Milliseconds.
    ratio: float  # The time by functions over that.
    first_calls: tuple[float, float]  # Seconds, by functions and by hand.
    difference: float  # The largest in any gradient, relative to its largest entry.


def compare(pair: Pair, calls: int) -> Comparison:
    """The two take turns, on arrays that are new at each call."""

    def step(layer: Callable[..., jax.Array]) -> Any:
        def loss(arrays: Any) -> jax.Array:
            z = layer(*arrays)
            return z @ jnp.cos(jnp.arange(len(z), dtype=z.dtype))

        return jax.jit(jax.value_and_grad(loss))

    steps, rng = (step(pair.by_functions), step(pair.by_hand)), np.random.default_rng(0)
    inputs = [jax.device_put(pair.draw(rng)) for _ in range(calls + 1)]
    first_calls, results = zip(*(timed(x, inputs[0]) for x in steps), strict=True)
    seconds = np.array([[timed(x, arrays)[0] for x in steps] for arrays in inputs[1:]])
    gradients = zip(results[0][1], results[1][1], strict=True)
    difference = max(float(jnp.abs(x - y).max() / jnp.abs(y).max()) for x, y in gradients)
    ratio = float(np.median(seconds[:, 0] / seconds[:, 1]))
    return Comparison(1e3 * float(np.median(seconds[:, 1])), ratio, first_calls, difference)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="parts of the problems' names; the default is all")
    parser.add_argument("--calls", type=int, default=7, help="timed calls of each layer")
    parser.add_argument("--float32", action="store_true", help="leave jax_enable_x64 off")
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", not options.float32)
    rows = []
    for name, make in PAIRS.items():
        if any(part in name for part in options.names or [""]):
            by_hand, ratio, first_calls, difference = compare(make(), options.calls)
            rows.append([name, by_hand, ratio, *first_calls, difference])
    firsts = ["first call, s", "by hand, s"]
    print_table(["problem", "by hand, ms", "ratio", *firsts, "gradients differ by"], rows)


if __name__ == "__main__":
    main()
