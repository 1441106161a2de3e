"""The active-set regions of a two-parameter QP, and the conditioning of its KKT systems."""

from typing import Any

import jax
import numpy as np
from matplotlib.figure import Figure

from benchmarks import common
from jax_dqp import Solution, solve_qp

# The projection of (θ₁, θ₂, 1) onto a truncated pyramid, in a skewed norm.
P = np.array([[2.0, 0.5, 0.0], [0.5, 1.0, 0.0], [0.0, 0.0, 1.0]])
ANGLES = np.linspace(0, 2 * np.pi, 5, endpoint=False)
C = np.vstack(
    [np.stack([np.cos(ANGLES), np.sin(ANGLES), np.ones(5)], axis=1), [0, 0, 1], [0, 0, -1]]
)
D = np.array([1.5, 1.5, 1.5, 1.5, 1.5, 0.9, 0.0])
EXTENT = 3.0
LOOSE = {"solver": "piqp", "tol": 1e-4, "active_tol": 1e-7}


def solve(thetas: np.ndarray, **options: Any) -> Solution:
    costs = -np.column_stack([thetas, np.ones(len(thetas))]) @ P
    return jax.vmap(lambda q: solve_qp(P, q, C=C, d=D, **options))(costs)


def condition_numbers(z: np.ndarray, mu: np.ndarray, active: np.ndarray) -> tuple[float, float]:
    """Of the full system that implicit differentiation gives, and of the reduced one."""
    full = np.block([[P, C.T], [mu[:, None] * C, np.diag(C @ z - D)]])
    reduced = np.block([[P, C[active].T], [C[active], np.zeros((active.sum(),) * 2)]])
    return np.linalg.cond(full), np.linalg.cond(reduced)


def main() -> None:
    options = common.parser(__doc__).parse_args()
    jax.config.update("jax_enable_x64", True)
    side = 150 if options.full else 30
    grid = np.stack(np.meshgrid(*[np.linspace(-EXTENT, EXTENT, side)] * 2), axis=-1).reshape(-1, 2)
    settings = {
        "exact (DAQP)": {"solver": "daqp"},
        "tol=1e-4, not refined": {**LOOSE, "refine": False},
        "tol=1e-4, refined": LOOSE,
    }
    codes = np.array([solve(grid, **x).active @ 2 ** np.arange(len(D)) for x in settings.values()])
    wrong = (codes != codes[0]).mean(axis=1)
    common.print_table(
        ["solve", "wrong active sets"], zip(settings, (f"{x:.1%}" for x in wrong), strict=True)
    )

    line = np.linspace([-EXTENT, -1.0], [EXTENT, 2.0], 20 * side)
    found = jax.tree.map(np.asarray, solve(line))
    conditions = np.array(list(map(condition_numbers, found.z, found.mu, found.active)))
    summary = zip(
        ("full", "reduced"), np.median(conditions, axis=0), conditions.max(axis=0), strict=True
    )
    common.print_table(["system", "median condition number", "largest"], summary)

    figure = Figure(figsize=(14, 3.6), layout="constrained")
    *maps, curves = figure.subplots(1, 4)
    colours = np.random.default_rng(1).uniform(0.25, 1.0, (2 ** len(D), 3))
    for axes, name, code in zip(maps, settings, codes, strict=True):
        axes.imshow(
            colours[code].reshape(side, side, 3), origin="lower", extent=[-EXTENT, EXTENT] * 2
        )
        axes.set(title=name, xlabel="θ₁", ylabel="θ₂")
    maps[0].plot(*line.T, "k--")
    curves.semilogy(line[:, 0], conditions, label=["full", "reduced"])
    curves.set(xlabel="θ₁ along the dashed line", ylabel="condition number")
    curves.legend()
    common.save_plot(figure, options.out, "regions")


if __name__ == "__main__":
    main()
