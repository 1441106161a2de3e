"""`from_cvxpy` beside the same QPs written by hand, and beside cvxpylayers if it is installed."""

import argparse
import importlib.util
from collections.abc import Callable
from typing import Any, NamedTuple

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.common import isolated, print_table, timed
from benchmarks.problems.cvxpy_models import MODELS, Model, mpc
from jax_dqp import from_cvxpy

OURS, BY_HAND = "from_cvxpy", "by hand"
BACK_ENDS = {
    "diffcp": ("diffcp", {}),
    "moreau": ("moreau", {}),  # For a small problem it chooses an active-set method.
    "moreau-ipm": ("moreau", {"solver": "ipm"}),
    "mpax": ("mpax", {}),
}
AGREEMENT = 1e-2  # Relative to the norm. The peers stop at a tolerance.
TIME_LIMIT = 60.0


class Measurement(NamedTuple):
    milliseconds: float
    output: np.ndarray
    gradient: np.ndarray


def _batched(model: Model, name: str) -> Callable[..., jax.Array]:
    if name == BY_HAND:
        return jax.vmap(model.by_hand)
    if name == OURS:
        layer = jax.vmap(from_cvxpy(model.problem, model.parameters, [model.output]))
    else:
        from cvxpylayers.jax import CvxpyLayer

        package, settings = BACK_ENDS[name]
        layer = CvxpyLayer(
            model.problem,
            model.parameters,
            [model.output],
            solver=package.upper(),
            solver_args=settings,
        )
    return lambda *values: layer(*values)[0]


def _step(model: Model, name: str) -> Callable[..., Any]:
    solve, w = _batched(model, name), np.random.default_rng(1).normal(size=model.output.shape)

    def loss(values: list[jax.Array]) -> Any:
        output = solve(*values)
        return jnp.sum(output * w), output

    step = jax.value_and_grad(loss, has_aux=True)
    return step if name in ("diffcp", "mpax") else jax.jit(step)  # These fail under jit.


def measure(model: Model, names: list[str], seconds: float) -> list[Measurement]:
    """The median time for w·output and all its gradients, with new values at each call.

    The layers take turns, so a slow spell of the machine hits them all.
    """
    rng, steps = np.random.default_rng(0), [_step(model, name) for name in names]
    first = jax.device_put(model.draw(rng))
    answers = jax.block_until_ready([step(first) for step in steps])
    rounds: list[list[float]] = []
    while not rounds or np.sum(rounds) < seconds * len(names):
        inputs = jax.block_until_ready([jax.device_put(model.draw(rng)) for _ in steps])
        rounds.append([timed(*pair)[0] for pair in zip(steps, inputs, strict=True)])
    return [
        Measurement(1e3 * float(median), np.asarray(output), _flat(model, gradients))
        for median, ((_, output), gradients) in zip(np.median(rounds, 0), answers, strict=True)
    ]


def _flat(model: Model, gradients: list[jax.Array]) -> np.ndarray:
    """A symmetric parameter's gradient is defined only by its symmetric part."""
    pairs = zip(model.parameters, gradients, strict=True)
    return np.concatenate(
        [np.ravel(x + x.mT if p.ndim == 2 and p.is_symmetric() else x) for p, x in pairs]
    )


def _measure_apart(model: str, names: list[str], seconds: float) -> list[Measurement | str]:
    found = isolated(TIME_LIMIT, _measure_by_name, model, names, seconds)
    return [found] * len(names) if isinstance(found, str) else found


def _measure_by_name(model: str, names: list[str], seconds: float) -> list[Measurement]:
    return measure(MODELS[model](), names, seconds)


def differs(first: np.ndarray, second: np.ndarray) -> bool:
    return not np.linalg.norm(first - second) <= AGREEMENT * np.linalg.norm(second)


def _row(model: str, peers: list[str], seconds: float) -> list[Any]:
    own, hand = _measure_apart(model, [OURS, BY_HAND], seconds)
    others = [_measure_apart(model, [peer], seconds)[0] for peer in peers]
    if isinstance(own, str) or isinstance(hand, str) or any(map(differs, own[1:], hand[1:])):
        raise SystemExit(f"{model}: {OURS} and the QP written by hand do not both give one answer.")
    cells, rivals = [], []
    for other in others:
        if isinstance(other, str):
            cells.append(other)
        elif differs(other.output, own.output):
            cells.append(f"{other.milliseconds:.0f} (answer differs)")
        else:
            rivals.append(other.milliseconds)
            note = " (gradient differs)" * differs(other.gradient, own.gradient)
            cells.append(f"{other.milliseconds:.0f}{note}")
    lead = min(rivals) / own.milliseconds if rivals else None
    ratio = own.milliseconds / hand.milliseconds
    return [model, own.milliseconds, hand.milliseconds, *cells, ratio, lead]


def _build_milliseconds(repeats: int = 5) -> list[float]:
    """For an MPC model of 10,000 variables: building, with the first call's trace, and CVXPY.

    That trace lays out the matrices, and also traces `solve_qp`.
    """
    rounds = []
    for _ in range(repeats):
        ours, theirs = mpc(steps=625), mpc(steps=625)
        values = [np.ones(parameter.shape) for parameter in ours.parameters]
        jax.clear_caches()
        building, layer = timed(from_cvxpy, ours.problem, ours.parameters, [ours.output])
        tracing = timed(jax.eval_shape, layer, *values)[0]
        compiling = timed(theirs.problem.get_problem_data, cp.PIQP)[0]
        rounds.append([building, building + tracing, compiling])
    return (1e3 * np.median(rounds, axis=0)).tolist()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="models, or 'build'; the default is all")
    parser.add_argument("--seconds", type=float, default=1.0, help="time spent on each figure")
    parser.add_argument("--peers", nargs="*", choices=BACK_ENDS, default=list(BACK_ENDS))
    options = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    names = options.names or [*MODELS, "build"]
    peers = [
        x
        for x in options.peers
        if all(map(importlib.util.find_spec, ("cvxpylayers", BACK_ENDS[x][0])))
    ]
    rows = [_row(name, peers, options.seconds) for name in names if name != "build"]
    times = [f"{name}, ms" for name in (OURS, BY_HAND, *peers)]
    print_table(["model", *times, "over by hand", "lead"], rows)
    if "build" in names:
        header = [f"{OURS}, ms", "with the first trace, ms", "CVXPY's compilation, ms"]
        print_table(header, [_build_milliseconds()])


if __name__ == "__main__":
    main()
